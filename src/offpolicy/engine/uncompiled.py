"""Runs a rule as it is written, on NumPy arrays, one instance at a time. The kernel must agree."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any

import numpy as np

from offpolicy.algorithms.chance import DRAWS_PER_CALL, uniform
from offpolicy.algorithms.contract import (
    OWN,
    PREVIOUS,
    Algorithm,
    Rule,
    Size,
    State,
    Transition,
    Value,
)
from offpolicy.algorithms.counts import Count, arguments
from offpolicy.common.arrays import Floats
from offpolicy.engine.outcome_table import FIELDS
from offpolicy.engine.stretches import with_history
from offpolicy.engine.trajectory import Trajectory

Variables = dict[str, Floats]
_COLUMN = {name: k for k, name in enumerate(FIELDS)}
_BATCH = 2048  # Updates whose errors are computed together.
# Past this a step can overflow, and libraries then raise errors of every kind.
_BLOWN_UP = 1e30


class Playback:
    """One run's transitions, in order. `now` is the update that the rule is making."""

    def __init__(self, trajectory: Trajectory) -> None:
        self.trajectory, self.table = trajectory, trajectory.share.table
        self.features = trajectory.features
        self.chance_key = trajectory.share.chance_key(trajectory.runs[0])
        self.now = self.draws = 0

    def __iter__(self) -> Iterator[Transition]:
        """All earlier updates are kept, since nothing tells how far back the rule will look."""
        before_first = self.trajectory.before_first
        for stretch in with_history(self.trajectory.stretches(), math.inf, before_first):
            self.stretch = stretch
            for update in range(stretch.start - 1, stretch.outcomes.shape[1] - 1):
                self.now, self.draws = update, 0
                yield self.transition(update)

    def row(self, update: float) -> int:
        return int(self.stretch.outcomes[0, int(update) + 1]) if update >= 0 else -1

    def outcome(self, row: int) -> dict[str, Value]:
        x, x_next = self.features[self.table.feature_rows[row]]
        fields = self.table.fields[row]
        return {name: fields[_COLUMN[name]] for name in OWN} | {"x": x, "x_next": x_next}

    def transition(self, update: float) -> Transition:
        own, before = self.outcome(self.row(update)), self.table.fields[self.row(update - 1)]
        if self.stretch.rewards is not None and update >= 0:
            own["r"] = self.stretch.rewards[0, int(update) + 1]
        previous = {name: before[_COLUMN[source]] for name, source in PREVIOUS.items()}
        return PlayedTransition(step=Count(update), playback=self, **own, **previous)


@dataclass(frozen=True, slots=True)
class PlayedTransition(Transition):
    playback: Playback = field(repr=False)

    def _earlier(self, k: Value) -> Transition:
        return self.playback.transition(float(self.step) - np.floor(k))

    def _redrawn(self, draw: Value) -> tuple[Transition, Value]:
        table = self.playback.table.fields
        row = int(table[self.playback.row(self.step), _COLUMN["first_outcome"]])
        while draw >= table[row, _COLUMN["threshold"]]:
            row += 1
        return replace(self, **self.playback.outcome(row)), table[row, _COLUMN["reward_noise"]]

    def random(self, size: Size = None) -> Value:
        playback = self.playback
        first = playback.draws * DRAWS_PER_CALL
        playback.draws += 1
        if size is None:
            return np.float64(uniform(playback.chance_key, playback.now, first))
        numbers = first + np.arange(np.empty(size).size, dtype=np.uint64)
        return uniform(playback.chance_key, playback.now, numbers).reshape(size)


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
