"""Reads an HDF5 file that has an array for each column, as D4RL's do."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import plain_name
from offpolicy.inputs.array_files import from_arrays, from_matrices
from offpolicy.inputs.sheets import KnownColumns, Sheet, check_size, warn_ignored


def datasets_in(group: Any) -> dict[str, Any]:
    """Returns the arrays below a group by their paths, unread. It follows no link to a file."""
    import h5py

    found = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not item.is_virtual and not item.external:
            found[name] = item

    group.visititems(note)
    return found


def hdf5_batches(path: Path, known: KnownColumns, numbers: int | None) -> Iterator[Sheet]:
    """Yields the known arrays in batches of about so many numbers, or else whole."""
    import h5py

    with h5py.File(path, "r") as file:
        datasets = datasets_in(file)
        used = known.used_of([*map(plain_name, datasets)])
        columns = {name: data for name, data in datasets.items() if plain_name(name) in used}
        if not columns or not all(data.ndim for data in columns.values()):
            names = ", ".join(list(datasets)[:12])
            raise InputError(
                f"{path}: has no table. It has: {names}. Save an array for each column."
            )
        others = [quoted(name) for name in datasets if name not in columns]
        warn_ignored(path, others, f"The arrays that are read: {', '.join(columns)}.")
        size = sum(data.size for data in columns.values())
        (rows, *other_lengths) = {len(data) for data in columns.values()}
        # Arrays of runs × steps cannot be cut along their first axis, which may be either.
        is_flat = any(math.prod(data.shape[1:]) == 1 for data in columns.values())
        if numbers is None or other_lengths or not is_flat:
            check_size(path, size)
            yield from_arrays(path, {name: data[()] for name, data in columns.items()}, known)
            return
        count = max(2, numbers * rows // max(size, 1))
        for first in range(0, rows, count):
            arrays = {name: data[first : first + count] for name, data in columns.items()}
            yield from_matrices(path, arrays)
