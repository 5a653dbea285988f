"""Reads the columns that a task names as its `state`, `cumulant` or `reward`."""

import re

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.common.errors import InputError, quoted, suggest
from offpolicy.common.text import plain_name
from offpolicy.inputs.lists import list_column, with_lists_joined
from offpolicy.inputs.sheets import KnownColumns, ListColumn, Sheet

_MEMBER = re.compile(r"(.+)_(\d+)")  # `observations_2` is the third number of `observations`.


def with_sensors(known: KnownColumns, named: list[str]) -> KnownColumns:
    """Adds every column from which the named ones, or their next values, could be read."""
    names = list(map(plain_name, named))
    names += [match[1] for name in names if (match := _MEMBER.fullmatch(name))]
    names += [each for name in names for each in _next_names(name)]
    # As a main name, each is read even if it is also the alias of a column that the file has.
    aliases = {
        main: tuple(x for x in others if x not in names) for main, others in known.aliases.items()
    }
    return KnownColumns(dict.fromkeys(names, ()) | aliases, (*known.lists, *names))


def _next_names(name: str) -> list[str]:
    """Returns the names that a column's next values may have."""
    # RLlib writes `new_obs`. Any other `new_` column, such as `new_cases`, is a sensor of its own.
    return [f"next_{name}", f"{name}_next", *(["new_obs"] if name == "obs" else [])]


class Sensors:
    """Reads named columns of one table, and notes which of its columns that took."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self.used: set[str] = set()

    def now(self, name: str, key: str) -> Floats:
        """Returns row × number for a column that the task's `key` names."""
        if (values := self._find(plain_name(name))) is None:
            cure = suggest(plain_name(name), self.sheet.columns)
            raise InputError(f"{self.sheet.path}: has no column {quoted(name)} for `{key}`. {cure}")
        problem = f"{quoted(name)} has a number that is missing or not finite. Fill it in."
        self.sheet.refuse(np.any(~np.isfinite(values), axis=1), problem)
        return values

    def next(self, name: str) -> Floats | None:
        """Returns a column's values after each step, if the table has them, with NaN for blanks."""
        name = plain_name(name)
        candidates = _next_names(name)
        if match := _MEMBER.fullmatch(name):
            candidates += [f"{whole}_{match[2]}" for whole in _next_names(match[1])]
        found = (self._find(candidate) for candidate in candidates)
        return next((values for values in found if values is not None), None)

    def _find(self, name: str) -> Floats | None:
        """Reads a column, a set of numbered columns, or one member of a column of lists."""
        sheet = self.sheet
        if name in sheet:
            self.used.add(name)
            return self._matrix(name)
        joined = with_lists_joined(sheet, (name,))
        if isinstance(column := joined.get(name), ListColumn):
            self.used |= sheet.columns.keys() - joined.keys()
            return column.values.reshape(len(sheet), -1)
        if (match := _MEMBER.fullmatch(name)) and match[1] in sheet:
            whole, member = self._matrix(match[1]), int(match[2])
            if whole.shape[1] > max(member, 1):
                self.used.add(match[1])
                return whole[:, member : member + 1]
        return None

    def _matrix(self, name: str) -> Floats:
        """Returns a column of numbers, or of lists that have one length, as a matrix."""
        sheet, column = self.sheet, self.sheet.columns[name]
        if (numbers := column.numbers()) is not None:
            return numbers[:, None]
        # Text is a list only in brackets, since 0,5 is one number.
        if not isinstance(column, ListColumn) and not any("[" in x for x in column.coded[0]):
            return sheet.numbers(name, if_empty=np.nan)[:, None]
        lists = list_column(sheet, name)
        width, is_filled = int(lists.lengths.max()), lists.lengths > 0
        problem = f"{quoted(name)} has fewer than {width} numbers. Give every row as many."
        sheet.refuse(is_filled & (lists.lengths < width), problem)
        matrix = np.full((len(sheet), max(width, 1)), np.nan)
        matrix[is_filled] = lists.values.reshape(-1, max(width, 1))
        return matrix
