"""Reads a table of users' data from CSV, Parquet or NumPy, however it was saved."""

import csv
import io
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array, Ints
from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import QUOTES, decode, plain_name, read_bytes
from offpolicy.inputs import numerals

MAX_BYTES = 512 << 20
MAX_CELLS = 200_000_000
_MISSING = {"", "na", "nan", "n/a", "#n/a", "<na>", "null", "none", "\\n", "-", "–", "—", "."}
# What pandas, R and Polars call a saved row index.
_INDEX = re.compile(r"|unnamed_\d+|index|level_0|row_nr|rownames?|row_names")
_COMMENT = re.compile(r"#( |$)")  # As np.savetxt writes one. #DIV/0! is not.
_LINES_TO_SNIFF = 60
_ROWS_AT_ONCE = 50_000


@dataclass(frozen=True)
class Column:
    """The distinct cells as text, None where missing, and which of them each row has."""

    cells: list[str | None]
    codes: Array


@dataclass(frozen=True)
class Sheet:
    path: Path
    columns: dict[str, Column]  # By plain name; by position if the file has no header.
    lines: Ints | None  # Each row's line in a text file.
    has_header: bool

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())).codes) if self.columns else 0

    def error(self, row: Any, problem: str) -> InputError:
        place = f"row {row + 1}" + (f" (line {self.lines[row]})" if self.lines is not None else "")
        return InputError(f"{self.path}, {place}: {problem}")

    def cell(self, name: str, row: Any) -> str | None:
        return self.columns[name].cells[self.columns[name].codes[row]]

    def read(self, name: str, convert: Callable[[str | None], Any]) -> Array:
        """A column with `convert` applied, whose `ValueError` is reported at the first row."""
        column, values = self.columns[name], []
        for code, cell in enumerate(column.cells):
            try:
                values.append(convert(cell))
            except ValueError as fault:
                row = np.argmax(column.codes == code)
                raise self.error(row, f"column {quoted(name)}: {fault}") from None
        return np.array(values)[column.codes]


def cell_number(cell: str | None) -> float:
    if cell is None:
        raise ValueError("the cell is empty. Fill it in.")
    if cell.lower() in ("true", "false"):
        return float(cell.lower() == "true")
    return numerals.number(cell if "." in cell else cell.replace(",", "."))


def is_number(cell: str) -> bool:
    try:
        cell_number(cell)
    except ValueError:
        return False
    return True


def read_data(path: Path, known: Collection[str]) -> Sheet | Array:
    """A table, or the plain array in a NumPy file. `known` names mark a row as the header."""
    data = read_bytes(path, MAX_BYTES)
    try:
        if data.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
            return _from_parquet(path, data)
        if data.startswith(b"\x93NUMPY") or path.suffix.lower() in (".npy", ".npz"):
            return _from_numpy(path, data)
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise InputError(f"{path}: is a workbook or an archive. Save it as CSV or Parquet.")
        return _from_text(path, decode(data), known)
    except InputError:
        raise
    except Exception as fault:  # Each format's library has its own ways to refuse a file.
        raise InputError(f"{path}: cannot be read ({fault}). Save it again.") from None


def _check_size(path: Path, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{path}: past the limit of {MAX_CELLS:,} cells. Use fewer runs or steps.")


def _clean(value: Any) -> str | None:
    text = "" if value is None else str(value).strip().strip(QUOTES).strip()
    return None if text.lower() in _MISSING else text


def _named(path: Path, names: list[str], columns: list[Column]) -> dict[str, Column]:
    """The columns under their plain names, less empty ones without a name and a row index."""
    named: dict[str, Column] = {}
    for position, (name, column) in enumerate(zip(map(plain_name, names), columns, strict=True)):
        if _is_index(name, column, leads=not named) or not (name or any(column.cells)):
            continue
        if name in named:
            raise InputError(f"{path}: two columns are called {quoted(name)}. Rename one.")
        named[name or f"column_{position + 1}"] = column
    return named


def _is_index(name: str, column: Column, leads: bool) -> bool:
    if name == "x":  # R's name for an index that it has read back, or a user's for a feature.
        return leads and column.cells == [str(row + 1) for row in range(len(column.codes))]
    return name == "index_level_0" or (leads and bool(_INDEX.fullmatch(name)))


def _from_parquet(path: Path, data: bytes) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(data))
    _check_size(path, file.metadata.num_rows * file.metadata.num_columns)
    table, columns = file.read(), []
    for chunks in table.columns:
        if pa.types.is_dictionary(chunks.type):
            chunks = chunks.cast(chunks.type.value_type)
        coded = chunks.combine_chunks().dictionary_encode(null_encoding="encode")
        cells = [_clean(value) for value in coded.dictionary.to_pylist()]
        columns.append(Column(cells, np.from_dlpack(coded.indices)))
    return Sheet(path, _named(path, table.column_names, columns), None, has_header=True)


