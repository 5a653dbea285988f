"""Gives a rule forms of Python's and NumPy's functions that take symbols too.

`math.sqrt`, `int` and `np.array` must return plain numbers, so no symbol can pass through them, and
none can be written into what `np.zeros` returns. A copy of the rule is traced with these instead.
"""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from offpolicy.tracer import formulas
from offpolicy.tracer.graph import Node, apply
from offpolicy.tracer.operations import BY_NAME, function_named
from offpolicy.tracer.paths import current_path
from offpolicy.tracer.symbols import (
    ArraySymbol,
    ScalarSymbol,
    Symbol,
    call,
    content_of,
    is_new_array,
    symbols_in,
)
from offpolicy.tracer.traced import TYPES, Traced, tensor_of
from offpolicy.usercode.replacing import has_copied_globals

# What these make becomes a symbol, so that the rule can write to it.
_MAKERS = (
    *("array", "asarray", "copy", "full", "full_like", "ones", "ones_like", "zeros", "zeros_like"),
    *("arange", "diag", "eye", "identity", "linspace", "tri"),
)


def _function(name: str) -> Callable[..., Any]:
    """Returns a form of the named function that takes symbols, and makes its new arrays symbols."""
    real = function_named(name)
    makes_an_array = name.removeprefix("numpy.") in _MAKERS

    def stand_in(*args: Any, **named: Any) -> Any:
        arguments = [*args, *named.values()]
        if name in BY_NAME and symbols_in(arguments):
            return call(name, args, named)
        result = real(*args, **named)
        is_ours = makes_an_array and not symbols_in(arguments)
        return ArraySymbol(result) if is_ours and is_new_array(result, arguments) else result

    return stand_in


def _conversion(name: str) -> type:
    """Returns a stand-in for a type such as `int`, which works in `isinstance` and as a `dtype`."""
    real, convert = function_named(name), _function(name)

    class Conversion(type):
        """Makes a class that converts when it is called, and otherwise passes for `real`."""

        dtype: np.dtype[Any] = np.dtype(real)

        def __call__(cls, *args: Any, **named: Any) -> Any:
            return convert(*args, **named)

        def __instancecheck__(cls, value: Any) -> bool:
            if issubclass(type(value), Symbol):
                return value.ask(lambda example: isinstance(example, real))
            return isinstance(value, real)

        def __subclasscheck__(cls, other: type) -> bool:
            return other is cls or issubclass(other, real)

        def __eq__(cls, other: object) -> bool:
            return other is cls or other == real

        def __hash__(cls) -> int:
            return hash(real)

    return Conversion(real.__name__, (), {})


def _isinstance(value: Any, kinds: Any) -> bool:
    """Answers as `isinstance` would for the value that a symbol stands for."""
    if isinstance(value, Symbol):
        return value.ask(lambda example: isinstance(example, kinds))
    return isinstance(value, kinds)


def _extreme(real: Callable[..., Any], op: str) -> Callable[..., Any]:
    """Returns Python's `min` or `max` as one formula. As an `if`, it would double the paths."""

    def better(best: Node, new: Node) -> Node:
        # A NaN wins only if it comes first.
        if new.op == "const" and not math.isnan(float(new.value)):
            return apply(op, best, new)
        return formulas.where(formulas.is_nan(new), best, apply(op, best, new))

    def stand_in(*args: Any, **named: Any) -> Any:
        values = list(args[0]) if len(args) == 1 else args
        are_numbers = all(isinstance(x, ScalarSymbol) or type(x) in TYPES for x in values)
        if named or not are_numbers or not symbols_in(values):
            return real(values, **named)
        if current_path().explorer.branches_at_extremes:
            return real(values)
        contents = content_of(values)
        types = {k for x in contents for k in (x.types if isinstance(x, Traced) else [type(x)])}
        return ScalarSymbol(
            Traced.of(reduce(better, (tensor_of(x).nodes[0] for x in contents)), *types)
        )

    return stand_in


class _Module:
    """Looks like a module whose functions take symbols."""

    def __init__(self, module: ModuleType) -> None:
        self.__module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_Module__"):  # It is being copied.
            raise AttributeError(name)
        return _stand_in(getattr(self.__module, name))


def _stand_in(value: Any) -> Any:
    """Returns the stand-in for a function, type or module, or the value itself if it has none."""
    return _BY_IDENTITY.get(id(value), value)


def _all_stand_ins() -> dict[int, Any]:
    """Returns every stand-in, by the id of what it stands in for."""
    by_id: dict[int, Any] = {id(module): _Module(module) for module in (math, np, np.linalg)}
    for name in [*BY_NAME, *(f"numpy.{maker}" for maker in _MAKERS)]:
        real = function_named(name)
        if isinstance(real, type):
            by_id[id(real)] = _conversion(name)
        # A ufunc finds the symbols among its arguments by itself.
        elif name.rpartition(".")[0] in ("math", "numpy", "numpy.linalg"):
            by_id[id(real)] = real if isinstance(real, np.ufunc) else _function(name)
    # Zeros are as good as any other first content, and are the same each time.
    return by_id | {id(np.empty): by_id[id(np.zeros)], id(np.empty_like): by_id[id(np.zeros_like)]}


_BY_IDENTITY = _all_stand_ins()
_BUILTINS = {
    "min": _extreme(min, "min"),
    "max": _extreme(max, "max"),
    "int": _stand_in(int),
    "float": _stand_in(float),
    "isinstance": _isinstance,
}


def teach_symbols(functions: Iterable[FunctionType]) -> None:
    """Puts stand-ins among the globals of copied functions. A loaded module's are left alone."""
    for function in functions:
        if has_copied_globals(function):
            names = function.__globals__
            names.update(_BUILTINS | {name: _stand_in(value) for name, value in names.items()})
