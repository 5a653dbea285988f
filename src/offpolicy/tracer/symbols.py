"""Defines the symbols that pass for numbers and arrays, and record what a rule does with them.

A `ScalarSymbol` never changes. An `ArraySymbol` can, under all of its names and views, as in NumPy.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from offpolicy.common.blame import Untraceable
from offpolicy.common.digests import digest
from offpolicy.tracer.calls import Effect, evaluate
from offpolicy.tracer.operations import BY_NAME, METHOD, function_named, name_of
from offpolicy.tracer.paths import current_path
from offpolicy.tracer.shapes import squeeze
from offpolicy.tracer.stops import here
from offpolicy.tracer.traced import TYPES, NeedsOneType, Traced, traced_in
from offpolicy.usercode.object_state import SelfDescribing

_GET, _SET, _TRANSPOSE = "operator.getitem", "operator.setitem", "numpy.transpose"
_ABOUT_SHAPES = ("shape", "size", "ndim")
# For a vector these give a tuple of the one array that `np.flatnonzero` does.
_NONZERO = ("numpy.nonzero", "numpy.where", f"{METHOD}.nonzero")


def symbol_of(content: Any) -> "Symbol":
    """Returns the symbol for a traced value, or for a plain array that nothing else holds."""
    is_scalar = isinstance(content, Traced) and not content.is_array
    return ScalarSymbol(content) if is_scalar else ArraySymbol(content)


def symbols_in(value: Any) -> list["Symbol"]:
    """Lists the symbols in an argument, also from inside lists."""
    if type(value) in (list, tuple):
        return [symbol for member in value for symbol in symbols_in(member)]
    return [value] if isinstance(value, Symbol) else []


def content_of(value: Any) -> Any:
    """Returns an argument with each symbol in it replaced by what that holds now."""
    if isinstance(value, Symbol):
        return value.content
    if type(value) in (list, tuple):
        return type(value)(map(content_of, value))
    if type(value) is slice:
        return slice(*content_of((value.start, value.stop, value.step)))
    return value


def _contents_by_name(named: dict[str, Any]) -> dict[str, Any]:
    return {key: content_of(value) for key, value in named.items()}


def call(name: str, args: Any, named: dict[str, Any], function: Any = None) -> Any:
    """Does a call on symbols and plain values, and returns a symbol where NumPy gives a value.

    `name` is as in the table of operations. `function` is the real one, if the table may lack it.
    """
    contents, options = content_of(args), _contents_by_name(named)
    if not traced_in([contents, list(options.values())]):
        return _call_on_constants(name, args, named, function or function_named(name))
    if name in _NONZERO and len(args) == 1 and not named:
        return (call("numpy.flatnonzero", args, {}),)
    if named.get("out") is not None:
        return _call_into(name, args, dict(named), isinstance(function, np.ufunc))
    options.pop("out", None)
    result, effect = evaluate(name, contents, options)
    if effect is Effect.NEW:
        return symbol_of(result)

    # The first array is the first argument, except after the subscripts of `np.einsum`.
    position = next(k for k, arg in enumerate(args) if type(arg) is not str)
    first = args[position]
    if isinstance(first, list | tuple) and effect is not Effect.WRITES:
        return symbol_of(result)  # NumPy made an array of it.
    if effect is Effect.VIEW:
        return _View(_as_array(first), name, contents, position, options, result)
    _as_array(first).store(result)
    return first if effect is Effect.RETURNS_IT else None


def _as_array(value: Any) -> "ArraySymbol":
    """Returns the target of a write, which must be able to hold symbols."""
    if isinstance(value, ArraySymbol):
        return value
    if isinstance(value, np.ndarray) and value.flags.writeable:
        # It is changed all the same, so that an array which outlives the step is found out.
        value[...] = value == 0
    raise Untraceable("a write to this array cannot be compiled. Make it with np.zeros_like.")


def _call_into(name: str, args: Any, named: dict[str, Any], is_ufunc: bool) -> "ArraySymbol":
    """Does a call that has `out=`, and perhaps a ufunc's `where=`, and returns the `out` array."""
    out = named.pop("out")
    out = _as_array(out[0] if type(out) is tuple else out)
    where = {"where": named.pop("where")} if is_ufunc and "where" in named else {}
    result = call(name, args, named)
    goes_by_element = name in BY_NAME and BY_NAME[name].by_element
    if not goes_by_element and (np.shape(result), result.dtype) != (out.shape, out.dtype):
        raise Untraceable("an `out` of another shape or type cannot be compiled.")
    call("numpy.copyto", (out, result), where)
    return out