def _from_numpy(path: Path, data: bytes) -> Sheet | Array:
    loaded = np.load(io.BytesIO(data), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        if not loaded.dtype.names:
            return loaded
        return from_arrays(path, {name: loaded[name] for name in loaded.dtype.names})
    _check_size(path, sum(member.file_size for member in loaded.zip.infolist()) // 8)
    return loaded[loaded.files[0]] if len(loaded.files) == 1 else from_arrays(path, dict(loaded))


def from_arrays(path: Path, arrays: dict[str, Array]) -> Sheet:
    if len({array.shape for array in arrays.values()}) > 1:
        raise InputError(f"{path}: its arrays differ in length. Save one value for each row.")
    columns = []
    for array in arrays.values():
        values, codes = np.unique(array.ravel(), return_inverse=True)
        columns.append(Column([_clean(value) for value in values.tolist()], codes))
    return Sheet(path, _named(path, list(arrays), columns), None, has_header=True)


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with its line."""
    lines = (match[0].strip(" \n") for match in re.finditer(r"[^\n]*\n?", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader if "".join(row).strip())


def _delimiter(text: str) -> tuple[str, int]:
    """The delimiter that splits the most lines alike, and into how many cells."""
    best = (0, ",", 1)
    for delimiter in "\t;,| ":
        sample = itertools.islice(_rows(text, delimiter), _LINES_TO_SNIFF)
        widths = Counter(len(row) for _, row in sample if len(row) > 1)
        if widths and widths.total() > 1.25 * best[0]:
            best = widths.total(), delimiter, widths.most_common(1)[0][0]
    return best[1:]


def _find_header(rows: list[list[str]], width: int, known: Collection[str]) -> tuple[int, bool]:
    """Where the table starts, under any title, and whether that row is a header."""
    filled = [[cell for cell in row if cell.strip()] for row in rows]
    for position, cells in enumerate(filled):
        if 2 * len(cells) >= width and any(plain_name(cell) in known for cell in cells):
            return position, True
    for position, cells in enumerate(filled):
        if (
            2 * len(cells) >= width
            and all(map(is_number, cells[width > 1 :]))
            and is_number(cells[-1])
        ):
            # Numbered columns, over an index that has no name or no cell.
            unnamed = not rows[position][0].strip() or len(rows[position]) == width - 1
            if unnamed and rows[-1][0].strip():
                return position, True
            above = position > 0 and len(filled[position - 1]) >= max(len(cells) - 1, 1)
            return position - above, above
    return 0, True


def _from_text(path: Path, text: str, known: Collection[str]) -> Sheet:
    delimiter, width = _delimiter(text)
    rows = _rows(text, delimiter)
    top = list(itertools.islice(rows, _LINES_TO_SNIFF))
    if not top:
        raise InputError(f"{path}: is empty. Save the data in it.")
    start, has_header = _find_header([row for _, row in top], width, known)
    names = [name for name in top[start][1] if name.strip() != "#"] if has_header else []
    if (
        has_header
        and len(names) == width - 1
        and any(row[-1].strip() for _, row in top[start + 1 :])
    ):
        names = ["", *names]  # R's write.table gives the index no name.
    width = max(width, len(names))

    coders: list[dict[str, int]] = [defaultdict(itertools.count().__next__) for _ in range(width)]
    codes: list[list[Array]] = [[np.zeros(0, np.int32)] for _ in range(width)]
    lines: list[Array] = [np.zeros(0, int)]
    body = itertools.chain(top[start + has_header :], rows)
    while batch := list(itertools.islice(body, _ROWS_AT_ONCE)):
        batch = [(line, row) for line, row in batch if not _COMMENT.match(row[0])]
        for line, row in batch:
            if len(row) != width:
                if "".join(row[width:]).strip():
                    raise InputError(
                        f"{path}, line {line}: has {len(row)} cells where other rows have "
                        f"{width}. Remove the extra ones."
                    )
                row[:] = (row + [""] * width)[:width]
        lines.append(np.array([line for line, _ in batch], int))
        for k, cells in enumerate(zip(*(row for _, row in batch), strict=True)):
            codes[k].append(np.fromiter(map(coders[k].__getitem__, cells), np.int32))
    columns = [
        Column([_clean(cell) for cell in coder], np.concatenate(parts))
        for coder, parts in zip(coders, codes, strict=True)
    ]
    if has_header:
        named = _named(path, names + [""] * (width - len(names)), columns)
    else:
        named = {f"column_{k + 1}": column for k, column in enumerate(columns) if any(column.cells)}
    return Sheet(path, named, np.concatenate(lines), has_header)
