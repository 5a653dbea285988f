"""Pickles arrays that share memory so that their copies share memory too. NumPy does not."""

from collections import defaultdict
from typing import Any

import numpy as np


class Views:
    """Notes the arrays of a first pickling, so that a second can link those that share memory.

    A lone view is left to NumPy, since the array that it was cut from may be far larger.
    """

    def __init__(self) -> None:
        self._by_owner: dict[int, dict[int, Any]] = defaultdict(dict)
        self.links: list[Any] = []  # The offset, shape and strides of each linked view.

    def note(self, array: Any) -> None:
        self._by_owner[id(_owner(array))][id(array)] = array

    def reduced(self, array: Any) -> Any:
        """Returns how to pickle an array as a view, or NotImplemented if it need not be one."""
        owner = _owner(array)
        is_a_buffer = (
            owner.flags.forc and owner.dtype.kind in "biufcV" and not owner.dtype.hasobject
        )
        is_shared = len(self._by_owner[id(owner)]) > 1
        if array is owner or not (is_a_buffer and is_shared and array.size):
            return NotImplemented
        self.links.append((array.ctypes.data - owner.ctypes.data, array.shape, array.strides))
        return _view, (owner, type(array), array.dtype, *self.links[-1])


def _owner(array: Any) -> Any:
    """Returns the array that this one is a view of, or the array itself if it is no view."""
    owner = link = array
    while (link := getattr(link, "base", None)) is not None:
        if isinstance(link, np.ndarray):
            owner = link
    return owner


def _view(owner: Any, kind: type, dtype: Any, offset: int, shape: Any, strides: Any) -> Any:
    return np.ndarray(shape, dtype, owner, offset, strides).view(kind)
