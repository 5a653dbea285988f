"""Uses a log's time column to check that each row follows the one before."""

import re
import warnings
from dataclasses import replace

import numpy as np

from offpolicy.common.arrays import Floats, Ints
from offpolicy.common.errors import InputError, quoted, warn
from offpolicy.inputs.cells import cell_number, is_missing, is_number
from offpolicy.inputs.sheets import Column, Sheet, column_of

TIME_NAMES = (
    *("timestamp", "datetime", "date_time", "time", "time_s", "seconds", "date"),
    *("t", "step", "timestep", "time_step"),
)
_MOST_BACKWARDS = 0.25  # A log in which time goes back more often than this is out of order.
_MOST_STILL = 0.25  # A clock that is only a little coarse repeats itself less often than this.
_LONG_PAUSE = 3  # In multiples of the usual time between rows.
_TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d")
_MIDNIGHT = re.compile(r" 00:00:00$")  # A workbook's dates have it.


class TimeReader:
    """Finds a table's time, batch by batch, and reads it as numbers in any one unit."""

    def __init__(self) -> None:
        self.name = "the index"  # Where the time was found, for messages.
        self._day_first = False

    def take_from(self, sheet: Sheet) -> tuple[Sheet, Floats | None]:
        """Returns the table without its time, which is a column or the index, and that time."""
        for name in (name for name in TIME_NAMES if name in sheet):
            others, column = dict(sheet.columns), sheet.columns[name]
            del others[name]
            if name == "time" and "date" in others and _is_time_of_day(column):
                column = _joined(others.pop("date"), column)
            if (times := self._read(column)) is not None:
                self.name = quoted(name)
                _refuse_words(sheet, name, times)
                return replace(sheet, columns=others), times
        for index in (index for index in sheet.indexes if not index.counts_rows):
            if (times := self._read(index)) is not None:
                return replace(sheet, indexes=[]), times
        return sheet, None

    def _read(self, column: Column) -> Floats | None:
        """Returns the times, with NaN for gaps, or None unless most are numbers or dates."""
        if (numbers := column.numbers()) is not None:
            return numbers
        cells, codes = column.coded
        if 2 * sum(map(is_number, cells[:100])) > len(cells[:100]):
            return np.array([cell_number(x) if is_number(x) else np.nan for x in cells])[codes]
        readings = {day_first: _seconds(cells, day_first)[codes] for day_first in (False, True)}

        def doubt(day_first: bool) -> tuple[int, float]:
            # Of 01/02 and 02/02, the days are more likely to differ than the months.
            times = readings[day_first]
            return int(np.isnan(times).sum()), float(np.nansum(np.abs(np.diff(times))))

        day_first = min(readings, key=doubt)
        times = readings[day_first]
        if np.isnan(times).mean() > 0.5:
            return None
        if day_first != self._day_first:  # It cannot be compared with the last batch's last.
            self._day_first, times[0] = day_first, np.nan
        return times


def _refuse_words(sheet: Sheet, name: str, times: Floats) -> None:
    """Refuses a row that has a word such as "Total" for its time."""
    for row in np.flatnonzero(np.isnan(times)):
        cells, codes = sheet.columns[name].coded
        cell = cells[codes[row]]
        if not is_missing(cell) and not any(map(str.isdigit, cell)):
            raise sheet.error(row, f"{quoted(cell)} is no time. Remove a row that is no reading.")


def _is_time_of_day(column: Column) -> bool:
    return column.numbers() is None and bool(_TIME_OF_DAY.match(column.coded[0][0]))


def _joined(dates: Column, times: Column) -> Column:
    """Returns one column of text with each row's date and time of day."""
    (days, day_of), (clocks, clock_of) = dates.coded, times.coded
    days = [_MIDNIGHT.sub("", day) for day in days]
    return column_of([f"{days[d]} {clocks[c]}" for d, c in zip(day_of, clock_of, strict=True)])


def _seconds(cells: list[str], day_first: bool) -> Floats:
    """Returns dates as seconds, with NaN for what is no date."""
    import pandas as pd

    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(pd.Series(cells), dayfirst=day_first, utc=True, errors="coerce")
    return np.array((dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds())


class TimeCheck:
    """Counts the steps at which time goes back, pauses or stands still, and names the first."""

    def __init__(self, clock: TimeReader) -> None:
        self._clock = clock
        self._usual = 0.0
        self._steps = 0
        self._counts = {"goes back": 0, "pauses": 0, "stands still": 0}
        self._places: dict[str, str] = {}

    def add(self, sheet: Sheet, rows: Ints, durations: Floats) -> None:
        """Takes the time from each of the file's `rows` to the next, where that is known."""
        self._steps += int(np.isfinite(durations).sum())
        if not self._usual and np.any(durations > 0):
            self._usual = float(np.median(durations[durations > 0]))
        found = {"goes back": durations < 0, "pauses": durations > _LONG_PAUSE * self._usual}
        found["stands still"] = durations == 0
        for what, wrong in found.items():
            if wrong.any():
                self._counts[what] += int(wrong.sum())
                self._places.setdefault(what, sheet.place(rows[wrong][0] - sheet.rows_before))

    def conclude(self) -> None:
        """Refuses a log that is out of order, and warns of one that has breaks."""
        time, still = f"the time in {self._clock.name}", self._counts["stands still"]
        if self._counts["goes back"] > _MOST_BACKWARDS * (self._steps - still) + 1:
            raise InputError(
                f"{self._places['goes back']}: {time} goes back after this row, and after "
                f"{self._counts['goes back'] - 1:,} more. Sort the rows from the oldest, or number "
                "the recordings in a column `run`. If it is no time, rename it."
            )
        for what, place in self._places.items():
            cure = "If the log breaks there, set `truncated`."
            if what == "stands still":
                if still <= _MOST_STILL * self._steps:
                    continue
                cure = "If the rows are of several recordings, number those in a column `run`."
            warn(
                f"{place}: {time} {what} after this row ({self._counts[what]:,} in all), yet the "
                f"next row is taken as its next state. {cure}"
            )
