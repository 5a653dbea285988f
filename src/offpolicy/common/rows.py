"""Calls a function on each row of some arrays, all at once if its NumPy calls allow that."""

from collections.abc import Callable
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array, Floats
from offpolicy.common.stoppable import raise_if_stopped

_AT_ONCE, _NUMBERS_AT_ONCE = 2048, 1 << 25
_REDUCTIONS = ("sum", "mean", "max", "min", "amax", "amin", "std", "var", "median", "norm")


class _Rows(np.lib.mixins.NDArrayOperatorsMixin):
    """Looks like one scalar or vector, and holds one for each row.

    Any operation that it cannot do for all rows at once raises an error.
    """

    def __init__(self, stack: Array) -> None:
        if stack.ndim > 2:
            raise TypeError("a matrix")
        self.stack = stack

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **named: Any) -> Any:
        if method != "__call__" or named:
            return NotImplemented
        return _product(*args) if ufunc is np.matmul else _by_element(ufunc, args)

    def __array_function__(self, function: Any, types: Any, args: Any, named: Any) -> Any:
        name = function.__name__
        if name in _REDUCTIONS and self.stack.ndim == 2 and args[0] is self:
            return _Rows(function(self.stack, *args[1:], axis=1, **named))
        if name in ("where", "clip") and len(args) == 3 and not named:
            return _by_element(function, args)
        return _product(*args) if name == "dot" else NotImplemented

    def __getattr__(self, name: str) -> Any:
        if name not in (*_REDUCTIONS, "dot", "clip"):
            raise AttributeError(name)
        return lambda *args, **named: getattr(np, name)(self, *args, **named)

    def __getitem__(self, index: Any) -> "_Rows":
        return _Rows(self.stack[:, index])

    def __bool__(self) -> bool:
        raise TypeError("a choice")


def _by_element(function: Callable[..., Array], args: tuple[Any, ...]) -> _Rows:
    """Applies a function of single elements, and broadcasts each row's scalar over its vector."""
    ranks = [arg.stack.ndim - 1 if isinstance(arg, _Rows) else np.ndim(arg) for arg in args]
    if max(ranks) > 1:
        raise TypeError("a matrix")
    stacks = list(args)
    for k, arg in enumerate(args):
        if isinstance(arg, _Rows):
            stacks[k] = arg.stack[:, None] if ranks[k] < max(ranks) else arg.stack
    return _Rows(function(*stacks))


def _product(a: Any, b: Any) -> _Rows:
    """Returns `a @ b` for each row."""
    if any(isinstance(factor, _Rows) and factor.stack.ndim != 2 for factor in (a, b)):
        raise TypeError("a scalar")
    if isinstance(a, _Rows) and isinstance(b, _Rows):
        return _Rows((a.stack * b.stack).sum(axis=1))
    return _Rows(a.stack @ b if isinstance(a, _Rows) else b.stack @ np.transpose(a))


def all_at_once(function: Callable[..., Any], *arrays: Floats) -> Floats | None:
    """Returns `function(*row)` for every row from a single call, or None if that cannot be done.

    The last row is also computed alone, and the two results must agree.
    """
    try:
        result = function(*(_Rows(array.copy()) for array in arrays)).stack
    except Exception:
        return None
    last = function(*(array[-1].copy() for array in arrays))
    agrees = result.shape == (len(arrays[0]),) and np.isclose(result[-1], last, 1e-9, 1e-12, True)
    return result.astype(float) if agrees else None


def for_each_row(function: Callable[..., Any], *arrays: Floats, widest: int = 1) -> Floats:
    """Returns the function of a copy of each array's row, by as few calls as the function allows.

    `widest` is the length of the longest vector that it is expected to make for one row.

    >>> for_each_row(lambda w: max(abs(w)), np.array([[1.0, -2], [4, 3]])).tolist()
    [2.0, 4.0]
    """
    results = np.empty(len(arrays[0]))
    at_once = max(1, min(_AT_ONCE, _NUMBERS_AT_ONCE // widest))
    for first in range(0, len(results), at_once):
        raise_if_stopped()
        batches = [array[first : first + at_once] for array in arrays]
        quickly = all_at_once(function, *batches)
        if quickly is not None:
            results[first : first + at_once] = quickly
            continue
        # Each result is stored at once, since the function may write the next one over it.
        for place, row in enumerate(zip(*batches, strict=True), first):
            raise_if_stopped()
            results[place] = function(*[value.copy() for value in row])
    return results
