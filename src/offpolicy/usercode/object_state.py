"""Looks at what an object holds, as far as Python lets us see it."""

import copyreg
import inspect
import io
import logging
import threading
import weakref
from collections.abc import Iterator, MappingView
from types import CellType, MappingProxyType
from typing import Any

import numpy as np

# These cannot be pickled, but hold nothing that changes. Their modules are slow to import.
_STATELESS_TYPES = {"CDLL", "CFuncPtr", "PyCapsule", "Struct", "SuperLU", "fortran"}


class SelfDescribing:
    """Marks an object that must not be looked into, and gives a digest of its state instead."""

    @property
    def digest(self) -> str:
        raise NotImplementedError


def is_stateless(value: Any) -> bool:
    """Tells whether no number can come back out of an object: a lock, a logger or an output."""
    kind = type(value)
    if isinstance(value, logging.Logger | logging.LoggerAdapter | logging.Handler):
        return True
    if isinstance(value, io.IOBase) and not isinstance(value, io.StringIO | io.BytesIO):
        return value.closed or value.writable()
    if kind.__module__ in ("_thread", "multiprocessing.synchronize"):
        return hasattr(kind, "acquire")
    return value is np.random.mtrand._rand  # Its draws are found in another way.


def is_hidden_iterator(value: Any) -> bool:
    """Tells whether a value is a built-in iterator. Only some Pythons can show where one is."""
    if not isinstance(value, Iterator) or hasattr(value, "write"):
        return False
    return not inspect.isfunction(type(value).__next__)


def contents(value: Any) -> list[Any] | None:
    """Returns the values that make up an object's state, or None if they cannot be seen."""
    if isinstance(value, MappingProxyType):
        return [dict(value)]
    if isinstance(value, MappingView | memoryview):
        return [list(value)]  # type: ignore[arg-type]
    if isinstance(value, weakref.ref):
        return [value()]
    if isinstance(value, threading.local):
        return [type(value), vars(value)]
    if isinstance(value, CellType):
        return cell_contents(value)
    reducer = copyreg.dispatch_table.get(type(value))
    try:
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:
        return [type(value), getattr(value, "__dict__", None)] if _is_fixed(value) else None
    # The last parts of a list or a mapping are iterators over its items.
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def cell_contents(cell: CellType) -> list[Any]:
    """Returns a list of the one value in a closure's cell, or [] if it has no value yet."""
    try:
        return [cell.cell_contents]
    except ValueError:
        return []


def _is_fixed(value: Any) -> bool:
    """Tells whether an object that cannot be pickled is known to hold nothing that changes."""
    if inspect.isroutine(value) or inspect.isdatadescriptor(value):
        return True
    return any(kind.__name__ in _STATELESS_TYPES for kind in type(value).__mro__)
