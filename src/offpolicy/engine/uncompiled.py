"""Runs a rule as it is written, on NumPy arrays, one instance at a time. The kernel must agree."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from offpolicy.algorithms.contract import Algorithm, Rule, State, Transition
from offpolicy.algorithms.counts import arguments
from offpolicy.algorithms.faults import is_blown_up, is_numerical
from offpolicy.common.arrays import Floats, Ints
from offpolicy.common.stoppable import raise_if_stopped
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.playback import Playback, TablePlayback
from offpolicy.measures.custom import CustomErrors

Variables = dict[str, Floats]
# The errors of so many weights are computed together, if they have no more numbers than this.
_BATCH, _BATCH_NUMBERS = 2048, 1 << 20
_COPIES = 4  # The state before a step and after it, the rule's own copy, and its temporaries.


def zero_state(algorithm: Algorithm, size: int) -> Variables:
    return {name: np.zeros((size,) * rank) for name, rank in algorithm.ranks.items()}


def working_bytes(ranks: dict[str, int], size: int) -> int:
    """Returns about the most memory that a step takes, for state of these ranks."""
    return 8 * _COPIES * sum(size**rank for rank in ranks.values())


def _playback_of(run: Trajectory | Playback) -> Playback:
    return run if isinstance(run, Playback) else TablePlayback(run)


def advance(
    algorithm: Algorithm, rule: Rule, variables: Variables, t: Transition, values: dict[str, Any]
) -> Variables:
    """Returns the state variables after one step of `rule`, which `algorithm.start` gave."""
    raise_if_stopped()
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
    algorithm: Algorithm,
    parameters: Mapping[str, Any],
    run: Trajectory | Playback,
    strict: bool,
    transitions: Iterable[Transition] | None = None,
) -> Iterator[Variables]:
    """Yields the state before each update, and after the last. It ends early if w diverges.

    Where compiled code would give inf or NaN, Python may raise an error, as for a singular
    matrix. Unless `strict`, that is divergence too. Any `transitions` replace the run's own.
    """
    playback = _playback_of(run)
    variables = zero_state(algorithm, len(playback.initial_weights))
    variables["w"] = np.array(playback.initial_weights, float)
    values = arguments(algorithm, parameters)
    yield variables
    try:
        rule = algorithm.start()
        for t in transitions or playback:
            variables = advance(algorithm, rule, variables, t, values)
            yield variables
            if not np.isfinite(variables["w"]).all():
                return
    except (Exception, SystemExit) as fault:
        is_divergence = isinstance(fault, OverflowError) or (is_numerical(fault) and not strict)
        if not (is_divergence or is_blown_up(variables)):
            raise algorithm.failure(fault) from None


def snapshots(
    algorithm: Algorithm, parameters: Mapping[str, Any], trajectory: Trajectory
) -> Floats:
    """Returns segment × number: the layout's `snapshots` end to end, or inf once w diverges."""
    stops, names = trajectory.updates_before(trajectory.edges[1:]), trajectory.layout.snapshots
    numbers = sum(trajectory.layout.size ** algorithm.ranks[name] for name in names)
    rows = np.full((len(stops), numbers), np.inf)
    with np.errstate(all="ignore"), algorithm.without_global_draws():
        for update, variables in enumerate(states(algorithm, parameters, trajectory, strict=False)):
            first, stop = stops.searchsorted((update, update + 1))
            if first < stop:
                rows[first:stop] = np.concatenate([variables[name] for name in names], axis=None)
    return rows


def run_uncompiled(
    algorithm: Algorithm,
    parameters: Mapping[str, Any],
    run: Trajectory | Playback,
    strict: bool = False,
    custom: CustomErrors | None = None,
) -> tuple[Floats, Floats]:
    """Returns the sums of the error by measure and segment, as a kernel does, and the last w.

    Any `custom` measures follow the run's own.
    """
    playback = _playback_of(run)
    scalars = run.measured_scalars if isinstance(run, Trajectory) else []
    taken = 0
    measures = playback.measures + (len(custom.measures) if custom else 0)
    sums = np.zeros((measures, len(playback.edges) - 1))
    with np.errstate(all="ignore"), algorithm.without_global_draws():
        state = _LazyState(states(algorithm, parameters, playback, strict), playback)
        for updates in playback.evaluations():
            distinct, positions = np.unique(updates, return_inverse=True)
            errors = np.empty((measures, len(distinct)))
            numbers = len(playback.columns) + (custom.numbers if custom else 0)
            size = max(1, min(_BATCH, _BATCH_NUMBERS // numbers))
            for first in range(0, len(distinct), size):
                batch = slice(first, first + size)
                errors[:, batch] = _errors(state, distinct[batch], scalars, custom)
            segments = playback.edges.searchsorted(taken + np.arange(len(updates)), "right") - 1
            np.add.at(sums.T, segments, errors.T[positions])
            taken += len(updates)
        last = state.after(np.inf)["w"]
    return inf_once_diverged(sums), last


def inf_once_diverged(sums: Floats) -> Floats:
    """Returns measure × segment × …, with inf from the first segment where a sum is not finite."""
    finite_so_far = np.logical_and.accumulate(np.isfinite(sums).all(axis=0))
    return np.where(finite_so_far, sums, np.inf)


class _LazyState:
    """Runs a rule as far as its state is asked for."""

    def __init__(self, states: Iterator[Variables], playback: Playback) -> None:
        self.states, self.playback = states, playback
        self.updates, self.variables = 0, next(states)

    def after(self, updates: float) -> Variables:
        """Returns the state after so many updates, or all. Once a weight diverges, all are inf."""
        while self.updates < updates and (variables := next(self.states, None)):
            self.updates, self.variables = self.updates + 1, variables
        has_failed = self.updates < updates and not self.playback.has_ended
        if has_failed or not np.isfinite(self.variables["w"]).all():
            return self.variables | {"w": np.full_like(self.variables["w"], np.inf)}
        return self.variables


def _errors(
    state: _LazyState, updates: Ints, scalars: list[str], custom: CustomErrors | None
) -> Floats:
    """Returns measure × time: the errors after each of some rising numbers of updates.

    The playback's measures read w and these `scalars`.
    """
    weights = []
    kept: dict[str, list[Floats]] = {name: [] for name in scalars}
    if custom:
        kept |= {name: [] for name in custom.ranks}
    for count in updates.tolist():
        variables = state.after(count)
        weights.append(variables["w"][state.playback.columns])
        for name, rows in kept.items():
            rows.append(variables[name])
    errors = state.playback.errors(np.column_stack([weights, *(kept[name] for name in scalars)]))
    if not custom:
        return errors
    return np.vstack([errors, custom.errors({name: np.array(rows) for name, rows in kept.items()})])
