"""Reads a data file of any known format. Each format's library is imported when it is needed."""

import gzip
import io
import itertools
import json
import math
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array
from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import decode, plain_name, read_bytes
from offpolicy.inputs.layout import LINES_TO_SNIFF, Row, from_rows, from_text
from offpolicy.inputs.sheets import Column, NumberColumn, Sheet, check_size, column_of, warn_ignored

MAX_BYTES = 512 << 20
_CURE = "Save it as CSV or Parquet."
# A file's first bytes say what it is. Where they do not, its suffix does.
_MARKS = {
    b"PAR1": "Parquet",
    b"ARROW1": "Feather",
    b"FEA1": "Feather",
    b"\x93NUMPY": "NumPy",
    b"MATLAB 5": "MATLAB",
    b"\x1f\x8b": "gzip",
    b"MATLAB 7.3": "MATLAB 7.3 (HDF5; `save -v7` writes a kind that is read)",
    b"\x89HDF": "HDF5",
    b"SQLite format": "SQLite",
    b"\xd0\xcf\x11\xe0": "Excel 97–2003",
    b"BZh9": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "Zstandard",
    b"%PDF": "PDF",
    **{bytes([0x80, protocol]): "pickle" for protocol in range(2, 6)},
}
_SUFFIXES = {
    **dict.fromkeys(
        ("", ".csv", ".tsv", ".psv", ".tab", ".txt", ".dat", ".data", ".log", ".out"), "CSV"
    ),
    **dict.fromkeys((".jsonl", ".ndjson"), "JSON Lines"),
    **dict.fromkeys((".feather", ".arrow", ".ipc"), "Feather"),
    **dict.fromkeys((".npy", ".npz"), "NumPy"),
    **dict.fromkeys((".pkl", ".pickle", ".joblib", ".pt", ".pth"), "pickle"),
    **dict.fromkeys((".rds", ".rda", ".rdata"), "R data"),
    ".parquet": "Parquet",
    ".xlsx": "Excel",
    ".mat": "MATLAB",
    ".json": "JSON",
}


def read_data(path: Path, known: Collection[str]) -> Sheet | Array:
    """A table, or a file's one plain array. `known` names mark a row as the header."""
    data = read_bytes(path, MAX_BYTES)
    try:
        name = path
        if _format(name, data) == "gzip":
            with gzip.open(io.BytesIO(data)) as packed:
                name, data = path.with_name(path.stem), packed.read(MAX_BYTES + 1)
            _check_unpacked(path, len(data))
        return _read(_format(name, data), path, data, known)
    except InputError:
        raise
    except Exception as fault:  # Each format's library has its own ways to refuse a file.
        raise InputError(f"{path}: cannot be read ({fault}). {_CURE}") from None


def _format(path: Path, data: bytes) -> str:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    by_suffix = _SUFFIXES.get(path.suffix.lower(), path.suffix)
    if by_suffix == "CSV" and data.startswith(b"PK\x03\x04"):
        return "zip"
    if by_suffix in ("CSV", "JSON") and decode(data[:400]).lstrip().startswith('{"'):
        return "JSON Lines" if b"\n" in data.strip() else "JSON"
    return by_suffix


def _read(format_name: str, path: Path, data: bytes, known: Collection[str]) -> Sheet | Array:
    match format_name:
        case "CSV":
            return from_text(path, decode(data), known)
        case "JSON Lines":
            return _from_json_lines(path, decode(data))
        case "Excel":
            return _from_workbook(path, data, known)
        case "Parquet":
            return _from_parquet(path, data)
        case "Feather":
            return _from_feather(path, data)
        case "NumPy":
            return _from_numpy(path, data, known)
        case "MATLAB":
            return _from_matlab(path, data, known)
    why = ", because loading one can run any code" if format_name == "pickle" else ""
    raise InputError(f"{path}: {format_name} files are not read{why}. {_CURE}")


