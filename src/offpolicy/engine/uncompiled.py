"""Runs a rule as it is written, on NumPy arrays, one instance at a time. The kernel must agree."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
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
from offpolicy.engine.trajectory import FIELDS, Trajectory

Variables = dict[str, Floats]
_COLUMN = {name: k for k, name in enumerate(FIELDS)}
_BATCH = 2048  # Updates whose errors are computed together.
# Past this a step can overflow, and libraries then raise errors of every kind.
_BLOWN_UP = 1e30


class Playback:
    """A trajectory as transitions. `now` is the update that the rule is making."""

    def __init__(self, trajectory: Trajectory) -> None:
        self.arrays, self.chance_key = trajectory.arrays, trajectory.chance_key
        self.now = self.draws = 0

    def row(self, update: float) -> int:
        return int(self.arrays["outcomes"][int(update)]) if update >= 0 else -1

    def outcome(self, row: int) -> dict[str, Value]:
        x, x_next = self.arrays["features"][self.arrays["rows"][row]]
        return dict(zip(OWN, self.arrays["table"][row], strict=False), x=x, x_next=x_next)

    def transition(self, update: float) -> Transition:
        before = self.arrays["table"][self.row(update - 1)]
        return PlayedTransition(
            step=Count(update),
            playback=self,
            **self.outcome(self.row(update)),
            **{name: before[_COLUMN[source]] for name, source in PREVIOUS.items()},
        )


@dataclass(frozen=True, slots=True)
class PlayedTransition(Transition):
    playback: Playback = field(repr=False)

    def _earlier(self, k: Value) -> Transition:
        return self.playback.transition(float(self.step) - np.floor(k))

    def _redrawn(self, draw: Value) -> tuple[Transition, Value]:
        table = self.playback.arrays["table"]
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
    values, playback = arguments(algorithm, parameters), Playback(trajectory)
    yield variables
    try:
        rule = algorithm.start()
        for update in range(len(trajectory.arrays["outcomes"])):
            playback.now, playback.draws = update, 0
            variables = advance(algorithm, rule, variables, playback.transition(update), values)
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
    stops = trajectory.arrays["stops"]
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
    edges, times = trajectory.arrays["edges"], trajectory.arrays["times"]
    errors = np.full((len(trajectory.layout.norms), len(times) + 1), np.inf)
    with np.errstate(all="ignore"), algorithm.without_global_draws():
        weights = (
            variables["w"] for variables in states(algorithm, parameters, trajectory, strict)
        )
        done = 0
        while batch := list(islice(weights, _BATCH)):
            errors[:, done : done + len(batch)] = trajectory.errors(np.array(batch))
            done, last = done + len(batch), batch[-1]
        by_step = errors[:, trajectory.updates_before(np.arange(edges[-1]))]
        sums = np.add.reduceat(by_step, edges[:-1], axis=1)
    finite = np.logical_and.accumulate(np.isfinite(sums).all(axis=0))
    return np.where(finite, sums, np.inf), last if done > len(times) else np.full_like(last, np.inf)
