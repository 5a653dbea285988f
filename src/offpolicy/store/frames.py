"""Reads and writes tables as pandas dataframes."""

from pathlib import Path

import pandas as pd
import pyarrow as pa

from offpolicy.store.parquet import open_table, to_columns, write_table


def read_frame(path: Path, columns: list[str] | None = None) -> pd.DataFrame:
    with open_table(path) as file:
        return file.read(columns, use_threads=False).to_pandas(use_threads=False)


def write_frame(path: Path, frame: pd.DataFrame) -> None:
    """Writes a dataframe as one of our tables, without its index."""
    table = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)
    # Our tables have plain strings, whichever kind this version of pandas holds.
    fields = [
        (f.name, pa.string() if f.type == pa.large_string() else f.type) for f in table.schema
    ]
    write_table(path, to_columns(table.cast(pa.schema(fields))))
