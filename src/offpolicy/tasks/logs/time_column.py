"""Uses a log's time column to check that each row follows the one before."""

import warnings

import numpy as np

from offpolicy.common.arrays import Floats, Ints
from offpolicy.common.errors import InputError, warn
from offpolicy.inputs.cells import is_number
from offpolicy.inputs.sheets import Column, Sheet

TIME_NAMES = (
    *("timestamp", "datetime", "date_time", "time", "time_s", "seconds", "date"),
    *("t", "step", "timestep", "time_step"),
)
_MOST_BACKWARDS = 0.25  # A log in which time goes back more often than this is out of order.
_LONG_PAUSE = 3  # In multiples of the usual time between rows.


class TimeReader:
    """Reads a column of numbers or dates, batch by batch, as numbers in any one unit."""

    def __init__(self) -> None:
        self._day_first = False

    def read(self, column: Column) -> Floats | None:
        """Returns the times, or None if the column has neither numbers nor dates."""
        if (numbers := column.numbers()) is not None:
            return numbers
        cells, codes = column.coded
        if all(map(is_number, cells[:100])):  # They have decimal commas.
            return Column([cell.replace(",", ".") for cell in cells], codes).numbers()
        readings = {day_first: _seconds(cells, day_first)[codes] for day_first in (False, True)}
        # Of 01/02 and 02/02, the days are more likely to differ than the months.
        spans = {key: np.abs(np.diff(times)).sum() for key, times in readings.items()}
        possible = [key for key in readings if np.isfinite(readings[key]).all()]
        if not possible:
            return None
        day_first = min(possible, key=spans.__getitem__)
        times = readings[day_first]
        if day_first != self._day_first:  # It cannot be compared with the last batch's last.
            self._day_first, times[0] = day_first, np.nan
        return times


def _seconds(cells: list[str], day_first: bool) -> Floats:
    """Returns dates as seconds, with NaN for what is no date."""
    import pandas as pd

    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(pd.Series(cells), dayfirst=day_first, utc=True, errors="coerce")
    return np.array((dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds())


class TimeCheck:
    """Counts the steps at which time goes back or pauses, and names the first of each."""

    def __init__(self) -> None:
        self._usual = 0.0
        self._steps = 0
        self._counts = {"goes back": 0, "pauses": 0}
        self._places: dict[str, str] = {}

    def add(self, sheet: Sheet, rows: Ints, durations: Floats) -> None:
        """Takes the time from each of the file's `rows` to the next, where that is known."""
        self._steps += int(np.isfinite(durations).sum())
        if not self._usual and np.any(durations > 0):
            self._usual = float(np.median(durations[durations > 0]))
        found = {"goes back": durations < 0, "pauses": durations > _LONG_PAUSE * self._usual}
        for what, wrong in found.items():
            if wrong.any():
                self._counts[what] += int(wrong.sum())
                self._places.setdefault(what, sheet.place(rows[wrong][0] - sheet.rows_before))

    def conclude(self) -> None:
        """Refuses a log that is out of order, and warns of one that has breaks."""
        if self._counts["goes back"] > _MOST_BACKWARDS * self._steps + 1:
            raise InputError(
                f"{self._places['goes back']}: time goes back after this row, and after "
                f"{self._counts['goes back'] - 1:,} more. Sort the rows from the oldest, or number "
                "the recordings in a column `run`."
            )
        for what, place in self._places.items():
            warn(
                f"{place}: time {what} after this row ({self._counts[what]:,} in all), yet the "
                "next row is taken as its next state. If the log breaks there, set `truncated`."
            )
