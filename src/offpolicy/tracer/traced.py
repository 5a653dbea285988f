"""Holds a value that is known only while a rule runs: its nodes, and the types that it may have."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.lib.stride_tricks import as_strided

from offpolicy.algorithms.counts import Count
from offpolicy.algorithms.truths import Truth
from offpolicy.common.blame import Untraceable
from offpolicy.tracer.graph import Node
from offpolicy.tracer.paths import deciding_parameters
from offpolicy.tracer.tensors import Tensor, constant, of_node

# The types that are modelled. A kernel holds them all as float64.
TRUTHS = (bool, Truth, np.bool_)
INTEGERS = (int, np.int64)
FLOATS = (float, Count, np.float64)
TYPES = (*TRUTHS, *INTEGERS, *FLOATS)


class NeedsValues(Untraceable):
    """Says that the rule can be traced once these parameters are plain numbers."""

    def __init__(self, parameters: set[str]) -> None:
        super().__init__(f"this needs the value of {', '.join(sorted(parameters))}.")
        self.parameters = parameters


class NeedsPlainNumber(Untraceable):
    """Says that code which takes no symbols was given one, perhaps as the index of a table."""

    def __init__(self) -> None:
        super().__init__(
            "this line needs a plain number, as `range`, a dict's key and most of Python do, but "
            "the value is known only while the rule runs. If it indexes a table, make that with "
            "np.array([...]), at the top of the file."
        )


class NeedsOneType(Untraceable):
    """Says that some values are integers at times and floats at others, where that matters."""

    def __init__(self, *values: "Traced") -> None:
        super().__init__("this depends on whether a number is an integer or a float. Use one type.")
        self.nodes = [node for v in values if len(v.types) > 1 for node in v.tensor.nodes]


@dataclass(frozen=True, eq=False)
class Traced:
    """Stands for a number or an array whose value is known only while the rule runs."""

    tensor: Tensor
    # The types that it or its elements may have. `min(1, rho)` is an int at times, or else a float.
    types: frozenset[type]
    is_array: bool

    @staticmethod
    def of(node: Node, *types: type) -> "Traced":
        """Returns the value of one node. Its type is float64 unless some are given."""
        return Traced(of_node(node), frozenset(types or [np.float64]), is_array=node.rank > 0)

    @cached_property
    def sorted_types(self) -> list[type]:
        """Lists the types that the value may have, from the narrowest to the widest."""
        return sorted(self.types, key=TYPES.index)

    def example(self, kind: type, needs_shape: bool = False, value: int = 1) -> Any:
        """Returns a plain number or array of type `kind`, on which NumPy can be tried.

        An array has one element, unless it `needs_shape`. Even then it takes next to no memory.
        """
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
        raise NeedsPlainNumber


def traced_in(value: Any) -> list[Traced]:
    """Lists the traced values in an argument, also from inside lists and slices."""
    if type(value) is slice:
        return traced_in((value.start, value.stop, value.step))
    if type(value) in (list, tuple):
        return [traced for member in value for traced in traced_in(member)]
    return [value] if isinstance(value, Traced) else []


def tensor_of(operand: Any) -> Tensor:
    """Returns the tensor of a traced value, a plain number or a plain array."""
    return operand.tensor if isinstance(operand, Traced) else constant(np.asarray(operand, float))
