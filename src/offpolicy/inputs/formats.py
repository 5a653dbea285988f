"""Reads a data file of any known format. Each format's library is imported when it is needed."""

import gzip
import io
import itertools
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Array
from offpolicy.common.errors import InputError
from offpolicy.common.text import decode, read_bytes
from offpolicy.inputs.array_files import from_matlab, from_numpy, numpy_batches
from offpolicy.inputs.arrow_files import (
    feather_batches,
    from_feather,
    from_parquet,
    parquet_batches,
)
from offpolicy.inputs.dataframes import Frame
from offpolicy.inputs.hdf5_files import hdf5_batches
from offpolicy.inputs.headers import from_text, text_batches
from offpolicy.inputs.minari_folders import MINARI_FILE, minari_batches, minari_data
from offpolicy.inputs.part_folders import part_batches
from offpolicy.inputs.sheets import (
    MAX_BYTES,
    KnownColumns,
    Sheet,
    check_size,
    check_unpacked,
    column_of,
)
from offpolicy.inputs.workbooks import from_workbook

_BATCH_NUMBERS = 1 << 21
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
    **dict.fromkeys((".feather", ".arrow", ".arrows", ".ipc"), "Feather"),
    **dict.fromkeys((".npy", ".npz"), "NumPy"),
    **dict.fromkeys((".pkl", ".pickle", ".joblib", ".pt", ".pth"), "pickle"),
    **dict.fromkeys((".rds", ".rda", ".rdata"), "R data"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), "HDF5"),
    ".parquet": "Parquet",
    ".xlsx": "Excel",
    ".mat": "MATLAB",
    ".json": "JSON",
}


def read_data(path: Path, known: KnownColumns) -> Sheet | Array:
    """Returns a file's table, or its one plain array."""
    data = read_bytes(path, MAX_BYTES)
    with _refusing(path):
        name = path
        if _format(name, data) == "gzip":
            with gzip.open(io.BytesIO(data)) as packed:
                name, data = path.with_name(path.stem), packed.read(MAX_BYTES + 1)
            check_unpacked(path, len(data))
        return _read(_format(name, data), path, data, known)


def read_batches(source: Path | Frame, known: KnownColumns) -> Iterator[Sheet]:
    """Yields the table of a file, a folder or a dataframe in batches, so it may be of any size.

    The formats that have no reader of batches are read whole, up to the limit of `read_data`.
    """
    path = source.path if isinstance(source, Frame) else source
    before = 0
    with _refusing(path):
        for sheet in _batches(source, known):
            if len(sheet):
                yield replace(sheet, rows_before=before)
            before += len(sheet)
    if not before:
        raise InputError(f"{path}: has no rows. Save the data in it.")


def _batches(source: Path | Frame, known: KnownColumns) -> Iterator[Sheet]:
    """Hands a source to its reader of batches, or reads it whole."""
    if isinstance(source, Frame):
        return source.batches(known, _BATCH_NUMBERS)
    if source.is_dir():
        if data := minari_data(source):
            return minari_batches(data, known, _BATCH_NUMBERS)
        return part_batches(source, lambda part: _batches(part, known))
    with source.open("rb") as file:
        start = file.read(400)
    match _format(source, start):
        case "Parquet":
            return parquet_batches(source, _BATCH_NUMBERS)
        case "Feather":
            return feather_batches(source, _BATCH_NUMBERS)
        case "HDF5" if source.name == MINARI_FILE:
            return minari_batches(source.parent, known, _BATCH_NUMBERS)
        case "HDF5":
            return hdf5_batches(source, known, _BATCH_NUMBERS)
        case "CSV" if b"\0" not in start:  # UTF-16 has those, and cannot be cut at any line feed.
            return text_batches(source, known.names, 8 * _BATCH_NUMBERS)
    if start.startswith(b"\x93NUMPY") and (batches := numpy_batches(source, known, _BATCH_NUMBERS)):
        return batches
    if not isinstance(sheet := read_data(source, known), Sheet):
        raise InputError(f"{source}: is a bare array. Save a table with named columns.")
    return iter([sheet])


@contextmanager
def _refusing(path: Path) -> Iterator[None]:
    """Turns any error that a format's library raises into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as fault:  # Each format's library has its own ways to refuse a file.
        raise InputError(f"{path}: cannot be read ({fault}). {_CURE}") from None


def _format(path: Path, data: bytes) -> str:
    """Returns the name of a file's format, from its first bytes or else from its suffix."""
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    by_suffix = _SUFFIXES.get(path.suffix.lower(), path.suffix)
    if by_suffix == "CSV" and data.startswith(b"PK\x03\x04"):
        return "zip"
    if by_suffix in ("CSV", "JSON") and decode(data[:400]).lstrip().startswith('{"'):
        return "JSON Lines" if b"\n" in data.strip() else "JSON"
    return by_suffix


def _read(format_name: str, path: Path, data: bytes, known: KnownColumns) -> Sheet | Array:
    """Hands a file to its format's reader, or refuses the format by name."""
    match format_name:
        case "CSV":
            return from_text(path, decode(data), known.names)
        case "JSON Lines":
            return _from_json_lines(path, decode(data))
        case "Excel":
            return from_workbook(path, data, known.names)
        case "Parquet":
            return from_parquet(path, data)
        case "Feather":
            return from_feather(path, data)
        case "NumPy":
            return from_numpy(path, data, known)
        case "HDF5":
            (sheet,) = hdf5_batches(path, known, None)
            return sheet
        case "MATLAB":
            return from_matlab(path, data, known)
    why = ", because loading one can run any code" if format_name == "pickle" else ""
    raise InputError(f"{path}: {format_name} files are not read{why}. {_CURE}")


def _from_json_lines(path: Path, text: str) -> Sheet:
    """Returns the table in text that has one JSON object on each line."""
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
    if not records:
        raise InputError(f"{path}: is empty. Save the data in it.")
    names = dict.fromkeys(itertools.chain.from_iterable(records))
    check_size(path, len(names) * len(records))
    columns = [column_of([record.get(name) for record in records]) for name in names]
    return Sheet.headed(path, names, columns, lines=np.array(lines))
