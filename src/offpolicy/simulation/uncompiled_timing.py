"""Times a rule that runs uncompiled, on updates from all over a run.

Its first updates alone would mislead, since a rule may do nothing until its buffer has filled.
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from offpolicy.common.arrays import Ints
from offpolicy.common.errors import InputError
from offpolicy.engine.playback import Playback
from offpolicy.engine.uncompiled import states
from offpolicy.experiment.label import Label

_TIMED_SECONDS = 0.12
_MOST_DRAWN = 10_000
_CHANGE_NO_COST = ("alpha", "lambda_")


def seconds_per_update(label: Label, rows: Ints, playback: Playback, updates: int) -> float:
    """Returns the mean time of an update of these instances, in a run of so many updates.

    `playback` has the run's first few, which stand in for the others.
    """
    rows = _rows_to_time(label, rows)
    algorithm, timings = label.written_rule(), []
    for row in rows:
        values = {name: column[row] for name, column in label.parameters.items()}
        sample = _TimedSample(updates, _TIMED_SECONDS / len(rows))
        with np.errstate(all="ignore"), suppress(InputError), algorithm.without_global_draws():
            # A rule may refuse updates that are out of order. Those so far must then do.
            for _ in states(algorithm, values, playback, False, playback.repeated(sample)):
                pass
        timings.append(sample.mean_seconds or label.program.seconds)
    return float(np.mean(timings))


def _rows_to_time(label: Label, rows: Ints) -> Ints:
    """Returns the middle row, and the first and last too if they may differ in cost."""
    others = (v for name, v in label.parameters_at(rows).items() if name not in _CHANGE_NO_COST)
    may_differ = any(np.any(values != values[0]) for values in others)
    middle = len(rows) // 2
    return np.unique(rows[[0, middle, -1] if may_differ else [middle]])


class _TimedSample:
    """Yields a run's first updates for half of the time, and then later ones at random."""

    def __init__(self, updates: int, seconds: float) -> None:
        self.updates, self.seconds = updates, seconds
        self.first: list[float] = []  # The time from each update to the next.
        self.later: list[float] = []

    def __iter__(self) -> Iterator[int]:
        yield from self._timed(range(self.updates), self.first)
        left = range(len(self.first), self.updates)
        generator = np.random.default_rng(0)
        drawn = generator.choice(len(left), min(len(left), _MOST_DRAWN), replace=False)
        yield from self._timed((left[k] for k in drawn.tolist()), self.later)

    def _timed(self, updates: Iterable[int], timings: list[float]) -> Iterator[int]:
        start = before = time.thread_time()
        for update in updates:
            yield update
            now = time.thread_time()
            timings.append(now - before)
            before = now
            if now - start > self.seconds / 2:
                return

    @property
    def mean_seconds(self) -> float:
        """Returns the mean over the whole run, or 0 if no update has ended."""
        if not self.first:
            return 0
        later = float(np.mean(self.later or self.first))
        return (sum(self.first) + later * (self.updates - len(self.first))) / self.updates
