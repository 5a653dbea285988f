"""Applies a row of the table to values that are known only while the rule runs.

The row says what is computed. All else is NumPy's own answer: the real function is called on
small examples of the arguments, which gives the result's type, any error, and any shared memory.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from inspect import BoundArguments
from itertools import product
from typing import Any

import numpy as np

from offpolicy.algorithms.truths import Truth
from offpolicy.common.arrays import Array
from offpolicy.common.blame import Untraceable
from offpolicy.common.errors import warn
from offpolicy.tracer import formulas, stops
from offpolicy.tracer.graph import Node
from offpolicy.tracer.indexing import Mask, places_or_mask
from offpolicy.tracer.operations import BY_NAME, OPTIONS, Operation, function_named
from offpolicy.tracer.paths import current_path
from offpolicy.tracer.tensors import Tensor, by_element
from offpolicy.tracer.traced import (
    FLOATS,
    INTEGERS,
    TRUTHS,
    TYPES,
    NeedsOneType,
    Traced,
    tensor_of,
    traced_in,
)

_PYTHONS = (bool, int, float)  # These raise errors where NumPy's give inf or NaN.
_MOST_COMBINATIONS = 32
_SUM_OF_TRUTHS = "these are NumPy's truth values, so True + True is True. To count, multiply by 1."


class Effect(Enum):
    """Says what a call does with the memory of its first array."""

    NEW = auto()  # It leaves that alone, and the result is new.
    VIEW = auto()  # The result shares it.
    WRITES = auto()  # The result goes there, and the call returns None.
    RETURNS_IT = auto()  # The result goes there, and the call returns that very array.


def as_operand(value: Any) -> Any:
    """Returns a number or an array as it is, and a list as the array that NumPy makes of it."""
    if isinstance(value, list | tuple | range):
        if traced_in(value):
            return evaluate("numpy.stack", [list(value)], {})[0]
        value = np.array(value)
    is_numpy = type(value) is np.ndarray or isinstance(value, np.generic)
    if isinstance(value, Traced | int | float | Truth) or (is_numpy and value.dtype.kind in "biuf"):
        return value
    raise Untraceable(f"a value of type {type(value).__name__} cannot be compiled.")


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
    """Says that the row does not model some argument, keyword or type of the call."""


@dataclass(frozen=True)
class _Answer:
    """Holds what NumPy does in a call, for one choice of the arguments' types."""

    kind: type  # The type of the result, or of its elements.
    ndim: int | None  # The result's, or None for a scalar.
    effect: Effect
    has_floats: bool  # Is any argument a float, or an array of floats?


