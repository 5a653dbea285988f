"""Applies a row of the table to values that are known only while the rule runs.

The row says what is computed. All else is NumPy's own answer: the real function is called on
small examples of the arguments, which gives the result's type, any error, and any shared memory.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from inspect import BoundArguments
from itertools import product
from typing import Any, NoReturn

import numpy as np
from numpy.lib.stride_tricks import as_strided

from offpolicy.algorithms.counts import Count
from offpolicy.algorithms.truths import Truth
from offpolicy.common.blame import Untraceable
from offpolicy.common.errors import warn
from offpolicy.tracer import formulas, stops
from offpolicy.tracer.graph import Node
from offpolicy.tracer.indexing import Mask, places_or_mask
from offpolicy.tracer.operations import BY_NAME, OPTIONS, Operation, function_named
from offpolicy.tracer.paths import current_path, deciding_parameters
from offpolicy.tracer.tensors import Tensor, by_element, constant, of_node

# The types that are modelled. A kernel holds them all as float64.
TRUTHS, INTEGERS, FLOATS = (bool, Truth, np.bool_), (int, np.int64), (float, Count, np.float64)
TYPES = (*TRUTHS, *INTEGERS, *FLOATS)
_PYTHONS = (bool, int, float)  # These raise errors where NumPy's give inf or NaN.
_MOST_COMBINATIONS = 32
_SUM_OF_TRUTHS = "these are NumPy's truth values, so True + True is True. To count, multiply by 1."


class NeedsValues(Untraceable):
    """The rule can be traced once these parameters are plain numbers."""

    def __init__(self, parameters: set[str]) -> None:
        super().__init__(f"this needs the value of {', '.join(sorted(parameters))}.")
        self.parameters = parameters


class NeedsOneType(Untraceable):
    """These values are integers at some times and floats at others, and here that matters."""

    def __init__(self, *values: "Traced") -> None:
        super().__init__("this depends on whether a number is an integer or a float.")
        self.nodes = [node for v in values if len(v.types) > 1 for node in v.tensor.nodes]


@dataclass(frozen=True, eq=False)
class Traced:
    """A number or an array whose value is known only while the rule runs."""

    tensor: Tensor
    # Of it, or of its elements. There are several for `min(1, rho)`, or a parameter in [0.5, 1].
    types: frozenset[type]
    is_array: bool

    @staticmethod
    def of(node: Node, *types: type) -> "Traced":
        return Traced(of_node(node), frozenset(types or [np.float64]), is_array=node.rank > 0)

    @cached_property
    def sorted_types(self) -> list[type]:
        return sorted(self.types, key=TYPES.index)

    def example(self, kind: type, needs_shape: bool = False, value: int = 1) -> Any:
        """Returns a plain value of this type, which takes next to no memory."""
        if not self.is_array:
            return kind(value)
        if self.tensor.mask is not None:
            return np.full(1, value, kind)
        if needs_shape:
            return as_strided(np.full(1, value, kind), self.tensor.shape, [0] * self.tensor.ndim)
        return np.full((1,) * self.tensor.ndim, value, kind)

    def refuse_as_plain(self) -> NoReturn:
        """Raises the error for code that needs the value now, such as `range`."""
        if parameters := deciding_parameters(*self.tensor.nodes):
            raise NeedsValues(parameters)
        raise Untraceable(
            "this line needs a plain number, as `range`, a list's index and most of Python do, "
            "but the value is known only while the rule runs."
        )


class Effect(Enum):
    """What a call does with the memory of its first array."""

    NEW = auto()  # Nothing.
    VIEW = auto()  # The result shares it.
    WRITES = auto()  # The result goes there, and the call returns None.
    RETURNS_IT = auto()  # The result goes there, and the call returns that very array.


def traced_in(value: Any) -> list[Traced]:
    """Lists the traced values in an argument, also from inside lists and slices."""
    if type(value) is slice:
        return traced_in((value.start, value.stop, value.step))
    if type(value) in (list, tuple):
        return [traced for member in value for traced in traced_in(member)]
    return [value] if isinstance(value, Traced) else []


def as_operand(value: Any) -> Any:
    """Returns a number or an array as it is, and a list as the array that NumPy makes of it."""
    if type(value) in (list, tuple, range):
        if traced_in(value):
            return evaluate("numpy.stack", [list(value)], {})[0]
        value = np.array(value)
    is_numpy = type(value) is np.ndarray or isinstance(value, np.generic)
    if isinstance(value, Traced | int | float | Truth) or (is_numpy and value.dtype.kind in "biuf"):
        return value
    raise Untraceable(f"a value of type {type(value).__name__} cannot be compiled.")


def tensor_of(operand: Any) -> Tensor:
    return operand.tensor if isinstance(operand, Traced) else constant(np.asarray(operand, float))


def evaluate(name: str, args: Any, named: dict[str, Any]) -> tuple[Traced, Effect]:
    """Returns the result of the function with this name in the table, and its effect on memory."""
    shown = name.replace("numpy.ndarray", "").replace("numpy.", "np.")
    if name not in BY_NAME:
        raise Untraceable(f"{shown} cannot be compiled.")
    if not set(np.geterr().values()) <= {"ignore", "warn"}:
        raise Untraceable("arithmetic that np.errstate makes raise errors cannot be compiled.")
    try:
        return _Call(name, args, dict(named)).evaluate()
    except _Unmodelled:
        raise Untraceable(f"{shown} cannot be compiled with these arguments.") from None
    except Exception as fault:  # It may be NumPy's own, which the uncompiled rule then meets.
        raise Untraceable(f"{type(fault).__name__}: {fault}") from None


class _Unmodelled(Exception):
    """The row does not model some argument, keyword or type of the call."""


@dataclass(frozen=True)
class _Answer:
    """What NumPy does, for one choice of the arguments' types."""

    kind: type
    ndim: int | None  # None for a scalar.
    effect: Effect
    has_floats: bool  # Among the arguments.


