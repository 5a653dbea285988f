"""Plays a run back as the transitions that an uncompiled rule is given.

Each transition has a copy of its features, so a rule that writes into `t.x` changes no other.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from offpolicy.algorithms.contract import Size, Transition, Value
from offpolicy.algorithms.counts import Count
from offpolicy.algorithms.random_numbers import DRAWS_PER_CALL, uniform
from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.common.errors import InputError
from offpolicy.engine.absent_fields import ABSENT_FIELDS
from offpolicy.engine.data.outcome_table import COLUMNS, current_fields, previous_fields
from offpolicy.engine.data.streamed_run import StepTable, StreamedRun, step_fields
from offpolicy.engine.data.stretches import Stretch, with_history
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.tasks.streams.steps import (
    are_indices,
    feature_fields,
    second_samples,
    steps_before_start,
)

Attributes = dict[str, Value]  # Some of those of a transition, by name.
_REMEMBERED_ROWS = 1024
ONE_SECOND_SAMPLE = (
    "A stream has one second sample of each step, so `t.again()` can be called once in an update, "
    "and on the present transition. Keep what it returns, or use a finite task."
)
_NO_SECOND_SAMPLE = (
    "`t.again` needs a second sample, and this stream has none. A log cannot draw them, and a "
    "simulator draws them only if `.again` is in the rule's own code."
)


class Playback(ABC):
    """Gives one run's transitions: all in order, or any of those that it holds.

    An update that is not held reads as the one before the run's first. The run's errors are
    measured on the weights of `columns`, and summed between `edges`, which count evaluations.
    """

    def __init__(
        self, random_key: int, initial_weights: Floats, columns: Ints, edges: Ints, measures: int
    ) -> None:
        self.random_key, self.initial_weights = random_key, initial_weights
        self.columns, self.edges, self.measures = columns, edges, measures
        self.now = self.draws = 0  # The update that the rule is making, and its draws so far.
        self._has_drawn_again = False  # In that update.
        self.has_ended = False  # Whether it was iterated to the end.
        self.period = 0  # After so many updates they repeat, unless it is 0.

    def __iter__(self) -> Iterator[Transition]:
        self.has_ended = False
        for updates in self._hold_in_turn():
            yield from map(self.at, updates)
        self.has_ended = True

    def repeated(self, updates: Iterable[int]) -> Iterator[Transition]:
        """Yields any updates of a made-up run, which repeats this one's first part without end."""
        self.period = len(next(self._hold_in_turn()))
        return map(self.at, updates)

    def at(self, update: int) -> Transition:
        """Returns the transition of this update, whose `t.random` starts at its first draw."""
        self.now, self.draws = int(update), 0
        self._has_drawn_again = False
        return self.transition(update)

    def transition(self, update: float) -> Transition:
        """Returns the transition of this update, and leaves the draws as they are."""
        held = self._held(update)
        current, previous = self._current(held), self._previous(held - 1)
        return PlayedTransition(step=Count(update), playback=self, **current, **previous)

    def _held(self, update: float) -> float:
        """Returns the update itself, or the one that it repeats in a made-up run."""
        return update % self.period if self.period and update >= 0 else update

    def _use_up_second_sample(self, update: float, exists: bool) -> None:
        """Refuses a stream's rule a sample that is missing, or that it may have had before."""
        if not exists:
            raise InputError(_NO_SECOND_SAMPLE)
        if update != self.now or self._has_drawn_again:
            raise InputError(ONE_SECOND_SAMPLE)
        self._has_drawn_again = True

    @abstractmethod
    def redrawn(self, update: float, draw: float) -> tuple[Attributes, float]:
        """Returns another outcome from the update's state, and the noise of its reward."""

    @abstractmethod
    def evaluations(self) -> Iterator[Ints]:
        """Yields the number of updates before each evaluation, for some evaluations at a time."""

    @abstractmethod
    def errors(self, weights: Floats) -> Floats:
        """Returns measure × row, for rows of the weights of `columns`."""

    @abstractmethod
    def _hold_in_turn(self) -> Iterator[range]:
        """Holds each part of the run in turn, and yields its new updates."""

    @abstractmethod
    def _previous(self, update: float) -> Attributes:
        """Returns the attributes that the next transition takes from this update, such as ρ₋."""

    @abstractmethod
    def _current(self, update: float) -> Attributes:
        """Returns the attributes that come from this update, with new arrays of features."""


