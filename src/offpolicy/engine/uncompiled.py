"""Runs a rule as it is written, on NumPy arrays, one instance at a time. The kernel must agree."""

from collections.abc import Iterator, Mapping
from itertools import chain, islice
from typing import Any

import numpy as np

from offpolicy.algorithms.contract import (
    Algorithm,
    Rule,
    State,
    Transition,
)
from offpolicy.algorithms.counts import arguments
from offpolicy.common.arrays import Floats
from offpolicy.engine.playback import Playback
from offpolicy.engine.trajectory import Trajectory

Variables = dict[str, Floats]
_BATCH = 2048  # Updates whose errors are computed together.
# Past this a step can overflow, and libraries then raise errors of every kind.
_BLOWN_UP = 1e30


def zero_state(algorithm: Algorithm, size: int) -> Variables:
    return {name: np.zeros((size,) * rank) for name, rank in algorithm.ranks.items()}


def advance(
    algorithm: Algorithm, rule: Rule, variables: Variables, t: Transition, values: dict[str, Any]
) -> Variables:
    """The state variables after one step of `rule`, which `algorithm.start` gave."""
    state = State(**{name: value.copy()[()] for name, value in variables.items()})
    algorithm.check_returned(rule(state, t, **values))
    after = {}
    for name, value in vars(state).items():
        after[name] = np.array(value, float)
        if after[name].shape != variables[name].shape:
            algorithm.check_rank(name, after[name].ndim)
            after[name] = np.full(variables[name].shape, value, float)
    return after


def states(
    algorithm: Algorithm, parameters: Mapping[str, Any], trajectory: Trajectory, strict: bool
) -> Iterator[Variables]:
    """The state before each update, and after the last. It ends early if the weights diverge.

    Where compiled code would give inf or NaN, Python may raise an error, as for a singular
    matrix. Unless `strict`, that is divergence too.
    """
    variables = zero_state(algorithm, trajectory.layout.size)
    variables["w"] = np.array(trajectory.initial_weights, float)
    values = arguments(algorithm, parameters)
    yield variables
    try:
        rule = algorithm.start()
        for t in Playback(trajectory):
            variables = advance(algorithm, rule, variables, t, values)
            yield variables
            if not np.isfinite(variables["w"]).all():
                return
    except (Exception, SystemExit) as fault:
        numerical = isinstance(fault, ArithmeticError | np.linalg.LinAlgError)
        numerical |= isinstance(fault, ValueError) and "math domain" in str(fault)
        blown_up = not all(np.all(abs(value) < _BLOWN_UP) for value in variables.values())
        if not (blown_up or isinstance(fault, OverflowError) or (numerical and not strict)):
            raise algorithm.failure(fault) from None


def snapshots(
    algorithm: Algorithm, parameters: Mapping[str, Any], trajectory: Trajectory
) -> Floats:
    """Segment × feature: the weights at the end of each. After they diverge, inf."""
    stops = trajectory.updates_before(trajectory.edges[1:])
    weights = np.full((len(stops), trajectory.layout.size), np.inf)
    with np.errstate(all="ignore"), algorithm.without_global_draws():
        for update, variables in enumerate(states(algorithm, parameters, trajectory, strict=False)):
            weights[slice(*np.searchsorted(stops, (update, update + 1)))] = variables["w"]
    return weights


def run_uncompiled(
    algorithm: Algorithm,
    parameters: Mapping[str, Any],
    trajectory: Trajectory,
    strict: bool = False,
) -> tuple[Floats, Floats]:
    """Measure × segment: the sums of the error, as a kernel gives them. And the last weights."""
    edges, evaluations = trajectory.edges, 0
    sums = np.zeros((len(trajectory.layout.norms), len(edges) - 1))
    with np.errstate(all="ignore"), algorithm.without_global_draws():
        weights = (each["w"] for each in states(algorithm, parameters, trajectory, strict))
        last = next(weights)
        for stretch in trajectory.stretches():
            errors, last = _errors(trajectory, last, weights, len(stretch.times))
            taken = np.arange(evaluations, evaluations := stretch.evaluations)
            segments, firsts = np.unique(edges.searchsorted(taken, "right") - 1, return_index=True)
            if len(taken):
                by_evaluation = errors[:, stretch.times.searchsorted(taken)]
                sums[:, segments] += np.add.reduceat(by_evaluation, firsts, axis=1)
    finite = np.logical_and.accumulate(np.isfinite(sums).all(axis=0))
    return np.where(finite, sums, np.inf), last


def _errors(
    trajectory: Trajectory, first: Floats, later: Iterator[Floats], updates: int
) -> tuple[Floats, Floats]:
    """Measure × time, before so many updates and after each. And the last weights, or inf."""
    errors = np.full((len(trajectory.layout.norms), updates + 1), np.inf)
    weights, done = chain([first], islice(later, updates)), 0
    while batch := list(islice(weights, _BATCH)):
        errors[:, done : done + len(batch)] = trajectory.errors(np.array(batch))
        done, last = done + len(batch), batch[-1]
    return errors, last if done > updates else np.full_like(last, np.inf)
