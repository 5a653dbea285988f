"""The `run` column, which files of features and of transitions share."""

import numpy as np

from offpolicy.common.arrays import Ints
from offpolicy.inputs.cells import cell_number, is_missing, is_number, trimmed
from offpolicy.inputs.sheets import Sheet


def rows_by_run(sheet: Sheet) -> list[Ints]:
    """The rows of each run. Runs go in the order of their numbers, or else as they appear."""
    if "run" not in sheet:
        return [np.arange(len(sheet))]
    numbered = any(map(is_number, sheet.columns["run"].coded[0]))
    seen: dict[float | str, int] = {}

    def identify(cell: str) -> int:
        if is_missing(cell):
            raise ValueError("the cell is empty. Say which run the row belongs to.")
        name = trimmed(cell)
        if not numbered:
            return seen.setdefault(name, len(seen))
        # A seed of 64 bits would lose digits as a float.
        return seen.setdefault(int(name) if name.isdecimal() else cell_number(name), len(seen))

    run = sheet.read("run", identify)
    order = np.argsort(run, kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(run[order])) + 1)
    if numbered:
        return [runs[seen[number]] for number in sorted(seen)]
    return sorted(runs, key=lambda rows: rows[0])
