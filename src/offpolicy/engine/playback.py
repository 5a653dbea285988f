"""Plays a run back as the transitions that an uncompiled rule is given."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from offpolicy.algorithms.chance import DRAWS_PER_CALL, uniform
from offpolicy.algorithms.contract import (
    OWN,
    PREVIOUS,
    Size,
    Transition,
    Value,
)
from offpolicy.algorithms.counts import Count
from offpolicy.engine.outcome_table import FIELDS
from offpolicy.engine.stretches import with_history
from offpolicy.engine.trajectory import Trajectory

_COLUMN = {name: k for k, name in enumerate(FIELDS)}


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
