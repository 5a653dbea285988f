"""Reads a folder of parts as one table, as Spark, Dask, Polars and Ray write it."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import plain_name
from offpolicy.inputs.sheets import Column, Sheet, warn_ignored

# If a folder has several kinds of file, its parts are of the first of these.
_KINDS = ((".parquet", ".pq", ".parq"), (".arrow", ".feather", ".ipc"), (".csv", ".tsv"))


def part_batches(folder: Path, read: Callable[[Path], Iterator[Sheet]]) -> Iterator[Sheet]:
    """Yields the batches of each part in turn. A folder `run=3` gives its rows that column."""
    names: set[str] | None = None
    for part in _parts(folder):
        for sheet in read(part):
            if not len(sheet):
                continue
            pairs = (name.partition("=") for name in part.relative_to(folder).parts[:-1])
            constants = {
                plain_name(key): Column([unquote(value)], np.zeros(len(sheet), np.int32))
                for key, sign, value in pairs
                if sign
            }
            columns = constants | sheet.columns
            names = names or set(columns)
            if differing := names ^ set(columns):
                raise InputError(
                    f"{part}: differs from the first part in the column {quoted(min(differing))}. "
                    "Give all parts the same columns."
                )
            yield replace(sheet, path=folder, columns=columns, lines=None)


def _parts(folder: Path) -> list[Path]:
    """Returns the parts in the order of their names, in which 2 comes before 10."""
    files = [
        file
        for file in sorted(folder.rglob("*"), key=_by_number)
        # Writers keep their own notes under such names.
        if file.is_file() and not any(name[0] in "._" for name in file.relative_to(folder).parts)
    ]
    for suffixes in _KINDS:
        if parts := [file for file in files if file.suffix.lower() in suffixes]:
            others = [quoted(file.name) for file in files if file.suffix.lower() not in suffixes]
            warn_ignored(folder, others, f"The parts are its {parts[0].suffix} files.")
            return parts
    raise InputError(
        f"{folder}: is a folder with no Parquet, Arrow or CSV parts, and no Minari data set. "
        "Name the data's own folder or file."
    )


def _by_number(file: Path) -> list[str | int]:
    """Returns a key that sorts the numbers in a path by their values."""
    pieces = re.split(r"([0-9]+)", file.as_posix())
    return [int(piece) if position % 2 else piece for position, piece in enumerate(pieces)]
