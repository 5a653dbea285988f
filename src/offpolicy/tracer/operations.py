"""NumPy's functions by name, as operations on nodes. A truth value is the number 0 or 1."""

from collections.abc import Callable
from functools import partial

import numpy as np

from offpolicy.algorithms.blame import Untraceable
from offpolicy.tracer.graph import LIBRARY_CALLS, Node, apply, array, const
from offpolicy.tracer.paths import current_path

ZERO, ONE = const(0), const(1)


def _op(name: str) -> Callable[..., Node]:
    """A call with other arguments than the operation's raises a TypeError."""
    if name in ("mul", "div", "pow", "min", "max", "lt", "le", "eq", "ne", "fmod"):
        return lambda a, b: apply(name, a, b)
    return lambda a: apply(name, a)


def is_truth(a: Node) -> bool:
    """Would NumPy hold this as a boolean?"""
    return a.op in ("lt", "le", "eq", "ne") or (
        a.op in ("min", "max", "mul") and all(map(is_truth, a.args))
    )


def _true(a: Node) -> Node:
    return apply("ne", a, ZERO)


def _add(a: Node, b: Node) -> Node:
    # In NumPy True + True is True, and in Python it is 2.
    if is_truth(a) and is_truth(b):
        raise Untraceable("a sum of truth values cannot be compiled. Use |, or multiply by 1.0.")
    return apply("add", a, b)


def _subtract(a: Node, b: Node) -> Node:
    return apply("add", a, apply("neg", b))


def _sign(a: Node) -> Node:
    below = apply("where", apply("lt", a, ZERO), const(-1), a)
    return apply("where", apply("lt", ZERO, a), ONE, below)


def _remainder(a: Node, b: Node) -> Node:
    """C's remainder has the sign of a, and Python's that of b."""
    rest = apply("fmod", a, b)
    opposite = apply("lt", apply("mul", rest, _sign(b)), ZERO)
    return apply("where", opposite, apply("add", rest, b), rest)


def _floor_divide(a: Node, b: Node) -> Node:
    whole = apply("rint", apply("div", _subtract(a, _remainder(a, b)), b))
    return apply("where", b, whole, apply("div", a, b))


def _clip(a: Node, a_min: Node | None = None, a_max: Node | None = None, **bounds: Node) -> Node:
    low, high = bounds.get("min", a_min), bounds.get("max", a_max)
    a = a if low is None else apply("max", a, low)
    return a if high is None else apply("min", a, high)


def _transpose(a: Node) -> Node:
    if a.op == "transpose":
        return a.args[0]
    return apply("transpose", a) if a.rank == 2 else a


def _matmul(a: Node, b: Node) -> Node:
    if not (a.rank and b.rank):
        raise Untraceable("@ needs vectors or matrices. Use * for a scalar.")
    if (a.rank, b.rank) == (1, 2):
        return apply("dot", _transpose(b), a)
    return apply("matmul" if b.rank == 2 else "dot", a, b)


def _outer(a: Node, b: Node) -> Node:
    if (a.rank, b.rank) != (1, 1):
        raise Untraceable("np.outer compiles for two vectors alone. Use * for a scalar.")
    return apply("mul", apply("column", a), b)


def _inverse(a: Node) -> Node:
    if a.rank != 2:
        raise Untraceable("only a matrix has an inverse.")
    return apply("inverse", a)


def _diag(a: Node) -> Node:
    diagonal = apply("where", array(np.eye(current_path().size)), a, ZERO)
    return diagonal if a.rank == 1 else apply("sum", diagonal)


def _reduce(op: str, a: Node, axis: Node | None = None) -> Node:
    if axis is None or a.rank < 2:
        return _reduce(op, apply(op, a)) if a.rank else a
    return apply(op, a if axis in (ONE, const(-1)) else _transpose(a))


def _mean(a: Node, axis: Node | None = None) -> Node:
    total = _reduce("sum", a, axis)
    return apply("div", total, const(current_path().size ** (a.rank - total.rank)))


def _norm(a: Node, ord: Node | None = None) -> Node:
    if ord is None or (ord == const(2) and a.rank == 1):
        return apply("sqrt", _reduce("sum", apply("mul", a, a)))
    if a.rank == 1 and ord in (ONE, const(np.inf)):
        return apply("sum" if ord == ONE else "amax", apply("abs", a))
    raise Untraceable("this norm cannot be compiled. Use a vector, and ord 1, 2 or np.inf.")


def broadcast(a: Node, rank: int) -> Node:
    return a if a.rank == rank else apply("mul", a, const(1, rank))


BY_ELEMENT: dict[str, Callable[..., Node]] = {
    **{name: _op(name) for name in ("sqrt", "exp", "log", "floor", "ceil", "trunc", "rint")},
    **{name.replace("atan", "arctan"): _op(name) for name in LIBRARY_CALLS},
    "add": _add,
    "subtract": _subtract,
    "multiply": _op("mul"),
    "divide": _op("div"),
    "power": _op("pow"),
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "negative": _op("neg"),
    "positive": lambda a: a,
    "copy": lambda a: a,
    "square": lambda a: apply("mul", a, a),
    "reciprocal": lambda a: apply("div", ONE, a),
    "absolute": _op("abs"),
    "minimum": _op("min"),
    "maximum": _op("max"),
    "clip": _clip,
    "sign": _sign,
    "where": lambda condition, a, b: apply("where", condition, a, b),
    "less": _op("lt"),
    "less_equal": _op("le"),
    "greater": lambda a, b: apply("lt", b, a),
    "greater_equal": lambda a, b: apply("le", b, a),
    "equal": _op("eq"),
    "not_equal": _op("ne"),
    "isnan": lambda a: apply("ne", a, a),
    "isinf": lambda a: apply("eq", apply("abs", a), const(np.inf)),
    "isfinite": lambda a: apply("lt", apply("abs", a), const(np.inf)),
    "logical_and": lambda a, b: apply("min", _true(a), _true(b)),
    "logical_or": lambda a, b: apply("max", _true(a), _true(b)),
    "logical_not": lambda a: apply("eq", a, ZERO),
}
FUNCTIONS: dict[str, Callable[..., Node]] = BY_ELEMENT | {
    "matmul": _matmul,
    "dot": lambda a, b: _matmul(a, b) if a.rank and b.rank else apply("mul", a, b),
    "inner": lambda a, b: FUNCTIONS["dot"](a, _transpose(b)),
    "vdot": lambda a, b: _matmul(a, b) if a.rank == 1 else _reduce("sum", apply("mul", a, b)),
    "outer": _outer,
    "transpose": _transpose,
    "diag": _diag,
    "trace": lambda a: _reduce("sum", _diag(a)),
    "inv": _inverse,
    "solve": lambda a, b: _matmul(_inverse(a), b),
    "sum": partial(_reduce, "sum"),
    "mean": _mean,
    "max": partial(_reduce, "amax"),
    "min": lambda a, axis=None: apply("neg", _reduce("amax", apply("neg", a), axis)),
    "any": lambda a: _true(_reduce("amax", _true(a))),
    "all": lambda a: apply("eq", _reduce("amax", apply("eq", a, ZERO)), ZERO),
    "count_nonzero": lambda a: _reduce("sum", _true(a)),
    "norm": _norm,
    "zeros_like": lambda a: const(0, a.rank),
    "ones_like": lambda a: const(1, a.rank),
    "full_like": lambda a, fill_value: broadcast(fill_value, a.rank),
}
SYNONYMS = {
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "invert": "logical_not",
    "fabs": "absolute",
    "round": "rint",
    "amax": "max",
    "amin": "min",
}
