"""The columns that files of features and of transitions share: runs, states and actions."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from offpolicy.common.arrays import Ints
from offpolicy.inputs.sheets import Sheet, cell_number, is_number
from offpolicy.tasks.model import END

UNKNOWN = -2
COUNT_FROM_ZERO = "The file seems to count {} from 1, but they count from 0. Subtract 1."


def numbering(names: tuple[str, ...], shift: int = 0) -> Callable[[str | None], int]:
    """Finds a state or an action by its name, or by its number less `shift`."""
    numbers = {name: number for number, name in enumerate(names)}
    folded = {name.casefold(): number for name, number in numbers.items()}
    numbered = any(name.isdigit() for name in names)

    def find(cell: str | None) -> int:
        if cell is None:
            return END
        with suppress(ValueError):
            if (value := cell_number(cell)).is_integer():
                number = int(value) - shift
                if value == END or numbered:
                    return numbers.get(str(number), END if value == END else UNKNOWN)
                return number if 0 <= number < len(names) else UNKNOWN
        ends = cell.casefold() in ("end", "terminal")
        return numbers.get(cell, folded.get(cell.casefold(), END if ends else UNKNOWN))

    return find


def rows_by_run(sheet: Sheet) -> list[Ints]:
    """The rows of each run. Runs go in the order of their numbers, or else as they appear."""
    if "run" not in sheet.columns:
        return [np.arange(len(sheet))]
    seen: dict[str, int] = {}

    def by_appearance(cell: str | None) -> int:
        if cell is None:
            raise ValueError("the cell is empty. Say which run the row belongs to.")
        return seen.setdefault(cell, len(seen))

    numbered = any(map(is_number, filter(None, sheet.columns["run"].cells)))
    run = sheet.read("run", cell_number if numbered else by_appearance)
    order = np.argsort(run, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(run[order])) + 1)
