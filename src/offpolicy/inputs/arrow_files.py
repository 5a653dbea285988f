"""Reads Parquet, Feather, dataframes, and delimited text with no irregular line, by Arrow."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array, Floats
from offpolicy.common.text import plain_name
from offpolicy.inputs.sheets import (
    Column,
    ListColumn,
    NumberColumn,
    Sheet,
    check_size,
    column_of,
)


def from_parquet(path: Path, data: bytes) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(data))
    check_size(path, file.metadata.num_rows * file.metadata.num_columns)
    return from_arrow(path, file.read())


def from_feather(path: Path, data: bytes) -> Sheet:
    import pyarrow as pa

    tables, cells = [], 0
    for table in _feather_tables(pa.BufferReader(data)):
        tables.append(table)
        cells += math.prod(table.shape)
        check_size(path, cells)
    return from_arrow(path, pa.concat_tables(tables))


def _feather_tables(source: Any) -> Iterator[Any]:
    """Yields the batches of Arrow's file format, of its stream format, or of Feather version 1."""
    import pyarrow as pa
    from pyarrow import feather

    start = source.read(6)
    source.seek(0)
    if start.startswith(b"FEA1"):
        with warnings.catch_warnings(action="ignore"):  # Arrow has deprecated the format.
            table = feather.read_table(source)
        yield table
        return
    if start == b"ARROW1":
        file = pa.ipc.open_file(source)
        batches = map(file.get_batch, range(file.num_record_batches))
    else:
        batches = file = pa.ipc.open_stream(source)
    yield file.schema.empty_table()
    for batch in batches:
        yield pa.Table.from_batches([batch])


def parquet_batches(path: Path, numbers: int) -> Iterator[Sheet]:
    """Yields a Parquet file in batches of about so many numbers."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    with pq.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
        if not file.metadata.num_rows:
            yield from_arrow(path, file.read())
            return
        group = file.metadata.row_group(0)
        held = sum(group.column(k).num_values for k in range(group.num_columns))
        rows = max(1, numbers * max(1, group.num_rows) // max(1, held))
        for batch in file.iter_batches(rows, use_threads=False):
            yield from_arrow(path, pa.Table.from_batches([batch]))


def feather_batches(path: Path, numbers: int) -> Iterator[Sheet]:
    """Yields a Feather file in batches of about so many numbers at most."""
    import pyarrow as pa

    with pa.OSFile(str(path)) as source:
        for table in _feather_tables(source):
            yield from table_batches(path, table, numbers)


def table_batches(path: Path, table: Any, numbers: int) -> Iterator[Sheet]:
    """Yields an Arrow table in batches of about so many numbers."""
    rows = max(1, 8 * numbers * table.num_rows // max(1, table.nbytes))
    for first in range(0, table.num_rows, rows):
        yield from_arrow(path, table.slice(first, rows))


def arrow_table(frame: Any) -> Any:
    """Returns a dataframe of pandas, Polars or Arrow as an Arrow table."""
    import pyarrow as pa

    if hasattr(frame, "iloc"):
        return pa.Table.from_pandas(frame.rename(columns=str), nthreads=1)
    return frame.to_arrow() if hasattr(frame, "to_arrow") else pa.table(frame)


def from_arrow(path: Path, table: Any) -> Sheet:
    """Returns an Arrow table as a sheet, with any index that pandas saved beside it."""
    while any(str(kind).startswith("struct") for kind in table.schema.types):
        table = table.flatten()  # The field `b` of `a` becomes the column `a.b`.
    names, columns = table.column_names, [arrow_column(chunks) for chunks in table.columns]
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


class ArrowColumn(Column):
    """Holds an Arrow column that is not plain numbers. It is converted only if it is read."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    @cached_property
    def coded(self) -> tuple[list[str], Array]:  # type: ignore[override]
        import pyarrow as pa

        if not pa.types.is_string(self.array.type):
            return column_of(self.array.to_pylist()).coded
        coded = self.array.dictionary_encode(null_encoding="encode")
        return [cell or "" for cell in coded.dictionary.to_pylist()], np.from_dlpack(coded.indices)

    def numbers(self) -> Floats | None:
        import pyarrow as pa

        if pa.types.is_string(self.array.type) and not self.array.null_count:
            with suppress(pa.ArrowInvalid):  # This is far quicker than Python's `float`.
                return NumberColumn(np.from_dlpack(self.array.cast(pa.float64()))).numbers()
        return super().numbers()


def arrow_column(chunks: Any) -> Column:
    """Converts an Arrow column. It uses DLPack, as Arrow's converters import pandas."""
    import pyarrow as pa

    array = _plain(chunks.combine_chunks())
    if _is_numeric(array):
        return NumberColumn(np.from_dlpack(array))
    if pa.types.is_boolean(array.type) and not array.null_count:
        return NumberColumn(np.from_dlpack(array.cast(pa.uint8())).view(bool))
    members, lengths = array, np.ones(len(array), np.int64)
    while hasattr(members, "value_lengths"):  # A matrix in each cell is read row by row.
        counts = members.value_lengths()
        counts = (
            [n or 0 for n in counts.to_pylist()] if counts.null_count else np.from_dlpack(counts)
        )
        totals = np.append(0, np.cumsum(counts, dtype=np.int64))
        lengths = np.diff(totals[np.append(0, np.cumsum(lengths))])
        members = _plain(members.flatten())
    if _is_numeric(members):
        return ListColumn(np.from_dlpack(members), lengths)
    return ArrowColumn(array)


def _plain(array: Any) -> Any:
    """Returns an array in the simplest type that holds its values. A time becomes a number."""
    import pyarrow as pa

    if isinstance(array, pa.ExtensionArray):
        return _plain(array.storage)
    if pa.types.is_dictionary(array.type):
        return _plain(_without_views(array.dictionary).take(array.indices))
    if pa.types.is_large_string(array.type):
        return array.cast(pa.string())
    if pa.types.is_temporal(array.type) and array.type.bit_width in (32, 64):
        return array.view(pa.int32() if array.type.bit_width == 32 else pa.int64())
    return array


def _without_views(array: Any) -> Any:
    """Returns Polars's kind of text as the usual kind, on which Arrow can do more."""
    import pyarrow as pa

    return pa.array(array.to_pylist(), pa.string()) if str(array.type) == "string_view" else array


def _is_numeric(array: Any) -> bool:
    import pyarrow as pa

    is_number = pa.types.is_integer(array.type) or pa.types.is_floating(array.type)
    return is_number and not array.null_count


def regular_columns(text: str, delimiter: str, width: int) -> list[Column] | None:
    """Returns the columns, or None if a line has quotes, a comment or not `width` cells."""
    import pyarrow as pa
    from pyarrow import csv

    has_blank_row = re.search(rf"\n[{re.escape(delimiter)} \t]*\n", f"\n{text}\n")
    if has_blank_row or delimiter == " " or '"' in text or "#" in text:
        return None
    names = [str(position) for position in range(width)]
    try:
        table = csv.read_csv(
            pa.BufferReader(text.encode()),
            csv.ReadOptions(column_names=names, use_threads=False),
            csv.ParseOptions(delimiter=delimiter),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return [arrow_column(chunks) for chunks in table.columns]