class _Call:
    def __init__(self, name: str, args: Any, named: dict[str, Any]) -> None:
        self.operation: Operation = BY_NAME[name]
        self.function = function_named(name)
        signature = self.operation.signature
        # Asking for a wider type changes no value, so any function may.
        self.dtype = None if "dtype" in signature.parameters else named.pop("dtype", None)
        try:
            self.bound = signature.bind(*args, **named)
        except TypeError:
            raise _Unmodelled from None
        for key, value in self.bound.arguments.items():
            if key in OPTIONS and (traced := traced_in(value)):
                traced[0].refuse_as_plain()
        self.operands: list[Any] = []
        self.bound = self._with_operands(self._noted)
        self.traced = list(dict.fromkeys(x for x in self.operands if isinstance(x, Traced)))

    def _noted(self, value: Any, is_index: bool) -> Any:
        self.operands.append(as_operand(value))
        return self.operands[-1]

    def _with_operands(self, change: Callable[[Any, bool], Any]) -> BoundArguments:
        """Returns the arguments, with `change(value, is_index)` for each array and number."""

        def in_index(entry: Any) -> Any:
            if not (entry is None or entry is ... or isinstance(entry, slice)):
                return change(entry, True)
            if traced := traced_in(entry):
                traced[0].refuse_as_plain()
            return entry

        arguments = dict(self.bound.arguments)
        for key, value in arguments.items():
            if key == "index":
                arguments[key] = tuple(map(in_index, value))
            elif key == "arrays":
                if not isinstance(value, list | tuple):
                    raise _Unmodelled
                arguments[key] = tuple(change(each, False) for each in value)
            elif key not in OPTIONS and value is not None:
                arguments[key] = change(value, False)
        return BoundArguments(self.bound.signature, arguments)

    def evaluate(self) -> tuple[Traced, Effect]:
        """Each choice of the arguments' types must give the same nodes."""
        self._require_modelled_operands()
        path, before = current_path(), current_path().stop
        results: list[tuple[_Answer, Tensor, Node]] = []
        choices, faults = self._choices_of_types(), []
        for types in choices:
            path.stop = before
            try:
                answer = self._ask_numpy(types)
                results.append((answer, self._built(answer), path.stop))
            except (Exception, Untraceable) as fault:
                faults.append(fault)
        if not results:
            raise faults[0]
        answer, tensor, stop = results[0]
        if faults or any(not tensor.is_same(t) or s != stop for _, t, s in results[1:]):
            raise NeedsOneType(*self.traced)

        kinds = frozenset(each.kind for each, _, _ in results)
        if kinds <= set(INTEGERS) and self._can_be_inexact(answer):
            for node in dict.fromkeys(tensor.nodes):
                stops.require_exact(node, any_size=kinds == {int} and node.op in formulas.ROUNDINGS)
            tensor = tensor.map(formulas.without_negative_zero)
        return Traced(tensor, kinds, answer.ndim is not None), answer.effect

    def _can_be_inexact(self, answer: _Answer) -> bool:
        """Moving NumPy's integers about makes no new ones. Python's may be of any size."""
        return not self.operation.only_moves or answer.has_floats or int in self._python_types

    @property
    def _python_types(self) -> set[type]:
        return {kind for each in self.traced for kind in each.types if kind in _PYTHONS}

    def _require_modelled_operands(self) -> None:
        takes_selections = self.operation.by_element or self.operation.selections
        if not takes_selections and any(each.tensor.mask is not None for each in self.traced):
            raise Untraceable("this cannot be compiled for a selection. Use np.where.")
        # Beside float32, NumPy rounds a Python number to that precision first.
        dtypes = (x.dtype for x in self.operands if isinstance(x, np.ndarray | np.generic))
        if self._python_types and any(dtype.type not in TYPES for dtype in dtypes):
            raise _Unmodelled

    def _choices_of_types(self) -> list[dict[Traced, type]]:
        options = [each.sorted_types for each in self.traced]
        if math.prod(map(len, options)) <= _MOST_COMBINATIONS:
            choices = list(product(*options))
        else:  # Many operands are only ever joined, where the widest type wins.
            choices = [tuple(kind if kind in own else own[0] for own in options) for kind in TYPES]
        return [dict(zip(self.traced, choice, strict=True)) for choice in choices]

    def _ask_numpy(self, types: dict[Traced, type]) -> _Answer:
        needs_shapes, examples = self.operation.needs_shapes, []

        def example(value: Any, is_index: bool) -> Any:
            if isinstance(value, Traced):
                is_place = is_index and types[value] not in TRUTHS
                value = value.example(types[value], needs_shapes, 0 if is_place else 1)
            elif isinstance(value, np.ndarray) and not needs_shapes:
                value = np.ones((1,) * value.ndim, value.dtype)
            elif isinstance(value, np.ndarray):
                value = value.copy()
            if not is_index:
                examples.append(value)
            return value

        bound = self._with_operands(example)
        wider = {} if self.dtype is None else {"dtype": self.dtype}
        result = self.function(*bound.args, **bound.kwargs, **wider)
        effect = _effect(result, examples[0], self.operation)
        result = examples[0] if effect is Effect.WRITES else result
        is_array = type(result) is np.ndarray
        kind = result.dtype.type if is_array else type(result)
        has_floats = any(_is_float(each) for each in examples)
        if kind not in TYPES:
            raise Untraceable(f"the type {kind.__name__} cannot be compiled.")
        narrows = wider and kind not in FLOATS and (has_floats or kind in TRUTHS)
        if narrows or not (kind in FLOATS or self.operation.whole):
            raise _Unmodelled
        return _Answer(kind, result.ndim if is_array else None, effect, has_floats)

    def _built(self, answer: _Answer) -> Tensor:
        operation, build = self.operation, self.operation.build
        if answer.kind in TRUTHS:
            build = operation.of_truths or build
        elif answer.kind in INTEGERS:
            build = operation.of_integers or build
        bound = self._with_operands(_as_argument)
        tensor = (
            _by_element(build, bound)
            if operation.by_element
            else build(*bound.args, **bound.kwargs)
        )
        if (1 if tensor.mask is not None else tensor.ndim) != (answer.ndim or 0):
            raise _Unmodelled

        if answer.kind in TRUTHS:
            if operation is BY_NAME["numpy.add"] and answer.ndim is None:
                warn(stops.here(_SUM_OF_TRUTHS))
            return tensor.map(formulas.truth)
        if answer.kind in _PYTHONS and operation.by_element:
            arguments = [tensor_of(operand).nodes[0] for operand in self.operands]
            stops.diverges_unless_finite(_by_element(operation.build, bound).nodes[0], arguments)
        if answer.kind in INTEGERS and answer.has_floats:
            return tensor.map(formulas.truncated)
        return tensor


