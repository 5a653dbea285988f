"""Reads and overwrites the numbers that an environment holds, however they are nested."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from offpolicy.common.arrays import Floats

_CONTAINERS = (np.ndarray, list, deque, tuple, dict)
_DEEPEST = 6  # A list may hold itself.


@dataclass(frozen=True)
class HeldNumbers:
    """Stands for a number, or for an array, list, tuple or dict with only numbers at any depth."""

    value: Any
    numbers: Floats  # A flat copy, made when the value was found.
    owner: dict[Any, Any] | None  # The dict that has the value, if that cannot change in place.
    name: Any  # Its key there.

    @cached_property
    def as_bytes(self) -> bytes:
        return self.numbers.tobytes()

    def overwrite(self, numbers: Floats) -> None:
        """Changes the value in the environment to hold other numbers."""
        value = _filled(self.value, iter(numbers.tolist()))
        if self.owner is not None:
            self.owner[self.name] = value


def held_numbers_in(held: list[Any]) -> list[HeldNumbers]:
    """Returns the outermost values made of numbers among some objects and their attributes."""
    # The items of these dicts come one by one: attributes, and dicts with more than numbers.
    owners = [part.__dict__ for part in held if type(getattr(part, "__dict__", None)) is dict]
    covered = set(map(id, owners))
    groups = []
    for part in held:
        if (
            isinstance(part, _CONTAINERS)
            and not isinstance(part, tuple)
            and id(part) not in covered
        ):
            met: set[int] = set()
            if (numbers := _numbers(part, met)) is not None:
                groups.append(HeldNumbers(part, numbers, None, None))
                covered |= met
            elif type(part) is dict:
                owners.append(part)
    for owner in owners:
        for name, value in owner.items():
            if isinstance(value, tuple | Real) and (numbers := numbers_in(value)) is not None:
                groups.append(HeldNumbers(value, numbers, owner, name))
    return [group for group in groups if len(group.numbers)]


def numbers_in(value: Any) -> Floats | None:
    """Returns a copy of a value's numbers in one row, or None if it has anything else."""
    return _numbers(value, set())


def _numbers(value: Any, met: set[int], depth: int = 0) -> Floats | None:
    """Does the work of `numbers_in`, and adds the id of each container on the way to `met`."""
    if isinstance(value, Real | np.bool_):
        return np.array([value], float) if np.asarray(value).dtype != object else None
    if not isinstance(value, _CONTAINERS) or depth > _DEEPEST:
        return None
    met.add(id(value))
    if isinstance(value, np.ndarray):
        return value.astype(float).ravel() if value.dtype.kind in "biuf" else None
    items = list(value.values() if isinstance(value, dict) else value)
    if set(map(type, items)) <= {float}:
        return np.array(items, float)
    parts = []
    for item in items:
        if (numbers := _numbers(item, met, depth + 1)) is None:
            return None
        parts.append(numbers)
    return np.concatenate(parts)


def _filled(value: Any, numbers: Iterator[float]) -> Any:
    """Returns a value with the next numbers in it. It is changed in place where it can be."""
    if isinstance(value, np.ndarray):
        value[...] = np.fromiter(numbers, float, value.size).reshape(value.shape)
    elif isinstance(value, tuple):
        return getattr(value, "_make", tuple)([_filled(item, numbers) for item in value])
    elif isinstance(value, list | deque | dict):
        for key in value if isinstance(value, dict) else range(len(value)):
            value[key] = _filled(value[key], numbers)
    else:
        return type(value)(next(numbers))
    return value
