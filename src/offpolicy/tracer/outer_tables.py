"""Lets symbols index the arrays and lists that a rule finds outside itself, such as its globals.

NumPy and Python ask an index for a plain number, which a symbol does not have. So in a copy of the
rule, each array becomes a symbol, and each list or tuple of numbers one that takes such an index.
"""

import operator
from typing import Any

import numpy as np

from offpolicy.tracer.indexing import table_item
from offpolicy.tracer.stops import LARGEST_EXACT_INTEGER
from offpolicy.tracer.symbols import ArraySymbol, ScalarSymbol
from offpolicy.tracer.traced import INTEGERS, TYPES, Traced


class _TakesSymbols:
    """Lets a symbol be the index of a list or a tuple of numbers."""

    def __getitem__(self: Any, index: Any) -> Any:
        if not isinstance(index, ScalarSymbol):
            return super().__getitem__(index)  # type: ignore[misc]
        index.ask(operator.index)  # It raises Python's own error for a float.
        item = table_item(np.array(self), (index.content.tensor,))
        return ScalarSymbol(Traced(item, frozenset(map(type, self)), is_array=False))


class _ListTable(_TakesSymbols, list[Any]):
    """Stands in for a list of numbers."""


class _TupleTable(_TakesSymbols, tuple[Any, ...]):
    """Stands in for a tuple of numbers."""


def as_table(value: Any) -> Any:
    """Returns the stand-in for an array, list or tuple of numbers, and any other value as it is."""
    if type(value) in (np.ndarray, np.memmap) and value.dtype.kind in "biuf":
        symbol = ArraySymbol(np.asarray(value))
        symbol.freeze()  # It outlives the step.
        return symbol
    if type(value) in (list, tuple) and value and all(map(_is_exact_number, value)):
        return _ListTable(value) if type(value) is list else _TupleTable(value)
    return value


def _is_exact_number(value: Any) -> bool:
    """Tells whether a value is a number that a kernel's float64 holds as it is."""
    if type(value) in INTEGERS:
        return abs(int(value)) < LARGEST_EXACT_INTEGER
    return type(value) in TYPES