def _by_element(formula: Callable[..., Node], bound: BoundArguments) -> Tensor:
    tensors = {key: value for key, value in bound.arguments.items() if isinstance(value, Tensor)}
    options = {key: value for key, value in bound.arguments.items() if key not in tensors}

    def of_one_element(*nodes: Node) -> Node:
        return formula(**dict(zip(tensors, nodes, strict=True)), **options)

    return by_element(of_one_element, *tensors.values())


def _is_float(example: Any) -> bool:
    return isinstance(example, float) or getattr(example, "dtype", np.dtype(int)).kind == "f"


def _as_argument(operand: Any, is_index: bool) -> Tensor | Mask:
    if not is_index:
        return tensor_of(operand)
    kinds = operand.types if isinstance(operand, Traced) else {np.asarray(operand).dtype.type}
    if kinds.isdisjoint(TRUTHS):
        return places_or_mask(tensor_of(operand))
    if not kinds <= set(TRUTHS):
        raise _Unmodelled
    return Mask(tensor_of(operand))


def _effect(result: Any, first: Any, operation: Operation) -> Effect:
    if result is None:
        return Effect.WRITES
    if not (isinstance(first, np.ndarray) and isinstance(result, np.ndarray)):
        return Effect.NEW
    if result is first and not operation.may_be_view:
        return Effect.RETURNS_IT
    is_view = operation.may_be_view or np.may_share_memory(result, first)
    return Effect.VIEW if is_view else Effect.NEW
