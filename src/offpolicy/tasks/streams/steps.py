"""Holds a stream's steps as an array of records, in memory and in a `.npy` file.

A record has the reward, γ′, π and b of the action taken, and the features x and x′. Features are
either dense rows of floats, or sparse rows: the indices of the active ones, padded with −1.
Where a rule calls `t.again`, a step is paired with its second sample, a record within its record.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats, Ints

PADDING = -1
MAX_STREAM_FEATURES = 2**21
MAX_ACTIVE = 256  # Features that are 1 at a time.
WIDEST_DENSE = 2048  # The most features that may be held in a dense matrix.
STRETCH_BYTES = 8 << 20
_SECOND_SAMPLE = "again"


def step_type(size: int, active: int) -> np.dtype[Any]:
    """Returns the record type of a step, with room for `active` indices, or dense if that is 0."""
    numbers = [(name, "<f8") for name in ("reward", "gamma", "pi", "b")]
    name, kind, width = ("active", "<i4", active) if active else ("x", "<f8", size)
    features = [(name, kind, (width,)), (f"{name}_next", kind, (width,))]
    return np.dtype([*numbers, ("run", "<i4"), ("truncated", "<i4"), *features])


def with_rewards(dtype: np.dtype[Any], count: int) -> np.dtype[Any]:
    """Returns the record type of steps that several tasks share, each with a reward of its own."""
    return np.dtype(dtype.descr + [(reward_field(k), "<f8") for k in range(count)])


def reward_field(number: int) -> str:
    return f"reward_{number}"


def paired(steps: Array, samples: Array) -> Array:
    """Returns the steps, each with its second sample."""
    both = np.empty(len(steps), [*steps.dtype.descr, (_SECOND_SAMPLE, samples.dtype)])
    both[list(steps.dtype.names or ())] = steps
    both[_SECOND_SAMPLE] = samples
    return both


def second_samples(steps: Array) -> Array | None:
    """Returns the records that the steps are paired with, if they are."""
    return steps[_SECOND_SAMPLE] if _SECOND_SAMPLE in (steps.dtype.names or ()) else None


def unpaired(steps: Array) -> Array:
    """Returns the steps without any second samples."""
    if second_samples(steps) is None:
        return steps
    own = steps.dtype.descr[:-1]
    return steps[[name for name, *_ in own]].astype(own)


def feature_fields(dtype: np.dtype[Any]) -> tuple[str, str]:
    """Returns the names of the fields that hold a step's features and its next features."""
    return ("active", "active_next") if "active" in (dtype.names or ()) else ("x", "x_next")


def are_indices(features: Array) -> bool:
    """Says whether features are indices of the active ones, and not dense."""
    return features.dtype.kind == "i"


def fill_value(features: Array) -> int:
    """Returns the value that fills a row which stands for x = 0."""
    return PADDING if are_indices(features) else 0


def same_features(x: Array, y: Array) -> Bools:
    """Marks the rows in which the features agree, to within rounding if they are dense."""
    agree: Array = x == y if are_indices(x) else np.isclose(x, y)
    return np.asarray(agree.all(axis=1))


def steps_before_start(dtype: np.dtype[Any], count: int) -> Array:
    """Returns dummy steps with x = 0 and ρ = 1, which `t.past` gives before a run starts."""
    steps = np.zeros(count, dtype)
    steps["pi"] = steps["b"] = 1
    for name in feature_fields(dtype):
        steps[name] = fill_value(steps[name])
    return steps


def ends_episode(steps: Array) -> Bools:
    """Marks the steps after which traces restart, by termination or truncation."""
    return (steps["gamma"] == 0) | (steps["truncated"] != 0)


def is_gap(steps: Array, action_values: bool = False) -> Bools:
    """Marks the steps, all but the last, that do not lead to the next one though they should."""
    x, x_next = (steps[name] for name in feature_fields(steps.dtype))
    should_lead_on = ~ends_episode(steps[:-1])
    if action_values:
        # x′ is the next x only if the target was sure of that action. A b of 1 may be a default.
        should_lead_on &= (steps["pi"][1:] == 1) & (steps["b"][1:] < 1)
    return ~same_features(x_next[:-1], x[1:]) & should_lead_on


