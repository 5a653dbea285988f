"""Reads and writes our Parquet files, with their format's version."""

import json
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from offpolicy.common.arrays import Array, Columns
from offpolicy.common.arrow import to_arrow, to_numpy
from offpolicy.common.errors import InputError

FORMAT_VERSION = 1
_VERSION_KEY, _ABOUT_KEY = b"offpolicy.format_version", b"offpolicy.about"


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
