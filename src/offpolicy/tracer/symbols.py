"""Stand-ins for NumPy values, which record the operations that a rule applies to them."""

from collections.abc import Callable, Iterator
from functools import partial, partialmethod
from typing import Any, NoReturn

import numpy as np

from offpolicy.algorithms.blame import Untraceable
from offpolicy.tracer.operations import BY_ELEMENT, FUNCTIONS, SYNONYMS, broadcast, is_truth
from offpolicy.tracer.graph import Node, apply, array, const
from offpolicy.tracer.paths import current_path, deciding_parameters

_NUMBER = int | float | np.integer | np.floating | np.bool_
_METHODS = ("sum", "mean", "max", "min", "any", "all", "dot", "trace")


class NeedsValues(Untraceable):
    """The rule can be traced once these parameters are plain numbers."""

    def __init__(self, parameters: set[str]) -> None:
        super().__init__(f"this needs the value of {', '.join(sorted(parameters))}.")
        self.parameters = parameters


def _is_plain_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and not isinstance(value, Symbol)


def _fits(values: Any) -> bool:
    """Is this a plain array of the shape of a vector or a matrix of the state?"""
    size = current_path().size
    return values.dtype.kind in "biuf" and values.shape in ((), (size,), (size, size))


def as_node(value: Any) -> Node:
    if isinstance(value, Symbol):
        return value.node
    if isinstance(value, _NUMBER):
        return const(float(value))
    if isinstance(value, list | tuple) and not any(isinstance(x, Symbol) for x in value):
        value = np.array(value)
    if type(value) is not np.ndarray:
        raise Untraceable(f"a value of type {type(value).__name__} cannot be compiled.")
    if not _fits(value) or np.isnan(value).any():
        raise Untraceable(
            "this array cannot be compiled. One that can has a number for each feature, or for "
            "each pair of them."
        )
    return array(value)


def call(name: str, *args: Any, **named: Any) -> Any:
    """NumPy's function of this name, on symbols and plain values."""
    name = SYNONYMS.get(name, name)
    if name not in FUNCTIONS:
        raise Untraceable(f"np.{name} cannot be compiled.")
    current_path().count_operation()
    if name in BY_ELEMENT and any(_is_plain_array(arg) and not _fits(arg) for arg in args):
        return _by_element(partial(call, name), args)
    nodes = [None if arg is None else as_node(arg) for arg in args]
    options = {key: as_node(value) for key, value in named.items() if value is not None}
    mask = _common_mask([*args, *named.values()])
    if mask is not None and name not in BY_ELEMENT:
        raise Untraceable(f"np.{name} of a selection cannot be compiled. Use np.where.")
    try:
        return Symbol(FUNCTIONS[name](*nodes, **options), mask)
    except TypeError:
        raise Untraceable(f"np.{name} cannot be compiled with these arguments.") from None


