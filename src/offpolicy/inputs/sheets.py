"""Holds a table of a user's data in one form, whatever its file format was."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.common.errors import InputError, quoted, warn
from offpolicy.common.text import plain_name
from offpolicy.inputs.cells import cell_number, is_missing, require_value, trimmed

MAX_BYTES = 512 << 20
MAX_CELLS = 200_000_000
# What pandas, R and Polars call a saved row index.
_INDEX = re.compile(r"|unnamed_\d+|index|level_0|row_nr|rownames?|row_names")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


class Column:
    """Holds a column of text. `coded` is its distinct cells, and which of them each row has."""

    def __init__(self, cells: list[str], codes: Array) -> None:
        self.coded = cells, codes

    def __len__(self) -> int:
        return len(self.coded[1])

    def numbers(self) -> Floats | None:
        """Returns the column as numbers, or None unless all are finite and plainly written."""
        cells, codes = self.coded
        with suppress(ValueError):
            values = np.fromiter(map(float, cells), float, len(cells))
            if np.isfinite(values).all():
                return values[codes]
        return None

    @property
    def is_empty(self) -> bool:
        return all(map(is_missing, self.coded[0]))

    @property
    def counts_rows(self) -> bool:
        """Says whether it counts from 0 or 1. It may start again, as in joined tables."""
        values = self.numbers()
        if values is None or not len(values) or values[0] not in (0, 1):
            return not len(self)
        return bool(np.all((np.diff(values) == 1) | (values[1:] == values[0])))


class NumberColumn(Column):
    """Holds a column of numbers, with NaN for an empty cell. Text is made on demand."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def coded(self) -> tuple[list[str], Array]:  # type: ignore[override]
        distinct, codes = np.unique(self.values, return_inverse=True)
        return list(map(str, distinct.tolist())), codes

    def numbers(self) -> Floats | None:
        return self.values.astype(float) if np.isfinite(self.values).all() else None


class ListColumn(Column):
    """Holds a list of numbers for each row: all the numbers end to end, and each row's count."""

    def __init__(self, values: Array, lengths: Ints) -> None:
        self.values, self.lengths = values, lengths

    @classmethod
    def of(cls, matrix: Array) -> Self:
        """Returns a column whose lists are the rows of a matrix."""
        return cls(matrix.ravel(), np.full(len(matrix), math.prod(matrix.shape[1:])))

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def _single(self) -> Column | None:
        """Returns the column as plain numbers, if each list has just one."""
        return NumberColumn(self.values) if np.all(self.lengths == 1) else None

    @cached_property
    def coded(self) -> tuple[list[str], Array]:  # type: ignore[override]
        rows = np.split(self.values, np.cumsum(self.lengths)[:-1])
        return (self._single or column_of([row.tolist() for row in rows])).coded

    def numbers(self) -> Floats | None:
        return self._single.numbers() if self._single else None


def column_of(values: Array | Sequence[Any]) -> Column:
    """Returns a column from an array, or from Python values with None for an empty cell."""
    if isinstance(values, np.ndarray):
        if values.dtype.kind in "biuf":
            return NumberColumn(values)
        values = values.astype(str).tolist() if values.dtype.kind == "S" else values.tolist()
    if set(map(type, values)) <= {float}:
        return NumberColumn(np.array(values, float))
    coder = TextCoder()
    coder.add("" if value is None else str(value) for value in values)
    return coder.column()


class TextCoder:
    """Gathers a column of text, a batch at a time."""

    def __init__(self) -> None:
        self.code_of: dict[str, int] = defaultdict(itertools.count().__next__)
        self.batches = [np.zeros(0, np.int32)]

    def add(self, cells: Iterable[str]) -> None:
        self.batches.append(np.fromiter(map(self.code_of.__getitem__, cells), np.int32))

    def column(self) -> Column:
        return Column(list(self.code_of), np.concatenate(self.batches))


@dataclass(frozen=True)
class KnownColumns:
    """Lists the columns that a caller looks for, which helps to find the table in a file."""

    aliases: Mapping[str, tuple[str, ...]]  # By each column's main name.
    lists: tuple[str, ...] = ()  # The names under which a column has a list in each row.

    @classmethod
    def named(cls, *names: str) -> Self:
        return cls(dict.fromkeys(names, ()))

    @property
    def names(self) -> set[str]:
        return {*self.aliases, *itertools.chain.from_iterable(self.aliases.values())}

    def used_of(self, written: Collection[str]) -> set[str]:
        """Returns the written names that are known, but for aliases of a name that is written."""
        unused = [aliases for name, aliases in self.aliases.items() if name in written]
        return self.names.intersection(written).difference(*unused)


