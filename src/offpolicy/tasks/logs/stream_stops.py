"""Gathers the rows around a stream's stops, batch by batch, since a stream is too long to hold.

A stream has no model to say which states are starts. But a run's first state is one, so a reset
tends to *jump back*: it lands nearer to that state than to the state that it left.
"""

from dataclasses import dataclass, field

import numpy as np

from offpolicy.common.arrays import Array, Bools
from offpolicy.inputs.sheets import Sheet
from offpolicy.tasks.logs.log_rows import FLAGS, LogRows, marks_episodes
from offpolicy.tasks.logs.next_rows import columns_of
from offpolicy.tasks.logs.step_batches import StepBatch, StepReader
from offpolicy.tasks.run_column import rows_by_code
from offpolicy.tasks.streams.steps import (
    are_indices,
    feature_fields,
    fill_value,
    same_features,
    widened,
)

FEWEST_ROWS = 4  # Fewer rows than this never show how a log writes its resets.
_ODDS = 1e4  # Independent rows show such a pattern by luck in at most one log of this many.
_CLUES = (
    *("zero_gamma", "is_rewarded", "next_is_zero", "has_no_next"),
    *("moves", "joins_last_row", "is_away", "jumps_back"),
)
_RECORD = np.dtype(
    [("row", "i8"), ("run", "i4"), ("episode", "i4"), *((name, "?") for name in FLAGS + _CLUES)]
)


@dataclass(frozen=True, eq=False)
class RowsNearStops(LogRows):
    """Holds a stream's stops, with the row before and the row after each."""

    next_column: str  # Where the log has, or could have, a step's next state.
    may_hide_resets: bool  # Does the next row start where each flagged row arrived?
    leads_to_next_row: bool  # Does a step need the next row, for its next state or its cumulant?
    has_no_next: Bools  # Is it the last row of a run in such a log?
    zero_gamma: Bools
    is_rewarded: Bools
    next_is_zero: Bools  # Are its gamma and all of its next features 0?
    moves: Bools  # Do its next features differ from its features?
    joins_last_row: Bools  # Does it start where the last row arrived?
    is_away: Bools  # Do its features differ from its run's first? Only then can it jump back.
    jumps_back: Bools


@dataclass
class Frequency:
    """Counts how often something happens."""

    hits: int = 1  # One imagined hit and one miss keep the frequency away from 0 and 1.
    rows: int = 2

    def add(self, happened: Bools) -> None:
        self.hits += int(happened.sum())
        self.rows += len(happened)

    def is_far_below(self, happened: Bools) -> bool:
        """Says whether `happened` is true over twice as often as counted here, and not by luck."""
        usual = self.hits / self.rows
        hits, misses = int(happened.sum()), int(np.sum(~happened))
        if hits < FEWEST_ROWS or (seen := hits / len(happened)) <= 2 * usual:
            return False
        # By Chernoff's bound, luck gives so many hits with a probability below exp(−evidence).
        evidence = hits * np.log(seen / usual)
        if misses:
            evidence += misses * np.log((1 - seen) / (1 - usual))
        return bool(evidence > np.log(_ODDS))


@dataclass
class OrdinaryRows:
    """Sums up the rows inside episodes, with which the rows at stops are compared."""

    jumps_back: Frequency = field(default_factory=Frequency)
    unrewarded: Frequency = field(default_factory=Frequency)
    gammas: set[float] = field(default_factory=set)  # Each batch's lowest and highest.


@dataclass
class _RunSoFar:
    """Holds what the next batch needs to know of a run. Features are matrices of one row."""

    first_features: Array
    last_arrival: Array
    last_records: Array