class TablePlayback(Playback):
    """Plays a trajectory's first run from its table of outcomes."""

    def __init__(self, trajectory: Trajectory) -> None:
        super().__init__(
            trajectory.target.random_key(trajectory.runs[0]),
            trajectory.initial_weights,
            np.arange(trajectory.layout.size),
            trajectory.edges,
            len(trajectory.layout.norms),
        )
        self.trajectory, self.table = trajectory, trajectory.target.table
        self.features = trajectory.features
        # A small task has the same few outcomes again and again.
        fields = self.table.fields
        self._absent = ABSENT_FIELDS if isinstance(self.table, StepTable) else {}
        self._current_of = lru_cache(_REMEMBERED_ROWS)(lambda row: current_fields(fields[row]))
        self._previous_of = lru_cache(_REMEMBERED_ROWS)(lambda row: previous_fields(fields[row]))

    def hold(self, stretch: Stretch) -> range:
        """Holds the first run of a stretch from `with_history`, and returns its new updates."""
        self.stretch, self.first = stretch, max(stretch.first_update, 0)
        self.stop = stretch.first_update + stretch.outcomes.shape[1]
        return range(stretch.first_update + stretch.start, self.stop)

    def redrawn(self, update: float, draw: float) -> tuple[Attributes, float]:
        """Returns the outcome that the draw picks, and the noise of its reward."""
        if isinstance(self.table, StepTable):
            self._use_up_second_sample(update, self.table.has_second_samples)
        fields, threshold = self.table.fields, COLUMNS.index("threshold")
        row = int(fields[self._row(update), COLUMNS.index("first_outcome")])
        while draw >= fields[row, threshold]:
            row += 1
        return self._current_in(row), fields[row, COLUMNS.index("reward_noise")]

    def evaluations(self) -> Iterator[Ints]:
        """Yields the number of updates before each evaluation, a stretch at a time."""
        updates = taken = 0
        for stretch in self.trajectory.stretches():
            yield updates + stretch.times.searchsorted(np.arange(taken, stretch.evaluations))
            updates, taken = updates + len(stretch.times), stretch.evaluations

    def errors(self, weights: Floats) -> Floats:
        return self.trajectory.errors(weights)

    def _hold_in_turn(self) -> Iterator[range]:
        # All earlier updates are kept, since nothing tells how far back the rule will look.
        trajectory = self.trajectory
        stretches = with_history(trajectory.stretches(), math.inf, trajectory.before_first)
        return map(self.hold, stretches)

    def _row(self, update: float) -> int:
        """Returns an update's row in the table, or the last row if the update is not held."""
        if not self.first <= update < self.stop:
            return -1
        return self.stretch.outcomes.item(0, int(update) - self.stretch.first_update)

    def _previous(self, update: float) -> Attributes:
        return self._previous_of(self._row(update))

    def _current(self, update: float) -> Attributes:
        row, stretch = self._row(update), self.stretch
        outcome = self._current_in(row)
        if stretch.rewards is not None and row >= 0:
            outcome["r"] = stretch.rewards[0, int(update) - stretch.first_update]
        return outcome

    def _current_in(self, row: int) -> Attributes:
        features = self.features.take(self.table.feature_rows[row], axis=0)
        return self._current_of(row) | self._absent | {"x": features[0], "x_next": features[1]}


@dataclass(frozen=True)
class _HeldStretch:
    """Holds consecutive steps of a stream, with a row of the table of outcomes for each."""

    first_update: int
    fields: Floats
    x: Array
    x_next: Array
    second_samples: "_HeldStretch | None"