def max_pi_b_range(steps: Array) -> tuple[float, float]:
    """Returns the lowest and highest max(π, b), from which ABTD's constants come."""
    larger = np.maximum(steps["pi"], steps["b"])
    return float(larger.min()), float(larger.max())


def dense(features: Array, size: int) -> Floats:
    """Returns features as rows of `size` floats, however they are stored."""
    if not are_indices(features):
        return np.ascontiguousarray(features)
    rows = np.zeros((len(features), size + 1))  # PADDING points at the extra column.
    np.put_along_axis(rows, features, 1, axis=1)
    return rows[:, :-1]


def in_action_block(features: Array, actions: Ints, size: int, blocks: int) -> Array:
    """Returns the features of pairs: each row's `size` features, in the block of its action.

    >>> in_action_block(np.array([[0, 2], [1, -1]]), np.array([0, 1]), size=3, blocks=2).tolist()
    [[0, 2], [4, -1]]
    """
    if are_indices(features):
        shifted = features + size * actions[:, np.newaxis].astype(features.dtype)
        return np.where(features == PADDING, PADDING, shifted)
    rows = np.zeros((len(features), blocks, size))
    rows[np.arange(len(features)), actions] = features
    return rows.reshape(len(features), -1)


def values_of(features: Array, weights: Floats) -> Floats:
    """Returns x·w for each row of features, however they are stored. Diverged weights give inf."""
    if not np.isfinite(weights).all():
        return np.full(len(features), np.inf)
    if are_indices(features):
        return np.append(weights, 0)[features].sum(axis=1)  # PADDING points at the extra 0.
    return features @ weights


def padded_rows(values: Array, lengths: Array, width: int) -> Array:
    """Returns lists of indices, which are given end to end, as padded rows of one matrix."""
    rows = np.full((len(lengths), width), PADDING, np.int32)
    rows[np.arange(width) < lengths[:, None]] = values
    return rows


def widened(features: Array, width: int) -> Array:
    """Pads rows of indices to this width. Rows that are as wide already stay as they are."""
    if features.shape[1] >= width:
        return features
    return np.pad(features, ((0, 0), (0, width - features.shape[1])), constant_values=PADDING)


def stretch_rows(dtype: np.dtype[Any]) -> int:
    """Returns how many steps of this type make a stretch."""
    return max(1, STRETCH_BYTES // dtype.itemsize)


def is_steps_file(file: Path) -> bool:
    """Says whether a file holds records of a type that a result folder's steps have."""
    try:
        dtype = np.lib.format.open_memmap(file, "r").dtype
        width = dtype[feature_fields(dtype)[0]].shape[0]
    except (OSError, ValueError, KeyError, IndexError):
        return False
    plain_types = step_type(width, active=0), step_type(width, active=width)
    rewards = len(dtype.names or ()) - len(plain_types[0].names or ())
    return dtype in (with_rewards(plain, rewards) for plain in plain_types)


def read_steps(file: Path, start: int, stop: int, most_rows: int | None = None) -> Iterator[Array]:
    """Yields a file's steps in stretches. `most_rows` makes the stretches shorter than usual."""
    # Only the header is read through the map, since mapped pages count as the process's memory.
    mapped = np.load(file, mmap_mode="r")
    rows = stretch_rows(mapped.dtype)
    if most_rows:
        rows = min(rows, most_rows)
    for first in range(start, stop, rows):
        offset = mapped.offset + first * mapped.itemsize
        yield np.fromfile(file, mapped.dtype, min(rows, stop - first), offset=offset)


def create_steps(file: Path, dtype: np.dtype[Any], count: int) -> None:
    """Creates a file with room for `count` steps."""
    np.lib.format.open_memmap(file, "w+", dtype, (count,))


class StepWriter:
    """Writes steps at any position in an open file, since a log's runs may be interleaved."""

    def __init__(self, handle: BinaryIO, header_bytes: int) -> None:
        self.handle, self.header_bytes = handle, header_bytes

    def write(self, position: int, steps: Array) -> None:
        self.handle.seek(self.header_bytes + position * steps.itemsize)
        self.handle.write(steps.tobytes())


@contextmanager
def writing_steps(file: Path) -> Iterator[StepWriter]:
    """Opens a file that `create_steps` made, for writing."""
    with file.open("r+b") as handle:
        yield StepWriter(handle, np.load(file, mmap_mode="r").offset)