def _check_unpacked(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path}: unpacks to more than the limit of {MAX_BYTES >> 20} MB. Save it as Parquet."
        )


def _from_json_lines(path: Path, text: str) -> Sheet:
    # Arrow's reader would refuse a column of mixed kinds, such as states and "end".
    records, lines = [], []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
        except ValueError:
            record = None
        if not isinstance(record, dict):
            raise InputError(f"{path}, line {number}: is not a JSON object. Write one to a line.")
        records.append(record)
        lines.append(number)
    names = dict.fromkeys(itertools.chain.from_iterable(records))
    check_size(path, len(names) * len(records))
    columns = [column_of([record.get(name) for record in records]) for name in names]
    return Sheet.headed(path, names, columns, lines=np.array(lines))


def _from_workbook(path: Path, data: bytes, known: Collection[str]) -> Sheet:
    import openpyxl

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # Some programs state a wrong size.
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if "".join(cells := ["" if value is None else str(value) for value in values]).strip():
                yield line, cells

    def has_header(top: list[Row]) -> bool:
        return any(plain_name(cell) in known for _, cells in top for cell in cells)

    _check_unpacked(path, sum(m.file_size for m in zipfile.ZipFile(io.BytesIO(data)).infolist()))
    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
        tops = {s.title: list(itertools.islice(rows(s), LINES_TO_SNIFF)) for s in book.worksheets}
        filled = [title for title, top in tops.items() if top]
        chosen = [title for title in filled if has_header(tops[title])] or filled
        if len(chosen) != 1:
            found = f"the sheets {', '.join(map(quoted, chosen))}" if chosen else "no sheet"
            raise InputError(f"{path}: has data on {found}. Save the table on one sheet.")
        (title,) = chosen
        others = [f"the sheet {quoted(other)}" for other in filled if other != title]
        warn_ignored(path, others, f"The table is on {quoted(title)}.")
        # A workbook leaves out a row's last empty cells, and its table may start anywhere.
        used = [k for _, cells in tops[title] for k, cell in enumerate(cells) if cell.strip()]
        margin, width = min(used), max(used) + 1

        def aligned(line: int, cells: list[str]) -> Row:
            if "".join(cells[:margin]).strip():
                raise InputError(f"{path}, line {line}: has a cell left of the table. Remove it.")
            return line, (cells + [""] * (width - len(cells)))[margin:]

        return from_rows(path, itertools.starmap(aligned, rows(book[title])), width - margin, known)


def _from_parquet(path: Path, data: bytes) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(data))
    check_size(path, file.metadata.num_rows * file.metadata.num_columns)
    return _from_arrow(path, file.read())


def _from_feather(path: Path, data: bytes) -> Sheet:
    import pyarrow as pa

    file, batches, cells = pa.ipc.open_file(pa.BufferReader(data)), [], 0
    for number in range(file.num_record_batches):
        batches.append(file.get_batch(number))
        cells += math.prod(batches[-1].shape)
        check_size(path, cells)
    return _from_arrow(path, pa.Table.from_batches(batches, file.schema))


def _from_arrow(path: Path, table: Any) -> Sheet:
    names, columns = table.column_names, [_arrow_column(chunks) for chunks in table.columns]
    # pandas keeps an evenly spaced index out of the columns.
    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict):
            values = range(index["start"], index["stop"], index["step"])
            name = "" if index["name"] in (None, *names) else str(index["name"])
            if len(values) == table.num_rows:
                column = NumberColumn(np.arange(values.start, values.stop, values.step))
                is_known = plain_name(name) == "state"
                names, columns = [name if is_known else "", *names], [column, *columns]
    return Sheet.headed(path, names, columns)


