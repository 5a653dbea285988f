"""Reads a table that a user holds in Python, as if it were a file."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.common.errors import InputError
from offpolicy.inputs.array_files import from_arrays
from offpolicy.inputs.arrow_files import arrow_table, table_batches
from offpolicy.inputs.sheets import KnownColumns, Sheet


def is_table(value: object) -> bool:
    """Says whether a value is a dataframe of pandas, Polars or Arrow, or a dict of arrays."""
    return isinstance(value, Mapping) or hasattr(value, "columns")


class Frame:
    """Holds a dataframe, or a dict with an array for each column. Messages call it `name`."""

    def __init__(self, table: Any, name: str) -> None:
        self.path = Path(name)
        if type(table).__name__ == "LazyFrame":
            raise InputError(f"{name}: is a lazy frame. Give the result of its `collect()`.")
        try:
            if isinstance(table, Mapping):
                self.table = {str(key): np.array(values) for key, values in table.items()}
            else:
                self.table = arrow_table(table)
        except (ValueError, TypeError, NotImplementedError) as fault:
            raise InputError(
                f"{name}: cannot be read ({fault}). Give each column values of one kind."
            ) from None

    def batches(self, known: KnownColumns, numbers: int) -> Iterator[Sheet]:
        """Yields the table in batches of about so many numbers. A dict is one batch."""
        if isinstance(self.table, dict):
            return iter([from_arrays(self.path, self.table, known)])
        return table_batches(self.path, self.table, numbers)
