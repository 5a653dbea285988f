"""Reads and overwrites the numbers that an environment holds, however they are nested."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from offpolicy.common.arrays import Floats

_NESTS = (np.ndarray, list, deque, tuple, dict)
_DEEPEST = 6  # A list may hold itself.


@dataclass(frozen=True)
class Nest:
    """A number, or an array, list, tuple or dict with nothing but numbers in it at any depth."""

    value: Any
    numbers: Floats  # As they were when it was found.
    owner: dict[Any, Any] | None  # Where it is kept, if it cannot be changed in place.
    name: Any

    @cached_property
    def contents(self) -> bytes:
        return self.numbers.tobytes()

    def overwrite(self, numbers: Floats) -> None:
        """Puts other numbers in the place of its own."""
        value = _filled(self.value, iter(numbers.tolist()))
        if self.owner is not None:
            self.owner[self.name] = value


def nests_in(held: list[Any]) -> list[Nest]:
    """Returns the outermost nests among some objects and their attributes."""
    attributes = [getattr(each, "__dict__", None) for each in held]
    owners = [each for each in attributes if type(each) is dict]
    # Attributes come one by one, and so do those of a dict that has more than numbers.
    nests, inner = [], set(map(id, owners))
    for each in held:
        if isinstance(each, _NESTS) and not isinstance(each, tuple) and id(each) not in inner:
            met: set[int] = set()
            if (numbers := _numbers(each, met)) is not None:
                nests.append(Nest(each, numbers, None, None))
                inner |= met
            elif type(each) is dict:
                owners.append(each)
    for owner in owners:
        for name, value in owner.items():
            if isinstance(value, tuple | Real) and (numbers := numbers_in(value)) is not None:
                nests.append(Nest(value, numbers, owner, name))
    return [nest for nest in nests if len(nest.numbers)]


def numbers_in(value: Any) -> Floats | None:
    """Returns a copy of a value's numbers in one row, or None if it has anything else."""
    return _numbers(value, set())


def _numbers(value: Any, met: set[int], depth: int = 0) -> Floats | None:
    if isinstance(value, Real | np.bool_):
        return np.array([value], float) if np.asarray(value).dtype != object else None
    if not isinstance(value, _NESTS) or depth > _DEEPEST:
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
