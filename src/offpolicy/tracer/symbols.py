"""Stand-ins for NumPy values, which record the operations that a rule applies to them."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from offpolicy.tracer.graph import Node, apply, const

MAX_DEPTH = 120
_SIZE = Node("step", (), 0, "size")


class Untraceable(Exception):
    """The rule did something that has no compiled form. The message gives the cure."""


def as_node(value: Any) -> Node:
    if isinstance(value, Symbol):
        return value.node
    if isinstance(value, int | float | np.number | np.bool_ | np.ndarray) and np.ndim(value) == 0:
        return const(float(value))
    raise Untraceable(
        f"a value of type {type(value).__name__} cannot be compiled. Use numbers, and build "
        "vectors from t.x and the state, as in np.ones_like(t.x)."
    )


def _matmul(a: Node, b: Node) -> Node:
    if (a.rank, b.rank) == (1, 2):
        return apply("dot", apply("transpose", b), a)
    if a.rank == 0 or b.rank != 1:
        raise Untraceable("@ needs two vectors, or a matrix and a vector. Use * for a scalar.")
    return apply("dot", a, b)


def _outer(a: Node, b: Node) -> Node:
    if (a.rank, b.rank) != (1, 1):
        raise Untraceable("np.outer needs two vectors. Use * for a scalar.")
    return apply("mul", apply("column", a), b)


def _reduce(op: str, a: Node) -> Node:
    return _reduce(op, apply(op, a)) if a.rank else a


def _size(a: Node) -> Node:
    return (const(1), _SIZE, apply("mul", _SIZE, _SIZE))[a.rank]


def _norm(a: Node, ord: Node | None = None) -> Node:
    if ord is None or (ord == const(2) and a.rank == 1):
        return apply("sqrt", _reduce("sum", apply("mul", a, a)))
    if a.rank == 1 and ord in (const(1), const(np.inf)):
        return apply("sum" if ord == const(1) else "amax", apply("abs", a))
    raise Untraceable("this norm cannot be compiled. Use a vector, and ord 1, 2 or np.inf.")


def _clip(a: Node, a_min: Node | None = None, a_max: Node | None = None, **bounds: Node) -> Node:
    low, high = bounds.get("min", a_min), bounds.get("max", a_max)
    a = a if low is None else apply("max", a, low)
    return a if high is None else apply("min", a, high)


def _op(name: str) -> Callable[..., Node]:
    return lambda *args: apply(name, *args)


def _true(a: Node) -> Node:
    return apply("ne", a, const(0))


# NumPy's functions by name. A truth value is the number 0 or 1.
_FUNCTIONS: dict[str, Callable[..., Node]] = {
    "add": _op("add"),
    "subtract": lambda a, b: apply("add", a, apply("neg", b)),
    "multiply": _op("mul"),
    "divide": _op("div"),
    "power": _op("pow"),
    "negative": _op("neg"),
    "positive": lambda a: a,
    "copy": lambda a: a,
    "square": lambda a: apply("mul", a, a),
    "reciprocal": lambda a: apply("div", const(1), a),
    "absolute": _op("abs"),
    "fabs": _op("abs"),
    "sqrt": _op("sqrt"),
    "exp": _op("exp"),
    "log": _op("log"),
    "minimum": _op("min"),
    "maximum": _op("max"),
    "clip": _clip,
    "sign": lambda a: apply(
        "where",
        apply("lt", const(0), a),
        const(1),
        apply("where", apply("lt", a, const(0)), const(-1), a),
    ),
    "where": lambda condition, a, b: apply("where", condition, a, b),
    "less": _op("lt"),
    "less_equal": _op("le"),
    "greater": lambda a, b: apply("lt", b, a),
    "greater_equal": lambda a, b: apply("le", b, a),
    "equal": _op("eq"),
    "not_equal": _op("ne"),
    "logical_and": lambda a, b: apply("min", _true(a), _true(b)),
    "logical_or": lambda a, b: apply("max", _true(a), _true(b)),
    "logical_not": lambda a: apply("eq", a, const(0)),
    "matmul": _matmul,
    "dot": lambda a, b: _matmul(a, b) if a.rank and b.rank else apply("mul", a, b),
    "outer": _outer,
    "sum": lambda a: _reduce("sum", a),
    "mean": lambda a: apply("div", _reduce("sum", a), _size(a)),
    "max": lambda a: _reduce("amax", a),
    "min": lambda a: apply("neg", _reduce("amax", apply("neg", a))),
    "norm": _norm,
    "size": _size,
    "zeros_like": lambda a: const(0, a.rank),
    "ones_like": lambda a: const(1, a.rank),
}
_SYNONYMS = {
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "invert": "logical_not",
    "inner": "dot",
    "vdot": "dot",
    "amax": "max",
    "amin": "min",
}


def _call(name: str, *args: Any, **named: Any) -> "Symbol":
    function = _FUNCTIONS.get(_SYNONYMS.get(name, name))
    if function is None:
        raise Untraceable(
            f"np.{name} cannot be compiled. Write it with: {', '.join(sorted(_FUNCTIONS))}."
        )
    nodes = [None if arg is None and name in ("clip", "norm") else as_node(arg) for arg in args]
    try:
        node = function(*nodes, **{k: as_node(v) for k, v in named.items() if v is not None})
    except TypeError:
        raise Untraceable(
            f"np.{name} cannot be compiled with these arguments. Leave out options such as axis."
        ) from None
    if node.depth > MAX_DEPTH:
        raise Untraceable(f"past the limit of {MAX_DEPTH} operations in a row. Shorten the rule.")
    return Symbol(node)


def _method(name: str) -> Callable[..., "Symbol"]:
    return lambda self, *args, **named: _call(name, self, *args, **named)


def _refusal(message: str) -> Callable[..., NoReturn]:
    def refuse(*args: Any, **named: Any) -> NoReturn:
        raise Untraceable(message)

    return refuse


class Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """Looks like a NumPy scalar, vector or matrix to the rule."""

    def __init__(self, node: Node) -> None:
        self.node = node

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **named: Any) -> "Symbol":
        (out,) = named.pop("out", [None])
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        result = _call(name, *args, **named)
        # As in NumPy, `+=` changes an array under all of its names, and only rebinds a scalar.
        if out is None or as_node(out).rank == 0:
            return result
        out.node = result.node
        return out

    def __array_function__(self, function: Any, types: Any, args: Any, named: Any) -> "Symbol":
        return _call(function.__name__, *args, **named)

    sum = _method("sum")
    mean = _method("mean")
    max = _method("max")
    min = _method("min")
    dot = _method("dot")
    clip = _method("clip")
    copy = _method("copy")
    size = property(_method("size"))

    __bool__ = _refusal(
        "`if`, `and`, `or`, `min()` and `max()` need a value that is known only while the rule "
        "runs. Use np.where(condition, a, b), &, |, np.minimum or np.maximum."
    )
    __float__ = __int__ = __index__ = __array__ = _refusal(
        "this needs a plain number, which is known only while the rule runs. Use NumPy's "
        "functions, as in np.sqrt for math.sqrt, and leave out float() and np.array()."
    )
    __getitem__ = __setitem__ = __iter__ = _refusal(
        "single elements cannot be compiled. Work on whole vectors, with @, np.sum and np.where."
    )
    __len__ = _refusal("len() cannot be compiled. Use t.x.size, or np.zeros_like(t.x).")

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f".{name} cannot be compiled. Use .sum, .mean, .max, .min, .dot, .clip, .copy or .size."
        )
