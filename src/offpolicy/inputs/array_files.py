"""Reads NumPy and MATLAB files, which hold one array or one for each column."""

import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array, plain_array
from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import plain_name
from offpolicy.inputs.sheets import (
    Column,
    KnownColumns,
    ListColumn,
    Sheet,
    check_size,
    column_of,
    warn_ignored,
)


def from_numpy(path: Path, data: bytes, known: KnownColumns) -> Sheet | Array:
    """Returns a `.npy` or `.npz` file's table, or its one plain array."""
    loaded = np.load(io.BytesIO(data), allow_pickle=False)
    if not isinstance(loaded, np.ndarray):
        check_size(path, sum(member.file_size for member in loaded.zip.infolist()) // 8)
        if {"format", "shape", "data"} <= set(loaded.files):
            from scipy import sparse

            return plain_array(sparse.load_npz(io.BytesIO(data)))
        if len(loaded.files) > 1:
            arrays = _unflattened(_plain_arrays(path, loaded, known))
            return from_arrays(path, _as_filled(path, arrays), known)
        loaded = loaded[loaded.files[0]]
    if loaded.dtype.names:
        return from_arrays(path, {name: loaded[name] for name in loaded.dtype.names}, known)
    return loaded


def _plain_arrays(path: Path, archive: Any, known: KnownColumns) -> dict[str, Array]:
    """Returns the arrays of a `.npz` file, without any unknown ones that hold Python objects."""
    arrays, objects = {}, []
    for name in archive.files:
        try:
            arrays[name] = archive[name]
        except ValueError:
            if plain_name(name) in known.names:
                raise
            objects.append(quoted(name))
    warn_ignored(path, objects, "Python objects are never loaded.")
    return arrays


def _unflattened(arrays: dict[str, Array]) -> dict[str, Array]:
    """Undoes what training does to a Stable-Baselines3 rollout buffer.

    It turns some arrays from steps × environments into one environment's steps after another's.
    """
    starts = arrays.get("episode_starts")
    if starts is None or starts.ndim != 2 or "observations" not in arrays:
        return arrays
    steps, environments = starts.shape
    if environments == 1 or len(arrays["observations"]) != starts.size:
        return arrays
    return arrays | {
        name: values.reshape(environments, steps, -1).swapaxes(0, 1)
        for name, values in arrays.items()
        if values.shape[:1] == (starts.size,)
    }


def _as_filled(path: Path, arrays: dict[str, Array]) -> dict[str, Array]:
    """Returns the steps of a Stable-Baselines3 buffer in time order, and other arrays as they are.

    A buffer is a ring. It has been written up to `pos`, and all the way round if it is `full`.
    """
    if not {"observations", "rewards", "dones"} <= arrays.keys():
        return arrays
    size = len(arrays["rewards"])
    by_step = {name: a for name, a in arrays.items() if a.ndim > 1 and len(a) == size}
    if {"pos", "full"} <= arrays.keys():
        position = int(arrays["pos"])
        # With `optimize_memory_usage`, the oldest observation has given way to the newest.
        oldest = position + ("next_observations" not in arrays)
        order = np.r_[oldest:size, :position] if arrays["full"] else np.arange(position)
        return {name: values[order] for name, values in by_step.items()}
    is_written = np.zeros(size, bool)
    for values in by_step.values():
        is_written |= values.reshape(size, -1).any(axis=1)
    if arrays["rewards"].ndim < 2 or is_written[-1] or not is_written.any():
        return arrays
    filled = np.flatnonzero(is_written)[-1] + 1
    unused = [f"the last {size - filled:,} rows, which are all 0"]
    warn_ignored(path, unused, "Save the buffer's `pos` and `full` too, to say how full it is.")
    return arrays | {name: values[:filled] for name, values in by_step.items()}


def numpy_batches(path: Path, known: KnownColumns, numbers: int) -> Iterator[Sheet] | None:
    """Returns batches of about so many numbers, or None unless the file is an array of records."""
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    if not (mapped.dtype.names and mapped.ndim == 1):
        return None
    dtype, rows = mapped.dtype, max(1, 8 * numbers // mapped.itemsize)
    # Read, since pages that are mapped would count as the process's memory.
    batches = (
        np.fromfile(path, dtype, rows, offset=mapped.offset + first * dtype.itemsize)
        for first in range(0, len(mapped), rows)
    )
    return (from_arrays(path, {name: b[name] for name in dtype.names}, known) for b in batches)


def from_matlab(path: Path, data: bytes, known: KnownColumns) -> Sheet | Array:
    """Returns a `.mat` file's table, or its one plain array."""
    from scipy.io import matlab

    def plain(array: Any) -> Array:
        array = plain_array(array)
        if array.dtype == object:  # Each cell is an array of its own.
            cells = [cell.item() if cell.size == 1 else _as_text(cell) for cell in array.ravel()]
            return np.array(cells, object).reshape(array.shape)
        return array

    loaded = matlab.loadmat(io.BytesIO(data), variable_names=_matlab_variables(path, data))
    arrays = {name: array for name, array in loaded.items() if not name.startswith("__")}
    if len(arrays) == 1 and (only := next(iter(arrays.values()))).dtype.names:
        # One struct of columns, or an array of structs with one for each row.
        fields = {name: only[name] for name in only.dtype.names}
        arrays = {name: field.item() if only.size == 1 else field for name, field in fields.items()}
    arrays = {name: plain(array) for name, array in arrays.items()}
    return from_arrays(path, arrays, known) if len(arrays) > 1 else next(iter(arrays.values()))


def _as_text(cell: Array) -> str | None:
    return str(cell.ravel().tolist()) if cell.size else None


def _matlab_variables(path: Path, data: bytes) -> list[str]:
    """Returns the names of a file's variables, after checking that they can be read."""
    from scipy.io import matlab

    variables = matlab.whosmat(io.BytesIO(data))
    if not variables or any(kind in ("opaque", "object") for _, _, kind in variables):
        raise InputError(
            f"{path}: holds no plain arrays. A MATLAB table or string is not read: save each "
            "column as a variable, or use writetable."
        )
    check_size(path, sum(math.prod(shape) for _, shape, _ in variables))
    return [name for name, _, _ in variables]


def from_arrays(path: Path, arrays: dict[str, Array], known: KnownColumns) -> Sheet:
    """Returns a table with a column for each array.

    The known arrays must have one shape. Any other array is ignored if its shape differs.
    """
    shapes = {name: array.squeeze().shape for name, array in arrays.items()}
    used = known.used_of([*map(plain_name, arrays)])
    needed = [name for name in arrays if plain_name(name) in used]
    lists = [name for name in needed if plain_name(name) in known.lists]
    plain = [name for name in needed if name not in lists and shapes[name]]
    rows_shape = shapes[plain[0]] if plain else None
    has_rows = len(lists) == len(needed)  # Else the other columns show that there is one row.
    for name in lists:
        if rows_shape and shapes[name][: len(rows_shape)] == rows_shape:
            shapes[name] = rows_shape  # Its other axes are those of one row's numbers.
        elif plain or arrays[name].ndim > 1 or not has_rows:
            shapes[name] = tuple(size for size in arrays[name].shape[:-1] if size != 1)
    needed = [name for name in needed or arrays if shapes[name]] or list(arrays)
    shape = shapes[needed[0]]

    def column(name: str) -> Column:
        values, rows = arrays[name].ravel(), math.prod(shape)
        if name in lists and values.dtype.kind in "biuf":
            return ListColumn(values, np.full(rows, len(values) // max(rows, 1)))
        return column_of(values)

    if any(shapes[name] != shape for name in needed):
        listed = ", ".join(f"{name} {arrays[name].shape}" for name in needed[:9])
        raise InputError(
            f"{path}: its arrays differ in shape: {listed}. Save a value for each row."
        )
    others = [f"{quoted(name)} of shape {shapes[name]}" for name in arrays if shapes[name] != shape]
    warn_ignored(path, others, f"The table's columns have the shape {shape}.")
    columns = {name: column(name) for name in arrays if shapes[name] == shape}
    return Sheet.headed(path, columns, list(columns.values()), shape=shape if shape[1:] else None)


def from_matrices(path: Path, arrays: dict[str, Array]) -> Sheet:
    """Returns a table of arrays whose first axis is the row. Any other axes make a row's list."""
    columns: list[Column] = []
    for values in arrays.values():
        if values.ndim > 1 and values.dtype.kind in "biuf":
            columns.append(ListColumn.of(values))
        else:
            columns.append(column_of(values))
    return Sheet.headed(path, arrays, columns)
