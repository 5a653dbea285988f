"""Reads a list of numbers from each row of a table: from one column, or from numbered ones."""

import re

import numpy as np

from offpolicy.common.errors import InputError, quoted
from offpolicy.inputs.cells import cell_number, is_missing, require_value, trimmed
from offpolicy.inputs.sheets import Column, ListColumn, Sheet

# As Python, NumPy, JSON, R and SQL write a list.
_BRACKETS = re.compile(r"^(array|c)?[\[({]+|[\])}]+$|np\.\w+\(|\)")
_PACKED_BY_RLLIB = "BCJNG"  # The start of an LZ4 frame, in Base64.
_SEPARATOR = re.compile(r"[\s,;|]+")


def with_lists_joined(sheet: Sheet, names: tuple[str, ...]) -> dict[str, Column]:
    """Returns the columns, with `x_0`, `x_1`, … joined as `x` for each of these names."""
    columns = dict(sheet.columns)
    for name in names:
        matches = (re.fullmatch(rf"{re.escape(name)}_?(\d+)", written) for written in sheet.columns)
        numbered = sorted((int(match[1]), match[0]) for match in matches if match)
        if not numbered or name in sheet:
            continue
        for expected, (number, _) in enumerate(numbered, min(numbered[0][0], 1)):
            if number != expected:
                raise InputError(f"{sheet.path}: needs one column '{name}_{expected}'. Add it.")
        matrix = np.column_stack([sheet.numbers(written, np.nan) for _, written in numbered])
        columns[name] = ListColumn.of(matrix)
        for _, written in numbered:
            del columns[written]
    return columns


def list_column(sheet: Sheet, name: str) -> ListColumn:
    """Returns a column as lists. Text such as `[1, 2]` or `1 2` is one, as is a lone number."""
    column = sheet.columns[name]
    if isinstance(column, ListColumn):
        return column
    if (numbers := column.numbers()) is not None:
        return ListColumn(numbers, np.ones(len(numbers), np.int64))
    (cells, codes), lists = column.coded, []
    for code, cell in enumerate(cells):
        try:
            lists.append(_parsed(cell))
        except ValueError as fault:
            raise sheet.error(np.argmax(codes == code), f"column {quoted(name)}: {fault}") from None
    lengths = np.array([len(numbers) for numbers in lists])[codes]
    return ListColumn(np.array([number for code in codes for number in lists[code]]), lengths)


def _parsed(cell: str) -> list[float]:
    """Returns the numbers in a cell, however the list is written.

    >>> _parsed("[1, 2.5]"), _parsed("[ 3  4]"), _parsed("")
    ([1.0, 2.5], [3.0, 4.0], [])
    """
    require_value(cell)
    if cell.startswith(_PACKED_BY_RLLIB):
        raise ValueError(
            "RLlib has pickled it, and loading that could run any code. Record the data with "
            "`output_compress_columns=[]`."
        )
    words = [word for word in _SEPARATOR.split(_BRACKETS.sub("", trimmed(cell))) if word]
    try:
        return list(map(float, words))
    except ValueError:
        return [np.nan if is_missing(word) else cell_number(word) for word in words]