def _call_on_constants(name: str, args: Any, named: dict[str, Any], function: Any) -> Any:
    """Lets NumPy do a call in which nothing depends on the run. A new array becomes a symbol."""
    contents, options = content_of(args), _contents_by_name(named)
    symbols = symbols_in([args, list(named.values())])
    arrays = [symbol for symbol in symbols if isinstance(symbol, ArraySymbol)]
    result = function(*contents, **options)
    if result is None or isinstance(result, int | float | np.generic):
        return result
    if type(result) is np.ndarray:
        for array in arrays:
            if result is array.content:
                return array
        if args and isinstance(args[0], ArraySymbol) and np.may_share_memory(result, contents[0]):
            return _View(args[0], name, contents, 0, options, result)
        if is_new_array(result, [*contents, *options.values()]):
            return ArraySymbol(result)
    for array in arrays:
        array.freeze()  # The result may share its memory, and would not follow a symbol.
    return result


def is_new_array(result: Any, arguments: list[Any]) -> bool:
    """Tells whether a result is an array of a modelled type that shares no argument's memory."""
    if type(result) is not np.ndarray or result.dtype.type not in TYPES:
        return False
    given = [x for argument in arguments for x in _as_tuple(argument)]
    return not any(isinstance(x, np.ndarray) and np.may_share_memory(result, x) for x in given)


class Symbol(SelfDescribing):
    """Holds what scalar and array symbols share. Operators are added below, from the table."""

    def __init__(self, content: Any) -> None:
        self._content = content

    @property
    def content(self) -> Any:
        """Returns the `Traced` value, or a plain array for as long as the symbol is a constant."""
        return self._content

    @property
    def digest(self) -> str:
        """Changes with the content."""
        if not isinstance(content := self.content, Traced):
            return digest(content)
        return digest([node.digest for node in content.tensor.nodes])

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **named: Any) -> Any:
        if method == "__call__":
            return call(name_of(ufunc), args, named, ufunc)
        return call(f"{name_of(ufunc)}.{method}", args, named, getattr(ufunc, method))

    def __array_function__(self, function: Any, types: Any, args: Any, named: Any) -> Any:
        if function.__name__ in _ABOUT_SHAPES and len(args) == 1 and not named:
            return self._about_shape(function.__name__)
        if function is np.diag_indices_from:  # It reads only the shape.
            return function(np.empty(self._about_shape("shape"), []))
        return call(name_of(function), args, named, function)

    def _about_shape(self, name: str) -> Any:
        """Returns the symbol's `shape`, `size` or `ndim`."""
        content = self.content
        shape = content.tensor.shape if isinstance(content, Traced) else content.shape
        return {"shape": shape, "size": int(np.prod(shape)), "ndim": len(shape)}[name]

    def ask(self, question: Callable[[Any], Any]) -> Any:
        """Returns `question(example)` for a plain example of the symbol's type."""
        if not isinstance(content := self.content, Traced):
            return question(content)
        answers = {question(content.example(kind)) for kind in content.types}
        if len(answers) > 1:
            raise NeedsOneType(content)
        return answers.pop()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if not self.ask(lambda value: hasattr(value, name)):
            raise AttributeError(f"'{self.__class__.__name__}' object has no attribute '{name}'")
        if name in _ABOUT_SHAPES:
            return self._about_shape(name)
        if name == "dtype":
            return self.ask(lambda value: value.dtype)
        if name == "T":
            return call(_TRANSPOSE, (self,), {})
        is_method = self.ask(lambda value: callable(getattr(value, name)))
        if is_method:
            return lambda *args, **named: call(f"{METHOD}.{name}", (self, *args), named)
        if isinstance(self.content, Traced):
            raise Untraceable(f".{name} cannot be compiled.")
        return getattr(self.plain(), name)

    def plain(self) -> Any:
        """Returns a constant's value, for code that takes no symbols. Any other symbol raises."""
        self.content.refuse_as_plain()

    def __bool__(self) -> bool:
        if not isinstance(content := self.content, Traced):
            return bool(content)
        if self._about_shape("size") != 1:
            raise Untraceable("an array is neither true nor false. Use .any() or .all().")
        return current_path().decide(squeeze(content.tensor).nodes[0])

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return _operate("operator.floordiv", self, other), _operate("operator.mod", self, other)

    def __float__(self) -> float:
        return float(self.plain())

    def __int__(self) -> int:
        return int(self.plain())

    def __index__(self) -> int:
        return self.plain().__index__()

    def __hash__(self) -> int:
        return hash(self.plain())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.plain(), dtype, copy=copy)

    def __reduce_ex__(self, protocol: Any) -> NoReturn:
        raise Untraceable("pickling cannot be compiled.")

    def __format__(self, specification: str = "") -> str:
        path = current_path(None)
        if path and not path.printed:
            path.printed = here("a value as text cannot be compiled.")
        return "…"

    __repr__ = __str__ = __format__


