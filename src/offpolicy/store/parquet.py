"""Reads and writes Parquet files, and converts between Arrow and NumPy.

Arrays cross as raw buffers, because Arrow's own converters import pandas where it is installed,
which takes longer than a small job's work.
"""

import json
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from offpolicy.common.arrays import Array, Columns
from offpolicy.common.errors import InputError

FORMAT_VERSION = 1
_VERSION_KEY, _ABOUT_KEY = b"offpolicy.format_version", b"offpolicy.about"


def _bitmap(flags: Array) -> Any:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def to_arrow(values: Array) -> Any:
    """Converts an array. NaN, None and masked values become null, and a matrix's rows lists."""
    if values.ndim > 1:
        offsets = to_arrow(np.arange(len(values) + 1, dtype=np.int32) * np.int32(values.shape[1]))
        return pa.ListArray.from_arrays(offsets, to_arrow(values.reshape(-1, *values.shape[2:])))
    if values.dtype.kind in "UO":
        texts = values.tolist()
        distinct = {text: (text or "").encode() for text in set(texts)}
        encoded = list(map(distinct.__getitem__, texts))
        has_nulls = None in distinct
        valid = _bitmap(np.array([text is not None for text in texts])) if has_nulls else None
        ends = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
        buffers = [valid, pa.py_buffer(ends), pa.py_buffer(b"".join(encoded))]
        return pa.Array.from_buffers(pa.string(), len(values), buffers)
    if np.ma.isMaskedArray(values):
        missing = np.ma.getmaskarray(values)
    else:
        missing = np.isnan(values) if values.dtype.kind == "f" else np.zeros(0, bool)
    data = np.ascontiguousarray(values)
    buffers = [
        _bitmap(~missing) if missing.any() else None,
        _bitmap(data) if data.dtype == bool else pa.py_buffer(data),
    ]
    return pa.Array.from_buffers(pa.from_numpy_dtype(data.dtype), len(data), buffers)


def to_numpy(array: Any) -> Array:
    """Converts an Arrow array to NumPy, as the inverse of `to_arrow`."""
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_list(array.type):
        return to_numpy(array.values).reshape(len(array), -1)
    if pa.types.is_string(array.type):
        return np.array(array.to_pylist(), object)

    def bits(buffer: Any) -> Array:
        unpacked = np.unpackbits(np.frombuffer(buffer, np.uint8), bitorder="little")
        return unpacked[array.offset : array.offset + len(array)].astype(bool)

    valid, data = array.buffers()
    if pa.types.is_boolean(array.type):
        values = bits(data or b"")
    else:
        kind = np.float64 if pa.types.is_floating(array.type) else np.int64
        values = np.frombuffer(data or b"", kind, len(array), 8 * array.offset)
    if not array.null_count:
        return values
    if values.dtype == float:
        return np.where(bits(valid), values, np.nan)
    return np.ma.array(values, mask=~bits(valid))


def to_columns(table: Any) -> Columns:
    return {name: to_numpy(table[name]) for name in table.column_names}


class TableWriter:
    """Writes a table a batch at a time. `about` goes in the file's metadata."""

    def __init__(self, path: Path, about: dict[str, Any] | None = None) -> None:
        path.parent.mkdir(exist_ok=True)
        self.path = path
        self.metadata = {_VERSION_KEY: str(FORMAT_VERSION), _ABOUT_KEY: json.dumps(about or {})}
        self.writer: Any = None

    def write(self, columns: Columns) -> None:
        """Appends rows. The first call decides the table's schema."""
        arrays = [to_arrow(values) for values in columns.values()]
        table = pa.Table.from_arrays(arrays, names=list(columns), metadata=self.metadata)
        if self.writer is None:
            # Errors are noise to a compressor, and trying costs more than the rest of the write.
            regular = [name for name, values in columns.items() if values.dtype != float]
            self.writer = pq.ParquetWriter(
                self.path,
                table.schema,
                use_dictionary=regular,
                compression=dict.fromkeys(regular, "snappy"),
                write_statistics=[name for name in regular if name in ("instance", "label")],
                write_page_checksum=True,
            )
        self.writer.write_table(table)

    def close(self) -> None:
        if self.writer is not None:
            self.writer.close()


def write_table(path: Path, columns: Columns, about: dict[str, Any] | None = None) -> None:
    with closing(TableWriter(path, about)) as writer:
        writer.write(columns)


def open_table(path: Path) -> Any:
    """Opens a Parquet file, or raises an InputError if this release does not know its format."""
    file = pq.ParquetFile(pa.OSFile(str(path)), page_checksum_verification=True)
    version = (file.metadata.metadata or {}).get(_VERSION_KEY)
    if version is None:
        raise InputError(f"{path}: was not written by offpolicy. Read it with pyarrow or pandas.")
    if int(version) > FORMAT_VERSION:
        raise InputError(f"{path}: has the newer format {int(version)}. Upgrade offpolicy.")
    return file


def read_columns(path: Path, names: list[str] | None = None) -> Columns:
    with open_table(path) as file:
        return to_columns(file.read(names, use_threads=False))


def read_about(path: Path) -> dict[str, Any]:
    """Returns what a table's writer put in its metadata as `about`."""
    with open_table(path) as file:
        return json.loads(file.metadata.metadata[_ABOUT_KEY])


def take(columns: Columns, rows: Any) -> Columns:
    """Returns the same rows of every column."""
    return {name: values[rows] for name, values in columns.items()}


def concatenate(parts: list[Columns]) -> Columns:
    """Joins tables that have the same columns, one below the other."""

    def joined(arrays: list[Array]) -> Array:
        masked = any(map(np.ma.isMaskedArray, arrays))
        return np.ma.concatenate(arrays) if masked else np.concatenate(arrays)

    return {name: joined([part[name] for part in parts]) for name in parts[0]}
