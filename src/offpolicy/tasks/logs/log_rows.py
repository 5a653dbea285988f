"""Holds what any log's rows say of their episodes, and the messages that point at rows."""

from collections import defaultdict
from collections.abc import Callable, Container
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import count
from typing import Self

import numpy as np

from offpolicy.common.arrays import Array, Bools, Ints
from offpolicy.inputs.cells import trimmed
from offpolicy.inputs.sheets import Sheet
from offpolicy.tasks.logs.log_columns import read_column

FLAGS = ("done", "terminated", "truncated")


class Contradiction(Exception):
    """Reports a row that cannot be right. In `problem`, {column} stands for the row's cell."""

    def __init__(self, row: int, problem: str, cure: str) -> None:
        self.row, self.problem, self.cure = row, problem, cure


@dataclass(frozen=True, eq=False)
class LogRows:
    """Holds a log's rows in time order, one run after another."""

    columns: frozenset[str]  # The names of the columns that the file has.
    row: Ints  # Each row's position in the file.
    run: Ints
    episode: Ints  # A code for each label, or 0 if the file has no such column.
    done: Bools  # Each flag is false if the file has no such column.
    terminated: Bools
    truncated: Bools

    @cached_property
    def is_last(self) -> Bools:
        """Marks the last row of each run."""
        return np.diff(self.run, append=-1) != 0

    @cached_property
    def is_flagged(self) -> Bools:
        return self.done | self.terminated | self.truncated

    @cached_property
    def episode_changes(self) -> Bools:
        """Marks the rows whose run goes on under another `episode`."""
        return (self.episode != np.roll(self.episode, -1)) & ~self.is_last

    def following(self, marked: Bools) -> Bools:
        """Marks the row that follows each marked row in its run."""
        return np.roll(marked & ~self.is_last, 1)

    def preceding(self, marked: Bools) -> Bools:
        """Marks the row that precedes each marked row in its run."""
        return np.roll(marked, -1) & ~self.is_last

    def without(self, dropped: Bools) -> Self:
        """Returns the rows that are not marked."""
        if not dropped.any():
            return self
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        return replace(self, **{name: array[~dropped] for name, array in arrays.items()})  # type: ignore[arg-type]

    def refuse(
        self, wrong: Bools, problem: str, cure: str = "Check the log, and the task."
    ) -> None:
        """Raises a `Contradiction` at the file's first wrong row, if there is one."""
        if wrong.any():
            raise Contradiction(int(self.row[wrong].min()), problem, cure)


class MarkReader:
    """Reads the columns that mark episodes, from one table or from each of its batches."""

    def __init__(self) -> None:
        self.episode_codes: dict[str, int] = defaultdict(count().__next__)

    def read(self, sheet: Sheet) -> dict[str, Array]:
        """Returns the flags and the episodes' codes, under their names in `LogRows`."""
        marks = {name: read_column(sheet, name) for name in FLAGS}
        marks["episode"] = np.zeros(len(sheet), np.int32)
        if "episode" in sheet:
            marks["episode"] = sheet.read("episode", lambda cell: self.episode_codes[trimmed(cell)])
        return marks


def marks_episodes(columns: Container[str]) -> bool:
    """Says whether a log has a flag or an `episode` column."""
    return any(name in columns for name in (*FLAGS, "episode"))


class Notes:
    """Gathers warnings about rows. The user gets them only if this reading of the log stands."""

    def __init__(self, place: Callable[[int], str], unremarkable: Ints | None = None) -> None:
        self.place = place
        self.unremarkable = unremarkable  # Rows that need no warning, whatever becomes of them.
        self.messages: list[str] = []

    def add(self, rows: Ints, text: str) -> None:
        """Adds one message for these rows of the file, unless there are none."""
        if self.unremarkable is not None:
            rows = np.setdiff1d(rows, self.unremarkable)
        if len(rows):
            more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
            self.messages.append(f"{self.place(int(rows.min()))}{more}: {text}")
