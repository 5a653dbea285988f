"""Reads an entry as an array, or as a list whose items go by position."""

import numpy as np

from offpolicy.common.arrays import Floats, copied_array
from offpolicy.inputs.entry import Entry


def check_unlabelled(entry: Entry) -> None:
    """Refuses a pandas object whose labels could contradict the order of its items."""
    if any(list(axis) != list(range(len(axis))) for axis in getattr(entry.value, "axes", ())):
        raise entry.error(
            "could be read by position or by index. Pass an array in the task's order."
        )


def sized(entry: Entry, size: int, what: str) -> list[Entry]:
    """Returns a list's items, after checking that there is one for each `what`."""
    items = entry.items()
    if len(items) != size:
        raise entry.error(f"has {len(items)} items. Give {size}, one for each {what}.")
    check_unlabelled(entry)
    return items


def real_array(entry: Entry) -> Floats:
    """Returns an array of finite numbers that go by position. It may not be a copy."""
    check_unlabelled(entry)
    try:
        is_ready = isinstance(entry.value, np.ndarray) and entry.value.dtype != object
        array = entry.value if is_ready else copied_array(entry.value)  # P can be large.
        values = array.astype(float, copy=False) if array.dtype.kind in "biufO" else None
    except (ValueError, TypeError):
        values = None
    if values is None:
        raise entry.error("is not an array of real numbers. Pass a NumPy or SciPy array.")
    if len(places := np.argwhere(~np.isfinite(values))):
        raise entry.error(f"the value at {places[0].tolist()} is not finite. Give a number.")
    return values


def read_vector(entry: Entry, count: int) -> Floats:
    """Returns a list of one number for each feature."""
    entry = entry.as_vector()
    value = entry.value
    is_ready = isinstance(value, np.ndarray) and value.shape == (count,)
    if is_ready and value.dtype in (float, int, bool) and np.isfinite(value).all():
        return value + 0.0
    return np.array([x.number() for x in sized(entry, count, "feature")])