class ScalarSymbol(Symbol):
    """Looks like a number to the rule."""

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Gives the type of the number, so that `np.isscalar` answers as it does in a run."""
        return self.content.sorted_types[-1]

    def __copy__(self, memo: Any = None) -> "ScalarSymbol":
        return self

    __deepcopy__ = __copy__

    def __round__(self, *digits: Any) -> Any:
        return call("builtins.round", (self, *digits), {})

    def __floor__(self) -> Any:
        return call("math.floor", (self,), {})

    def __ceil__(self) -> Any:
        return call("math.ceil", (self,), {})

    def __trunc__(self) -> Any:
        return call("math.trunc", (self,), {})


class ArraySymbol(Symbol):
    """Looks like a NumPy array to the rule."""

    _is_frozen = False
    is_written = False

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return np.ndarray

    def store(self, content: Traced) -> None:
        """Replaces all that the array holds."""
        if isinstance(self.content, Traced) and content.tensor.is_same(self.content.tensor):
            return
        if self._is_frozen:
            raise Untraceable("a write to an array that others may share cannot be compiled.")
        self._content = content
        self.is_written = True

    def freeze(self) -> None:
        """Refuses later writes of symbols, which something that shares the memory would miss."""
        self._is_frozen = True

    def plain(self) -> Any:
        """Returns a constant's array, after which no symbol may be written into it."""
        if isinstance(self.content, Traced):
            self.content.refuse_as_plain()
        self.freeze()
        return self.content

    def __copy__(self, memo: Any = None) -> Any:
        return call("numpy.copy", (self,), {})

    __deepcopy__ = __copy__

    def __len__(self) -> int:
        if not self.ndim:
            raise TypeError("len() of unsized object")
        return int(self.shape[0])

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        return call(_GET, (self, _as_tuple(index)), {})

    def __setitem__(self, index: Any, value: Any) -> None:
        call(_SET, (self, _as_tuple(index), value), {})


def _as_tuple(index: Any) -> tuple[Any, ...]:
    return tuple(index) if isinstance(index, tuple) else (index,)


class _View(ArraySymbol):
    """Stands for a view of another array, its base, and follows any change to that."""

    def __init__(
        self,
        base: ArraySymbol,
        name: str,
        args: Any,
        position: int,
        named: dict[str, Any],
        result: Any,
    ) -> None:
        """Remembers the call that made the view. The base is at `position` among its `args`."""
        self._base, self._name, self._named = base, name, named
        self._before, self._after = args[:position], args[position + 1 :]
        self._seen = base.content  # What the base held when the view was last worked out.
        self._content = result

    @property
    def content(self) -> Any:
        """Returns what the view holds, which is worked out again if the base has changed."""
        if (now := self._base.content) is not self._seen:
            if self._name in BY_NAME and BY_NAME[self._name].may_be_view:
                raise Untraceable("a change to an array that was reshaped cannot be compiled.")
            self._content, _ = evaluate(self._name, [*self._before, now, *self._after], self._named)
            self._seen = now
        return self._content

    def store(self, content: Traced) -> None:
        """Writes through to the base."""
        if isinstance(self.content, Traced) and content.tensor.is_same(self.content.tensor):
            return
        if self._name == _GET:
            call(_SET, (self._base, *self._after, content), {})
        elif BY_NAME.get(self._name) is BY_NAME[_TRANSPOSE] and not (self._after or self._named):
            self._base.store(evaluate(_TRANSPOSE, [content], {})[0])
        else:
            raise Untraceable("a write to this view cannot be compiled. Copy it first.")

    def freeze(self) -> None:
        self._base.freeze()

    def __getitem__(self, index: Any) -> Any:
        """Reads `table[i][j]` as `table[i, j]`, whose cost does not grow with the row."""
        if self._name == _GET and not isinstance(self._base.content, Traced):
            both = (*self._after[0], *content_of(_as_tuple(index)))
            is_read = (
                isinstance(self.content, Traced) and self.content.tensor.nodes[0].op == "entry"
            )
            if is_read and all(map(_is_one_place, both)):
                return self._base[both]
        return super().__getitem__(index)


def _is_one_place(entry: Any) -> bool:
    return not entry.is_array if isinstance(entry, Traced) else type(entry) is int


def _operate(name: str, *args: Any) -> Any:
    """Applies one of Python's operators, which the table calls `name`."""
    # Python repeats a list that is multiplied by an integer.
    if any(issubclass(type(arg), list | tuple) for arg in args):
        for arg in args:
            if isinstance(arg, ScalarSymbol):
                arg.plain()
    return call(name, args, {})


def _add_operators(name: str) -> None:
    """Gives symbols the operator that is called `operator.…` in the table."""
    word = name.removeprefix("operator.").rstrip("_")
    operate = partial(_operate, name)
    setattr(Symbol, f"__{word}__", lambda *args: operate(*args))
    if hasattr(np.ndarray, f"__r{word}__"):
        setattr(Symbol, f"__r{word}__", lambda self, other: operate(other, self))
        ufunc = function_named(BY_NAME[name].full_names[0])
        setattr(ArraySymbol, f"__i{word}__", lambda self, other: ufunc(self, other, out=self))


for _name in BY_NAME:
    if _name.startswith("operator.") and _name not in (_GET, _SET):
        _add_operators(_name)