def _by_element(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """An array of another length than the features', such as a batch, is so many scalars."""
    boxes = []
    for arg in args:
        if isinstance(arg, Symbol) and arg.ndim:
            raise Untraceable("arrays of these shapes cannot be compiled together.")
        boxes.append(boxed([arg]).reshape(()) if isinstance(arg, Symbol) else arg)
    return np.frompyfunc(function, len(args), 1)(*boxes)


class _Scalars(np.ndarray[Any, Any]):
    def astype(self, kind: Any) -> Any:  # type: ignore[override]
        return _by_element(lambda symbol: symbol.astype(kind), (self,))

    def __array_wrap__(self, result: Any, *args: Any) -> Any:
        return result.view(_Scalars) if result.ndim else result.item()


def boxed(symbols: list["Symbol"]) -> Any:
    return np.fromiter(symbols, object, len(symbols)).view(_Scalars)


def _common_mask(values: list[Any]) -> Node | None:
    masks = {getattr(v, "mask", None) for v in values if v is not None and as_node(v).rank}
    if len(masks) > 1:
        raise Untraceable("arrays that differ in their masks cannot be compiled together.")
    return next(iter(masks), None)


class Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """Looks like a NumPy scalar, vector or matrix to the rule. With a `mask`, like `a[mask]`."""

    def __init__(self, node: Node, mask: Node | None = None) -> None:
        self.node = node
        self.mask = mask

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` and `np.isscalar` then answer as they do when the rule runs."""
        return np.ndarray if self.ndim else np.bool_ if is_truth(self.node) else np.float64

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **named: Any) -> Any:
        (out,) = named.pop("out", [None])
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        result = call(name, *args, **named)
        # As in NumPy, `+=` changes an array under all of its names, and only rebinds a scalar.
        if out is None or out.ndim == 0:
            return result
        if isinstance(out, Symbol):
            out.node = result.node
            return out
        # A plain array cannot hold symbols. Spoilt, it cannot be used under another name.
        out[...] = np.nan
        return result

    def __array_function__(self, function: Any, types: Any, args: Any, named: Any) -> Any:
        if function.__name__ in ("shape", "size", "ndim") and len(args) == 1 and not named:
            return getattr(self, function.__name__)
        if function is np.transpose and len(args) == 1 and not named:
            return self.T
        return call(function.__name__, *args, **named)

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS or name in BY_ELEMENT or name == "round":
            return partial(call, name, self)
        raise AttributeError(f".{name} cannot be compiled.")

    @property
    def ndim(self) -> int:
        return self.node.rank

    @property
    def shape(self) -> tuple[int, ...]:
        if self.mask is not None:
            raise Untraceable("the size of a selection cannot be compiled. Use mask.sum().")
        return (current_path().size,) * self.ndim

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def T(self) -> "Symbol":
        return _Transposed(self) if self.ndim == 2 else self

    def transpose(self) -> "Symbol":
        return self.T

    def __len__(self) -> int:
        if not self.ndim:
            raise TypeError("a scalar has no len()")
        return self.shape[0]

    def __iter__(self) -> Iterator["Symbol"]:
        if self.ndim != 1:
            raise Untraceable("a loop compiles over a vector alone.")
        return (Symbol(Node("element", (self.node,), 0, k)) for k in range(len(self)))

    def astype(self, kind: Any) -> "Symbol":
        if np.dtype(kind) == bool:
            return call("not_equal", self, 0)
        if np.dtype(kind) not in (float, int):
            raise Untraceable(f"the type {np.dtype(kind)} cannot be compiled.")
        return call("multiply", 1, self if np.dtype(kind) == float else call("trunc", self))

    def _selection(self, index: Any) -> Node:
        """The mask that an index stands for."""
        if isinstance(index, Symbol):
            selects = is_truth(index.node) and index.mask is None
        else:
            selects = type(index) is np.ndarray and index.dtype == bool
        if not selects or self.mask is not None or not 0 < self.ndim == index.ndim:
            raise Untraceable("indexing cannot be compiled, but for a mask such as [t.x > 0].")
        return as_node(index)

    def __getitem__(self, index: Any) -> "Symbol":
        return Symbol(self.node, self._selection(index))

    def __setitem__(self, index: Any, value: Any) -> None:
        if index is ... or (isinstance(index, slice) and index == slice(None)):
            _common_mask([self, value])
            self.node = broadcast(as_node(value), self.ndim)
        else:
            mask = _common_mask([self[index], value])
            assert mask is not None
            self.node = apply("where", mask, as_node(value), self.node)

    def fill(self, value: Any) -> None:
        self[...] = value

    def __bool__(self) -> bool:
        if self.ndim:
            raise Untraceable("an array is neither true nor false. Use .any() or .all().")
        return current_path().decide(self.node)

    def _plain_number(self, *args: Any, **named: Any) -> NoReturn:
        if parameters := deciding_parameters(self.node):
            raise NeedsValues(parameters)
        raise Untraceable("this needs a plain number, which is known only while the rule runs.")

    __float__ = __int__ = __index__ = __array__ = __hash__ = _plain_number

    def _rounded(self, name: str) -> "Symbol":
        return call(name, self)

    __floor__ = partialmethod(_rounded, "floor")
    __ceil__ = partialmethod(_rounded, "ceil")
    __trunc__ = partialmethod(_rounded, "trunc")
    __round__ = partialmethod(_rounded, "rint")


class _Transposed(Symbol):
    """A view, as in NumPy: a change to either matrix is a change to both."""

    def __init__(self, base: Symbol) -> None:
        self._base, self.mask = base, base.mask

    @property
    def node(self) -> Node:
        return FUNCTIONS["transpose"](self._base.node)

    @node.setter
    def node(self, node: Node) -> None:
        self._base.node = FUNCTIONS["transpose"](node)
