"""Python's own functions of numbers, in forms that take symbols too.

`math.sqrt`, `int` and `float` must return a plain number, so no symbol can pass through them. A
copy of the rule is traced with these in their place. `min` and `max` would each double its paths.
"""

import math
import operator
from collections.abc import Callable, Iterable
from functools import reduce
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from offpolicy.tracer.functions import BY_ELEMENT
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
        if named or len(args) < 2 or not _any_symbol(args):
            return plain(*args, **named)
        return reduce(lambda best, new: call("where", beats(new, best), new, best), args)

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


_MATH = SimpleNamespace(**{name: _from_math(name) for name in dir(math) if name[0] != "_"})
_BY_IDENTITY = {id(getattr(math, name)): ours for name, ours in vars(_MATH).items()}
_BY_IDENTITY[id(math)] = _MATH
_BUILTINS = {
    "min": _extreme(min, operator.lt),
    "max": _extreme(max, operator.gt),
    "int": _conversion(int),
    "float": _conversion(float),
}


def teach_symbols(functions: Iterable[FunctionType]) -> None:
    """Changes the globals of these functions, which must be copies."""
    for function in functions:
        names = function.__globals__
        names.update(_BUILTINS | {k: _BY_IDENTITY.get(id(v), v) for k, v in names.items()})
