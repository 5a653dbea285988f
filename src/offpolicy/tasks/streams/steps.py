"""Holds a stream's steps as an array of records, in memory and in a `.npy` file.

Features are rows of floats, or rows of the indices of the active ones, filled up with NONE.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats

NONE = -1
MAX_SIZE = 2**21
MAX_ACTIVE = 256
# Up to this many features, a matrix with a column for each may be made.
WIDEST_DENSE = 2048
CHUNK_BYTES = 8 << 20


def step_type(size: int, active: int) -> np.dtype[Any]:
    """Returns the record type of a step. `active` is 0 for dense features."""
    numbers = [(name, "<f8") for name in ("reward", "gamma", "pi", "b")]
    name, kind, width = ("active", "<i4", active) if active else ("x", "<f8", size)
    features = [(name, kind, (width,)), (f"{name}_next", kind, (width,))]
    return np.dtype([*numbers, ("run", "<i4"), ("truncated", "<i4"), *features])


def feature_fields(dtype: np.dtype[Any]) -> tuple[str, str]:
    """Returns the names of the fields that hold a step's features and its next features."""
    return ("active", "active_next") if "active" in (dtype.names or ()) else ("x", "x_next")


def are_listed(features: Array) -> bool:
    """Says whether features are indices of the active ones, and not dense."""
    return features.dtype.kind == "i"


def no_features(features: Array) -> int:
    """Returns the value that fills a row which stands for x = 0."""
    return NONE if are_listed(features) else 0


def same_features(x: Array, y: Array) -> Bools:
    """Marks the rows in which the features agree. Floats may have been rounded twice."""
    agree: Array = x == y if are_listed(x) else np.isclose(x, y)
    return np.asarray(agree.all(axis=1))


def before_the_first(dtype: np.dtype[Any], count: int) -> Array:
    """Returns the steps that a rule sees when it looks back past the start of a run."""
    steps = np.zeros(count, dtype)
    steps["pi"] = steps["b"] = 1
    for name in feature_fields(dtype):
        steps[name] = no_features(steps[name])
    return steps


def ends_episode(steps: Array) -> Bools:
    """Marks the steps after which traces restart, at an end or at a cut."""
    return (steps["gamma"] == 0) | (steps["truncated"] != 0)


def likelier_range(steps: Array) -> tuple[float, float]:
    """Returns the lowest and highest max(π, b), from which ABTD's constants come."""
    likelier = np.maximum(steps["pi"], steps["b"])
    return float(likelier.min()), float(likelier.max())


def dense(features: Array, size: int) -> Floats:
    """Returns features as rows of `size` floats, however they are stored."""
    if not are_listed(features):
        return np.ascontiguousarray(features)
    rows = np.zeros((len(features), size + 1))  # NONE points at the extra column.
    np.put_along_axis(rows, features, 1, axis=1)
    return rows[:, :-1]


def left_packed(values: Array, lengths: Array, width: int) -> Array:
    """Returns lists of indices, which are given end to end, as rows filled up with NONE."""
    rows = np.full((len(lengths), width), NONE, np.int32)
    rows[np.arange(width) < lengths[:, None]] = values
    return rows


def widened(features: Array, active: int) -> Array:
    """Returns lists filled up with NONE to a length of `active`. Dense rows stay as they are."""
    if features.shape[1] >= active:
        return features
    return np.pad(features, ((0, 0), (0, active - features.shape[1])), constant_values=NONE)


def chunk_rows(dtype: np.dtype[Any]) -> int:
    """Returns how many steps of this type make a chunk."""
    return max(1, CHUNK_BYTES // dtype.itemsize)


def is_steps_file(file: Path) -> bool:
    """Says whether a file holds records of exactly the type that a result folder's steps have."""
    try:
        dtype = np.lib.format.open_memmap(file, "r").dtype
        width = dtype[feature_fields(dtype)[0]].shape[0]
    except (OSError, ValueError, KeyError, IndexError):
        return False
    return dtype in (step_type(width, active=0), step_type(width, active=width))


def read_steps(file: Path, start: int, stop: int) -> Iterator[Array]:
    """Yields a file's steps in chunks. Mapping them would count as the process's memory."""
    mapped = np.load(file, mmap_mode="r")
    for first in range(start, stop, rows := chunk_rows(mapped.dtype)):
        offset = mapped.offset + first * mapped.itemsize
        yield np.fromfile(file, mapped.dtype, min(rows, stop - first), offset=offset)


def create_steps(file: Path, dtype: np.dtype[Any], count: int) -> None:
    """Creates a file with room for `count` steps."""
    np.lib.format.open_memmap(file, "w+", dtype, (count,))


class StepWriter:
    """Writes steps at any position in an open file."""

    def __init__(self, stream: BinaryIO, offset: int) -> None:
        self.stream, self.offset = stream, offset

    def write(self, position: int, steps: Array) -> None:
        self.stream.seek(self.offset + position * steps.itemsize)
        self.stream.write(steps.tobytes())


@contextmanager
def writing_steps(file: Path) -> Iterator[StepWriter]:
    """Opens a file that `create_steps` made, for writing."""
    with file.open("r+b") as stream:
        yield StepWriter(stream, np.load(file, mmap_mode="r").offset)
