"""Finds the runs in arrays of shape (runs, steps) or (steps, runs)."""

import numpy as np

from offpolicy.common.arrays import Array, Ints
from offpolicy.common.errors import InputError, warn
from offpolicy.inputs.sheets import Sheet

_CLEARLY = 2  # One axis is time if the states jump this many times less along it.


def runs_in_arrays(sheet: Sheet, x: Array, x_next: Array | None) -> Ints:
    """Returns each row's run. Time is the axis along which one step leads to the next."""
    assert sheet.shape is not None
    if len(sheet.shape) > 2:
        raise InputError(
            f"{sheet.path}: its arrays have the shape {sheet.shape}. Save runs × rows."
        )
    first, second = sheet.shape
    states = x.reshape(first, second, -1).astype(float)
    arrivals = states if x_next is None else x_next.reshape(states.shape)
    jumps_down = np.abs(arrivals[:-1] - states[1:]).mean()
    jumps_across = np.abs(arrivals[:, :-1] - states[:, 1:]).mean()
    if _CLEARLY * jumps_down < jumps_across or _CLEARLY * jumps_across < jumps_down:
        is_time_major = jumps_down < jumps_across
    else:
        is_time_major = x_next is None and first > second
        steps, runs = (first, second) if is_time_major else (second, first)
        warn(
            f"{sheet.path}: its arrays of shape {sheet.shape} are read as {runs:,} runs of "
            f"{steps:,} steps, though the states do not show that. Add an array `run` to say so."
        )
    rows = np.arange(len(sheet))
    return rows % second if is_time_major else rows // second
