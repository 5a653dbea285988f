"""Reads Parquet, Feather, and delimited text with no irregular line, through Arrow."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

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
    return _from_arrow(path, file.read())


def from_feather(path: Path, data: bytes) -> Sheet:
    import pyarrow as pa

    file, batches, cells = pa.ipc.open_file(pa.BufferReader(data)), [], 0
    for number in range(file.num_record_batches):
        batches.append(file.get_batch(number))
        cells += math.prod(batches[-1].shape)
        check_size(path, cells)
    return _from_arrow(path, pa.Table.from_batches(batches, file.schema))


def parquet_batches(path: Path, numbers: int) -> Iterator[Sheet]:
    """Yields a Parquet file in batches of about so many numbers."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    with pq.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
        if not file.metadata.num_rows:
            yield _from_arrow(path, file.read())
            return
        group = file.metadata.row_group(0)
        held = sum(group.column(k).num_values for k in range(group.num_columns))
        rows = max(1, numbers * max(1, group.num_rows) // max(1, held))
        for batch in file.iter_batches(rows, use_threads=False):
            yield _from_arrow(path, pa.Table.from_batches([batch]))


def feather_batches(path: Path) -> Iterator[Sheet]:
    """Yields a Feather file in the batches in which it was saved."""
    import pyarrow as pa

    with pa.OSFile(str(path)) as source:
        file = pa.ipc.open_file(source)
        for number in range(file.num_record_batches):
            yield _from_arrow(path, pa.Table.from_batches([file.get_batch(number)]))


def _from_arrow(path: Path, table: Any) -> Sheet:
    """Returns an Arrow table as a sheet, with any index that pandas saved beside it."""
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


def arrow_column(chunks: Any) -> Column:
    """Converts an Arrow column. It uses DLPack, as Arrow's converters import pandas."""
    import pyarrow as pa

    if pa.types.is_dictionary(chunks.type):
        chunks = chunks.cast(chunks.type.value_type)
    array = chunks.combine_chunks()
    if _is_numeric(array):
        return NumberColumn(np.from_dlpack(array))
    if hasattr(array, "value_lengths") and _is_numeric(members := array.flatten()):
        counts = array.value_lengths()
        lengths = (
            [n or 0 for n in counts.to_pylist()] if array.null_count else np.from_dlpack(counts)
        )
        return ListColumn(np.from_dlpack(members), np.asarray(lengths, np.int64))
    if pa.types.is_nested(array.type) or pa.types.is_null(array.type):
        return column_of(array.to_pylist())
    coded = array.dictionary_encode(null_encoding="encode")
    cells = ["" if value is None else str(value) for value in coded.dictionary.to_pylist()]
    return Column(cells, np.from_dlpack(coded.indices))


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