class StreamPlayback(Playback):
    """Plays a stream's step records, whose `size` features it makes dense a step at a time.

    Over a whole run it keeps the records of at least the last `reach` updates.
    """

    def __init__(self, run: StreamedRun, size: int, reach: float = math.inf) -> None:
        columns, measures = run.measures.columns, len(run.measures.names)
        super().__init__(run.random_key, run.first_weights(size), columns, run.edges, measures)
        self.run, self.size, self.reach = run, size, reach

    def hold(self, steps: Array, first_update: int) -> None:
        """Holds these consecutive records alone, of which the first is that of `first_update`."""
        self.before_first = self._stretch(steps_before_start(steps.dtype, 1), -1)
        self.stretches = [self._stretch(steps, first_update)]
        self.stop = first_update + len(steps)

    def redrawn(self, update: float, draw: float) -> tuple[Attributes, float]:
        """Returns the update's second sample, whose reward has its noise already."""
        stretch, row = self._find(self._held(update))
        self._use_up_second_sample(update, stretch.second_samples is not None)
        assert stretch.second_samples is not None
        return self._current_in(stretch.second_samples, row), 0.0

    def evaluations(self) -> Iterator[Ints]:
        """Yields the number of updates before each evaluation, a stretch at a time."""
        updates = 0
        for steps, evaluated in self.run.stretches():
            yield updates + evaluated
            updates += len(steps)

    def errors(self, weights: Floats) -> Floats:
        return self.run.measures.errors(weights)

    def _hold_in_turn(self) -> Iterator[range]:
        """Adds each stretch in turn, forgets those out of reach, and yields its updates."""
        first = 0
        for steps, _ in self.run.stretches():
            if first == 0:
                self.hold(steps, 0)
            else:
                self.stretches.append(self._stretch(steps, first))
                self.stop += len(steps)
                # A transition's `gamma` is of the update before it, so one more is kept.
                while self.stretches[1].first_update < first - self.reach:
                    del self.stretches[0]
            yield range(first, self.stop)
            first = self.stop

    def _stretch(self, steps: Array, first_update: int) -> _HeldStretch:
        x, x_next = (steps[name] for name in feature_fields(steps.dtype))
        samples = second_samples(steps)
        held = None if samples is None else self._stretch(samples, first_update)
        return _HeldStretch(first_update, step_fields(steps, self.run.constants), x, x_next, held)

    def _find(self, update: float) -> tuple[_HeldStretch, int]:
        """Returns the stretch that holds an update, and its row there."""
        stretches = self.stretches
        if not stretches[0].first_update <= update < self.stop:
            return self.before_first, 0
        stretch = stretches[bisect_right(stretches, update, key=lambda held: held.first_update) - 1]
        return stretch, int(update) - stretch.first_update

    def _previous(self, update: float) -> Attributes:
        stretch, row = self._find(update)
        return previous_fields(stretch.fields[row])

    def _current(self, update: float) -> Attributes:
        return self._current_in(*self._find(update))

    def _current_in(self, stretch: _HeldStretch, row: int) -> Attributes:
        features = {"x": self._dense(stretch.x[row]), "x_next": self._dense(stretch.x_next[row])}
        return current_fields(stretch.fields[row]) | ABSENT_FIELDS | features

    def _dense(self, features: Array) -> Floats:
        if not are_indices(features):
            return features.copy()
        x = np.zeros(self.size + 1)  # The index -1, which pads a list, points at the extra element.
        x.put(features, 1)
        return x[:-1]


@dataclass(frozen=True, slots=True)
class PlayedTransition(Transition):
    """Holds one step's numbers, and asks its playback for `past`, `again` and `random`."""

    playback: Playback = field(repr=False, kw_only=True)

    def _earlier(self, k: Value) -> Transition:
        return self.playback.transition(float(self.step) - np.floor(k))

    def _redrawn(self, draw: Value) -> tuple[Transition, Value]:
        outcome, reward_noise = self.playback.redrawn(self.step, draw)
        return replace(self, **outcome), reward_noise

    def random(self, size: Size = None) -> Value:
        """Returns the next uniform draws of the update that is being made."""
        playback = self.playback
        first = playback.draws * DRAWS_PER_CALL
        playback.draws += 1
        if size is None:
            return np.float64(uniform(playback.random_key, playback.now, first))
        numbers = first + np.arange(np.empty(size).size, dtype=np.uint64)
        return uniform(playback.random_key, playback.now, numbers).reshape(size)
