"""Forms of Python's and NumPy's functions that take symbols too.

`math.sqrt`, `int` and `np.array` must return plain numbers, so no symbol can pass through them. A
copy of the rule is traced with these in their place. `min` and `max` would each double its paths.
"""

import math
import operator
import sys
from collections.abc import Callable, Iterable
from functools import reduce
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from offpolicy.tracer.operations import BY_ELEMENT
from offpolicy.tracer.symbols import Symbol, call

_NUMPY_NAMES = {"pow": "power", "fabs": "absolute", "atan": "arctan"}


def _any_symbol(values: Iterable[Any]) -> bool:
    return any(isinstance(value, Symbol) for value in values)


def _from_math(name: str) -> Any:
    plain, ours = getattr(math, name), _NUMPY_NAMES.get(name, name)
    if ours not in BY_ELEMENT or name == "remainder":  # That one is not NumPy's remainder.
        return plain
    return lambda *args: call(ours, *args) if _any_symbol(args) else plain(*args)


def _extreme(plain: Callable[..., Any], beats: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def extreme(*args: Any, **named: Any) -> Any:
        values = list(args[0]) if len(args) == 1 else args
        if named or not _any_symbol(values):
            return plain(values, **named)
        return reduce(lambda best, new: call("where", beats(new, best), new, best), values)

    return extreme


def _conversion(plain: type) -> type:
    """A type, so that `isinstance(n, int)` and `dtype=float` still work."""

    class Conversion(type):
        dtype: np.dtype[Any] = np.dtype(plain)

        def __call__(cls, *args: Any) -> Any:
            return args[0].astype(plain) if _any_symbol(args) else plain(*args)

        def __instancecheck__(cls, value: Any) -> bool:
            return isinstance(value, plain)

    return Conversion(plain.__name__, (), {})


def _over_a_list(name: str, combine: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """For `np.mean([…], axis=0)` and its like, of a list of scalars or of vectors."""

    def reduction(values: Any, *args: Any, **named: Any) -> Any:
        if type(values) not in (list, tuple) or not _any_symbol(values):
            return getattr(np, name)(values, *args, **named)
        along_the_list = [*args, *named.items()] in ([0], [("axis", 0)])
        if not along_the_list and (args or named or np.ndim(values[0])):
            return getattr(np, name)(values, *args, **named)
        total = reduce(combine, values[1:], 1.0 * values[0])
        return total / len(values) if name == "mean" else total

    return staticmethod(reduction)


class _NumPy:
    sum = _over_a_list("sum", operator.add)
    mean = _over_a_list("mean", operator.add)
    prod = _over_a_list("prod", operator.mul)

    def array(self, value: Any, *args: Any, **named: Any) -> Any:
        if isinstance(value, Symbol) and not (args or named):
            return call("copy", value)
        return np.array(value, *args, **named)

    def full(self, shape: Any, fill_value: Any, *args: Any, **named: Any) -> Any:
        if isinstance(fill_value, Symbol) and not (args or named):
            return np.ones(shape) * fill_value
        return np.full(shape, fill_value, *args, **named)

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)


_MATH = SimpleNamespace(**{name: _from_math(name) for name in dir(math) if name[0] != "_"})
_BY_IDENTITY = {id(getattr(math, name)): ours for name, ours in vars(_MATH).items()}
_BY_IDENTITY |= {id(math): _MATH, id(np): _NumPy()}
_BUILTINS = {
    "min": _extreme(min, operator.lt),
    "max": _extreme(max, operator.gt),
    "int": _conversion(int),
    "float": _conversion(float),
}


def teach_symbols(functions: Iterable[FunctionType]) -> None:
    """Changes the globals of these copies of functions, but never those of a loaded module."""
    for function in functions:
        names = function.__globals__
        if names is not getattr(sys.modules.get(names.get("__name__", "")), "__dict__", None):
            names.update(_BUILTINS | {k: _BY_IDENTITY.get(id(v), v) for k, v in names.items()})