@dataclass(frozen=True)
class Sheet:
    """Holds a table that was read from a user's file, or one batch of its rows."""

    path: Path
    columns: dict[str, Column]  # By plain name; by position if the file has no header.
    indexes: list[Column] = field(default_factory=list)  # Saved row indexes.
    lines: Ints | None = None  # Each row's line in a text file or a workbook.
    has_header: bool = True
    shape: tuple[int, ...] | None = None  # If the columns were matrices, now read row by row.
    rows_before: int = 0  # In the file, if it is read in batches.

    @classmethod
    def headed(cls, path: Path, names: Iterable[str], columns: list[Column], **more: Any) -> Self:
        """Puts the columns under their plain names, and drops empty ones that have no name."""
        named: dict[str, Column] = {}
        indexes = []
        for position, (name, column) in enumerate(
            zip(map(plain_name, names), columns, strict=True)
        ):
            if not name and column.is_empty:
                continue
            if _is_index(name, column, leads=not named):
                indexes.append(column)
                if name == "x":
                    warn(
                        f"{path}: the column 'x' counts the rows, so it is read as R's row index, "
                        "not as data. Remove it, or give it another name."
                    )
            elif name in named:
                raise InputError(f"{path}: two columns are called {quoted(name)}. Rename one.")
            else:
                named[name or f"column_{position + 1}"] = column
        return cls(path, named, indexes, **more)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()))) if self.columns else 0

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def place(self, row: Any) -> str:
        """Returns the file, the row and the line, as a message starts with them."""
        line = ""
        if self.lines is not None and 0 <= row < len(self.lines):  # It may be of another batch.
            line = f" (line {self.lines[row]})"
        return f"{self.path}, row {self.rows_before + row + 1}{line}"

    def error(self, row: Any, problem: str) -> InputError:
        return InputError(f"{self.place(row)}: {problem}")

    def lacks(self, name: str, cure: str) -> InputError:
        """Returns the error for a column that is missing."""
        present = ", ".join(list(self.columns)[:12])
        return InputError(f"{self.path}: has no column {quoted(name)}. It has: {present}. {cure}")

    def refuse(self, wrong: Array, problem: str) -> None:
        """Raises an error at the first wrong row, if there is one."""
        if wrong.any():
            raise self.error(wrong.argmax(), problem)

    def cell(self, name: str, row: Any) -> str:
        """Returns a cell as a message shows it."""
        cells, codes = self.columns[name].coded
        cell = trimmed(cells[codes[row]])
        return "(empty)" if cell in ("", "nan") else cell

    def read(self, name: str, convert: Callable[[str], Any]) -> Array:
        """Returns a column with `convert` applied. Its `ValueError` is reported with the row."""
        (cells, codes), values = self.columns[name].coded, []
        for code, cell in enumerate(cells):
            try:
                require_value(cell)
                values.append(convert(cell))
            except ValueError as fault:
                row = np.argmax(codes == code)
                raise self.error(row, f"column {quoted(name)}: {fault}") from None
        return np.array(values)[codes]

    def numbers(self, name: str, if_empty: float | None = None) -> Floats:
        """Returns a column as numbers. An empty cell is an error unless `if_empty` is given."""

        def number(cell: str) -> float:
            return if_empty if if_empty is not None and is_missing(cell) else cell_number(cell)

        if (values := self.columns[name].numbers()) is not None:
            return values + 0.0  # Makes -0 and 0 one value.
        values = self.read(name, number)
        with_comma = [trimmed(cell) for cell in self.columns[name].coded[0] if "," in cell]
        if with_comma and all(map(_MAYBE_THOUSANDS.fullmatch, with_comma)):
            cell = with_comma[0]
            warn(
                f"{self.path}: column {quoted(name)}: {cell} is read as {cell.replace(',', '.')}, "
                f"not as {cell.replace(',', '')}. Save it without a comma to say which."
            )
        return values

    def using(
        self,
        aliases: Mapping[str, Collection[str]],
        required: Iterable[str],
        read: Iterable[str] | None = None,
    ) -> Self:
        """Returns the columns under their main names. `aliases` lists the other names of each.

        Any other column is named in a warning, beside the columns that are `read`.
        """
        main_names: dict[str, str] = {}
        for name, others in aliases.items():
            written = [name] if name in self else [other for other in others if other in self]
            if len(written) > 1:
                raise InputError(
                    f"{self.path}: either {quoted(written[0])} or {quoted(written[1])} could be "
                    f"the column '{name}'. Rename the right one."
                )
            main_names |= dict.fromkeys(written, name)
        required = list(required)
        for name in required:
            if name not in main_names.values():
                raise self.lacks(name, f"Head the columns {', '.join(required)}.")
        if not len(self):
            raise InputError(f"{self.path}: has a header and no rows. Save the data in it.")
        ignored = [quoted(name) for name in self.columns if name not in main_names]
        if not all(index.counts_rows for index in self.indexes):
            ignored.append("the row index")
        warn_ignored(
            self.path, ignored, f"The columns that are read: {', '.join(read or aliases)}."
        )
        return replace(self, columns={main_names[name]: self.columns[name] for name in main_names})


def _is_index(name: str, column: Column, leads: bool) -> bool:
    """Says whether a column is a saved row index. `leads` means that no data come before it."""
    if name == "x":  # R's name for an index that it has read back, or a user's for a feature.
        is_plain = leads and not isinstance(column, ListColumn)
        return is_plain and column.coded[0] == [str(row + 1) for row in range(len(column))]
    return name == "index_level_0" or (leads and bool(_INDEX.fullmatch(name)))


def check_size(path: Path, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{path}: past the limit of {MAX_CELLS:,} cells. Use fewer runs or steps.")


def check_unpacked(path: Path, size: int) -> None:
    """Refuses a compressed file that unpacks to too many bytes."""
    if size > MAX_BYTES:
        raise InputError(
            f"{path}: unpacks to more than the limit of {MAX_BYTES >> 20} MB. Save it as Parquet."
        )


def warn_ignored(path: Path, parts: Sequence[str], why: str) -> None:
    """Warns that these parts of a file are ignored, if there are any."""
    if parts:
        more = f" and {len(parts) - 12} more" if len(parts) > 12 else ""
        warn(f"{path}: ignored {', '.join(parts[:12])}{more}. {why}")
