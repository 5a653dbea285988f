"""Reads the `run` column, which files of features, of transitions and of streams share."""

import numpy as np

from offpolicy.common.arrays import Ints
from offpolicy.inputs.cells import cell_number, is_missing, is_number, trimmed
from offpolicy.inputs.sheets import Sheet

RunName = float | str


class RunNames:
    """Gives each run a code as it is first met, in one table or in its batches."""

    def __init__(self) -> None:
        self.seen: dict[RunName, int] = {}
        self.numbered: bool | None = None
        self._first_rows: dict[int, int] = {}

    def codes(self, sheet: Sheet) -> Ints:
        """Returns the code of each row's run, which is 0 if the table has no `run` column."""
        if "run" not in sheet:
            return np.zeros(len(sheet), np.int64)
        if self.numbered is None:
            self.numbered = any(map(is_number, sheet.columns["run"].coded[0]))
        codes = sheet.read("run", self._identify)
        for code, row in zip(*np.unique(codes, return_index=True), strict=True):
            self._first_rows.setdefault(int(code), sheet.rows_before + int(row))
        return codes

    def _identify(self, cell: str) -> int:
        if is_missing(cell):
            raise ValueError("the cell is empty. Say which run the row belongs to.")
        name: RunName = trimmed(cell)
        if self.numbered:
            # A seed of 64 bits would lose digits as a float.
            name = int(name) if trimmed(cell).isdecimal() else cell_number(cell)
        return self.seen.setdefault(name, len(self.seen))

    def in_order(self) -> dict[RunName, int]:
        """Returns each run's code. Runs go by their numbers, or else as they appear."""
        key = None if self.numbered else lambda name: self._first_rows[self.seen[name]]
        return {name: self.seen[name] for name in sorted(self.seen, key=key)}


def rows_by_code(codes: Ints) -> dict[int, Ints]:
    """Returns the rows that have each code, in their order in the table."""
    order = np.argsort(codes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    return {int(codes[rows[0]]): rows for rows in groups}


def rows_by_run(sheet: Sheet) -> list[Ints]:
    """Returns the rows of each run, with the runs in order."""
    if "run" not in sheet:
        return [np.arange(len(sheet))]
    names = RunNames()
    rows = rows_by_code(names.codes(sheet))
    return [rows[code] for code in names.in_order().values()]