class _Call:
    """Binds one call's arguments to a row of the table, and works out the result."""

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
        """Returns an argument as an operand, and adds it to `operands`."""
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
            elif key == "indices":
                arguments[key] = change(value, True)
            elif key == "arrays":
                if not isinstance(value, list | tuple):
                    raise _Unmodelled
                arguments[key] = tuple(change(array, False) for array in value)
            elif key not in OPTIONS and value is not None:
                arguments[key] = change(value, False)
        return BoundArguments(self.bound.signature, arguments)

    def evaluate(self) -> tuple[Traced, Effect]:
        """Returns the result and its effect. All types that the arguments may have must agree."""
        self._require_modelled_operands()
        path = current_path()
        stop_before = path.stop
        results: list[tuple[_Answer, Tensor, Node]] = []
        faults = []
        for types in self._choices_of_types():
            path.stop = stop_before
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

        kinds = frozenset(other.kind for other, _, _ in results)
        if kinds <= set(INTEGERS) and self._can_be_inexact(answer):
            for node in dict.fromkeys(tensor.nodes):
                stops.require_exact(node, any_size=kinds == {int} and node.op in formulas.ROUNDINGS)
            tensor = tensor.map(formulas.without_negative_zero)
        return Traced(tensor, kinds, answer.ndim is not None), answer.effect

    def _can_be_inexact(self, answer: _Answer) -> bool:
        """Tells whether an integer result could be too large for a float64 to hold exactly.

        Moving NumPy's integers about makes no new ones, but Python's may be of any size.
        """
        return not self.operation.only_moves or answer.has_floats or int in self._python_types

    @property
    def _python_types(self) -> set[type]:
        """Returns which of Python's bool, int and float the traced arguments may be."""
        return {kind for value in self.traced for kind in value.types if kind in _PYTHONS}

    def _require_modelled_operands(self) -> None:
        """Refuses a selection that the row does not take, and a Python number beside float32."""
        takes_selections = self.operation.by_element or self.operation.selections
        if not takes_selections and any(value.tensor.mask is not None for value in self.traced):
            raise Untraceable("this cannot be compiled for a selection. Use np.where.")
        # Beside float32, NumPy rounds a Python number to that precision first.
        dtypes = (x.dtype for x in self.operands if isinstance(x, np.ndarray | np.generic))
        if self._python_types and any(dtype.type not in TYPES for dtype in dtypes):
            raise _Unmodelled

    def _choices_of_types(self) -> list[dict[Traced, type]]:
        """Lists the ways to give each traced argument one of the types that it may have."""
        options = [value.sorted_types for value in self.traced]
        if math.prod(map(len, options)) <= _MOST_COMBINATIONS:
            choices = list(product(*options))
        else:  # Many operands are only ever joined, where the widest type wins.
            choices = [
                tuple(kind if kind in kinds else kinds[0] for kinds in options) for kind in TYPES
            ]
        return [dict(zip(self.traced, choice, strict=True)) for choice in choices]

    def _ask_numpy(self, types: dict[Traced, type]) -> _Answer:
        """Calls the real function on small examples of these types, and returns what it did."""
        needs_shapes = self.operation.needs_shapes
        examples = []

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
        has_floats = any(map(_is_float, examples))
        if kind not in TYPES:
            raise Untraceable(
                f"the type {kind.__name__} cannot be compiled. Use float64, int64 or bool."
            )
        narrows = wider and kind not in FLOATS and (has_floats or kind in TRUTHS)
        if narrows or not (kind in FLOATS or self.operation.may_be_integer):
            raise _Unmodelled
        return _Answer(kind, result.ndim if is_array else None, effect, has_floats)

    def _built(self, answer: _Answer) -> Tensor:
        """Returns the tensor that the row builds, cast to the type of NumPy's answer."""
        operation, build = self.operation, self.operation.build
        if answer.kind in TRUTHS:
            build = operation.of_truths or build
        elif answer.kind in INTEGERS:
            build = operation.of_integers or build
        bound = self._with_operands(self._as_argument)
        if operation.by_element:
            tensor = _by_element(build, bound)
        else:
            tensor = build(*bound.args, **bound.kwargs)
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

    def _as_argument(self, operand: Any, is_index: bool) -> Tensor | Mask | Array:
        """Returns an operand as the row takes it: a tensor, or perhaps a mask or a table."""
        if is_index:
            return _as_index(operand)
        is_table = self.operation.reads_tables and isinstance(operand, np.ndarray)
        return operand if is_table else tensor_of(operand)


def _by_element(formula: Callable[..., Node], bound: BoundArguments) -> Tensor:
    """Applies a formula to each element of the tensors among some bound arguments."""
    tensors = {key: value for key, value in bound.arguments.items() if isinstance(value, Tensor)}
    options = {key: value for key, value in bound.arguments.items() if key not in tensors}

    def of_one_element(*nodes: Node) -> Node:
        return formula(**dict(zip(tensors, nodes, strict=True)), **options)

    return by_element(of_one_element, *tensors.values())


def _is_float(example: Any) -> bool:
    return isinstance(example, float) or getattr(example, "dtype", np.dtype(int)).kind == "f"


def _as_index(operand: Any) -> Tensor | Mask:
    """Returns an operand in an index as places, or as a mask if it has truth values."""
    kinds = operand.types if isinstance(operand, Traced) else {np.asarray(operand).dtype.type}
    if kinds.isdisjoint(TRUTHS):
        return places_or_mask(tensor_of(operand))
    if not kinds <= set(TRUTHS):
        raise _Unmodelled
    return Mask(tensor_of(operand))


def _effect(result: Any, first: Any, operation: Operation) -> Effect:
    """Returns what a real call did with the memory of its `first` argument, given its result."""
    if result is None:
        return Effect.WRITES
    if not (isinstance(first, np.ndarray) and isinstance(result, np.ndarray)):
        return Effect.NEW
    if result is first and not operation.may_be_view:
        return Effect.RETURNS_IT
    is_view = operation.may_be_view or np.may_share_memory(result, first)
    return Effect.VIEW if is_view else Effect.NEW
