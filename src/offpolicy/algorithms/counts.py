"""Gives a rule integers with which `range(n)` and `memory[t.step % n]` work."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from offpolicy.algorithms.contract import Algorithm
from offpolicy.algorithms.literals import from_text
from offpolicy.algorithms.parameters import PARAMETERS
from offpolicy.algorithms.truths import Truth, is_symbol


def _is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer | Count) and not is_symbol(value)


def _staying_integer(name: str) -> Callable[..., Any]:
    """Returns the arithmetic method of this name, which gives a Count for two integers."""

    def operate(self: "Count", other: Any) -> Any:
        if is_symbol(other):
            return NotImplemented
        result = getattr(np.float64, name)(self, other)
        return Count(result) if _is_integer(other) else result

    return operate


def _on_bits(name: str) -> Callable[..., Any]:
    """Returns the bitwise method of this name, which works as it does on ints."""

    def operate(self: "Count", other: Any) -> Any:
        if not _is_integer(other):
            return NotImplemented
        return Count(getattr(int, name)(int(self), operator.index(other)))

    return operate


def _compared(name: str) -> Callable[..., Any]:
    """Returns the comparison of this name, which gives a Truth for Python's numbers."""

    def compare(self: "Count", other: Any) -> Any:
        if is_symbol(other):
            return NotImplemented
        result = getattr(np.float64, name)(self, other)
        return Truth(result) if type(other) in (int, float, Count) else result

    return compare


class Count(np.float64):
    """Acts as a float that is also an index, and has bits. Unlike an int's, its 1 / 0 is inf."""

    def __index__(self) -> int:
        return int(self)


for _name in ("add", "sub", "mul", "mod", "floordiv"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(Count, _method, _staying_integer(_method))
for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    setattr(Count, f"__{_name}__", _compared(f"__{_name}__"))
for _name in ("and", "or", "xor", "lshift", "rshift"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(Count, _method, _on_bits(_method))


def arguments(algorithm: Algorithm, values: Mapping[str, Any]) -> dict[str, Any]:
    """Returns parameters' values in the types that a rule is called with."""
    argument = converter(algorithm)
    return {name: argument(name, value) for name, value in values.items()}


def converter(algorithm: Algorithm) -> Callable[[str, Any], Any]:
    """Returns the function that gives a parameter's value, by its name, the type for this rule.

    A whole number becomes an int, as if it had been typed in Python. It stays a float for α, λ and
    the other `PARAMETERS`, and for a parameter whose default is a float.
    """
    defaults, optional = algorithm.parameters, algorithm.optional

    def argument(name: str, value: Any) -> Any:
        if isinstance(value, str):
            value = from_text(value) if name in optional else str(value)
        if value is None or isinstance(value, str | tuple):
            return value
        if isinstance(value, bool | np.bool_):
            return bool(value)
        is_whole = float(value).is_integer() and abs(value) <= 2**53
        if name in PARAMETERS or isinstance(defaults[name], float) or not is_whole:
            return np.float64(value)
        return Count(0) if value == 0 else int(value)  # To divide by an int 0 would raise.

    return argument