class StopFinder:
    """Takes a stream's batches one by one, and keeps the rows that may need correcting."""

    def __init__(self, reader: StepReader) -> None:
        self.reader = reader
        self.sheet: Sheet | None = None  # The first batch, which names rows.
        self.columns: frozenset[str] = frozenset()
        self.ordinary = OrdinaryRows()
        self._runs: dict[int, _RunSoFar] = {}
        self._kept = [np.zeros(0, _RECORD)]
        self._may_hide_resets = True

    def add(self, batch: StepBatch) -> None:
        """Looks at a batch, whose steps still have their next features as they were written."""
        if not marks_episodes(columns_of(batch)):
            return
        if self.sheet is None:
            self.sheet, self.columns = batch.sheet, columns_of(batch)
            # A reset row is known by its reward of 0, which a cumulant does not show.
            self._may_hide_resets = not self.reader.lacks_next_cumulants
        steps = batch.steps
        x, x_next = (steps[name] for name in feature_fields(steps.dtype))
        records = np.zeros(len(steps), _RECORD)
        for name in (*FLAGS, "episode", "has_no_next"):
            records[name] = batch.marks[name]
        records["row"] = batch.rows
        records["run"] = steps["run"]
        records["zero_gamma"] = zero_gamma = steps["gamma"] == 0
        records["is_rewarded"] = steps["reward"] != 0
        records["next_is_zero"][zero_gamma] = np.all(x_next[zero_gamma] == fill_value(x), axis=1)
        if len(gammas := steps["gamma"][~_is_flagged(records)]):
            self.ordinary.gammas |= {float(gammas.min()), float(gammas.max())}

        for code, rows in rows_by_code(steps["run"]).items():
            if code not in self._runs:
                self._runs[code] = _RunSoFar(x[rows[:1]], x[rows[:1]], np.zeros(0, _RECORD))
            run, of_run = self._runs[code], records.take(rows)
            if self._may_hide_resets or "episode" in self.columns:
                _compare_features(of_run, x.take(rows, 0), x_next.take(rows, 0), run)
            self._keep_rows_near_stops(of_run, run)

    def _keep_rows_near_stops(self, new: Array, run: _RunSoFar) -> None:
        """Keeps those of a run's new rows that are near a stop, and counts the ordinary ones."""
        records = np.concatenate([run.last_records, new])
        run.last_records = records[-2:].copy()
        stops = _is_flagged(records)
        if np.any(stops[:-1] & ~records["joins_last_row"][1:]):
            self._may_hide_resets = False
        stops[:-1] |= records["episode"][:-1] != records["episode"][1:]

        is_ordinary = (~stops & ~np.append(False, stops[:-1]))[-len(new) :]
        self.ordinary.jumps_back.add(new["jumps_back"][is_ordinary & new["is_away"]])
        self.ordinary.unrewarded.add(~new["is_rewarded"][is_ordinary])

        needs_every_stop = "episode" in self.columns or self.reader.needs_next_rows
        if not self._may_hide_resets and not needs_every_stop:
            # Most stops are then right as they are written, and need take no memory.
            is_plain_end = records["terminated" if "terminated" in self.columns else "zero_gamma"]
            is_plain_truncation = records["truncated"] & ~records["zero_gamma"]
            stops &= ~is_plain_end & ~is_plain_truncation
        is_near = stops | np.append(False, stops[:-1]) | np.append(stops[1:], False)
        self._kept.append(records[is_near | records["has_no_next"]])

    def rows(self) -> RowsNearStops:
        """Returns the rows that were kept, one run after another."""
        records = np.concatenate(self._kept)
        records = records[np.unique(records["row"], return_index=True)[1]]  # Batches overlap.
        records = records[np.argsort(records["run"], kind="stable")]
        return RowsNearStops(
            columns=self.columns,
            next_column=self._next_column(),
            leads_to_next_row=self.reader.needs_next_rows,
            may_hide_resets=self._may_hide_resets,
            **{name: records[name] for name in _RECORD.names or ()},
        )

    def _next_column(self) -> str:
        if state := self.reader.keys.state:
            return ", ".join(f"next_{name}" for name in state)
        return "active_next" if "active" in self.columns else "x_next"


def _is_flagged(records: Array) -> Bools:
    return records["done"] | records["terminated"] | records["truncated"]


def _compare_features(records: Array, x: Array, x_next: Array, run: _RunSoFar) -> None:
    """Fills in the clues that the features give, for the next rows of one run."""
    width = x.shape[1]  # Lists may have grown since the last batch.
    came_from = np.concatenate([widened(run.last_arrival, width), x_next[:-1]])
    first = widened(run.first_features, width)
    stride = _distance(x, x_next)
    records["joins_last_row"] = same_features(came_from, x)
    records["moves"] = stride > 0
    records["is_away"] = np.any(x != first, axis=1)
    records["jumps_back"] = _distance(first, x_next) < stride
    run.last_arrival = x_next[-1:].copy()


def _distance(x: Array, y: Array) -> Array:
    """Returns how far apart features are, row by row. For lists, it counts the differences."""
    return (x != y if are_indices(x) else abs(x - y)).sum(axis=1)
