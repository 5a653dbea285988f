"""Reads tables as pandas dataframes."""

from pathlib import Path

import pandas as pd

from offpolicy.store.parquet import open_table


def read_frame(path: Path, columns: list[str] | None = None) -> pd.DataFrame:
    with open_table(path) as file:
        return file.read(columns, use_threads=False).to_pandas(use_threads=False)