def _arrow_column(chunks: Any) -> Column:
    """Arrays cross by DLPack, because Arrow's own converters import pandas."""
    import pyarrow as pa

    if pa.types.is_dictionary(chunks.type):
        chunks = chunks.cast(chunks.type.value_type)
    array = chunks.combine_chunks()
    is_numeric = pa.types.is_integer(array.type) or pa.types.is_floating(array.type)
    if is_numeric and not array.null_count:
        return NumberColumn(np.from_dlpack(array))
    if pa.types.is_nested(array.type) or pa.types.is_null(array.type):
        return column_of(array.to_pylist())
    coded = array.dictionary_encode(null_encoding="encode")
    cells = ["" if value is None else str(value) for value in coded.dictionary.to_pylist()]
    return Column(cells, np.from_dlpack(coded.indices))


def _from_numpy(path: Path, data: bytes, known: Collection[str]) -> Sheet | Array:
    loaded = np.load(io.BytesIO(data), allow_pickle=False)
    if not isinstance(loaded, np.ndarray):
        check_size(path, sum(member.file_size for member in loaded.zip.infolist()) // 8)
        if len(loaded.files) > 1:
            return from_arrays(path, dict(loaded), known)
        loaded = loaded[loaded.files[0]]
    if loaded.dtype.names:
        return from_arrays(path, {name: loaded[name] for name in loaded.dtype.names}, known)
    return loaded


def _from_matlab(path: Path, data: bytes, known: Collection[str]) -> Sheet | Array:
    from scipy.io import matlab

    def plain(array: Any) -> Array:
        if hasattr(array, "toarray"):  # A sparse matrix.
            return array.toarray()
        if array.dtype == object:  # Each cell is an array of its own.
            cells = [cell.item() if cell.size else None for cell in array.ravel()]
            return np.array(cells, object).reshape(array.shape)
        return array

    loaded = matlab.loadmat(io.BytesIO(data), variable_names=_matlab_variables(path, data))
    arrays = {name: array for name, array in loaded.items() if not name.startswith("__")}
    if len(arrays) == 1 and (only := next(iter(arrays.values()))).dtype.names:
        # One struct of columns, or an array of structs with one for each row.
        fields = {name: only[name] for name in only.dtype.names}
        arrays = {name: field.item() if only.size == 1 else field for name, field in fields.items()}
    arrays = {name: plain(array) for name, array in arrays.items()}
    return from_arrays(path, arrays, known) if len(arrays) > 1 else next(iter(arrays.values()))


def _matlab_variables(path: Path, data: bytes) -> list[str]:
    from scipy.io import matlab

    variables = matlab.whosmat(io.BytesIO(data))
    if not variables or any(kind in ("opaque", "object") for _, _, kind in variables):
        raise InputError(
            f"{path}: holds no plain arrays. A MATLAB table or string is not read: save each "
            "column as a variable, or use writetable."
        )
    check_size(path, sum(math.prod(shape) for _, shape, _ in variables))
    return [name for name, _, _ in variables]


def from_arrays(path: Path, arrays: dict[str, Array], known: Collection[str]) -> Sheet:
    """A column from each array. The `known` ones set the shape, and others must have it too."""
    shapes = {name: array.squeeze().shape for name, array in arrays.items()}
    needed = [name for name in arrays if plain_name(name) in known]
    needed = [name for name in needed or arrays if shapes[name]] or list(arrays)
    shape = shapes[needed[0]]
    if any(shapes[name] != shape for name in needed):
        listed = ", ".join(f"{name} {arrays[name].shape}" for name in needed[:9])
        raise InputError(
            f"{path}: its arrays differ in shape: {listed}. Save a value for each row."
        )
    others = [f"{quoted(name)} of shape {shapes[name]}" for name in arrays if shapes[name] != shape]
    warn_ignored(path, others, f"The table's columns have the shape {shape}.")
    columns = {name: column_of(arrays[name].ravel()) for name in arrays if shapes[name] == shape}
    return Sheet.headed(path, columns, list(columns.values()), shape=shape if shape[1:] else None)
