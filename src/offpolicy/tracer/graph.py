"""Holds an update rule as data: the expression that each state variable becomes in one step."""

import hashlib
from collections.abc import Container, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array

# Operations that run along the last axis of their arguments.
REDUCTIONS = ("dot", "sum", "amax")
# Operations whose result is 0 or 1.
COMPARISONS = ("lt", "le", "eq", "ne")
# Operations that read the run: an update's row of the table of outcomes, another row from the same
# state, a field or the features of a row, and a random number.
LOOKUPS = ("row", "redraw", "field", "features", "random")
# Functions of C's library that LLVM has no instruction for.
LIBRARY_CALLS = (
    *("sin", "cos", "tan", "atan", "sinh", "cosh", "tanh"),
    *("log1p", "expm1", "log2", "log10", "fmod", "hypot", "copysign"),
)
# Operations on the bits of two integers.
BITWISE = ("and", "or", "xor")
# The state variable that notes a failure. No rule can declare one of this name.
FAILURE = "failure!"


class ConstantTable:
    """Holds the numbers of a table that a rule indexes, end to end."""

    def __init__(self, values: Array) -> None:
        self.numbers = values.astype(float).ravel()
        self._digest = hashlib.blake2b(self.numbers.tobytes(), digest_size=16).hexdigest()

    def __repr__(self) -> str:
        """Returns a short text that changes with any number. A node's digest is made from it."""
        return f"table_{self._digest}"


class Node:
    """Stands for one operation. `rank` is 0 for a scalar, 1 for a vector and 2 for a matrix.

    Leaves are `const`, `array`, `state`, `parameter` and `step`. `value` has their numbers or name.
    The `value` of an `entry` is a `ConstantTable`, in which its argument says where it starts.
    Equal expressions are equal nodes, so each is computed once.
    """

    __slots__ = ("args", "depth", "digest", "op", "rank", "value")

    def __init__(self, op: str, args: tuple["Node", ...], rank: int, value: Any = "") -> None:
        self.op = op
        self.args = args
        self.rank = rank
        self.value = value
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)
        text = f"{op} {rank} {value!r} {[arg.digest for arg in args]}"
        self.digest: str = hashlib.blake2b(text.encode(), digest_size=16).hexdigest()

    def with_args(self, args: Iterable["Node"]) -> "Node":
        return Node(self.op, tuple(args), self.rank, self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


def const(value: float, rank: int = 0) -> Node:
    return Node("const", (), rank, float(value))


ZERO, ONE = const(0), const(1)


def array(values: Array) -> Node:
    """Returns the node of a constant vector or matrix."""
    if np.all(values == values.flat[0]):
        return const(values.flat[0], values.ndim)
    return Node("array", (), values.ndim, values.astype(float).tobytes())


def apply(op: str, *args: Node) -> Node:
    """Returns the node of an operation, whose arguments broadcast as in NumPy."""
    rank = 2 if op == "column" else max(arg.rank for arg in args) - (op in REDUCTIONS)
    return Node(op, args, rank)


def broadcast(node: Node, rank: int) -> Node:
    """Returns a node as one of this rank, with its numbers repeated as needed."""
    return node if node.rank == rank else apply("mul", node, const(1, rank))


def ordered(outputs: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """Lists every node that the outputs need, each after its arguments. It stops at the `known`."""
    seen: dict[Node, None] = {}
    # Without recursion, since a long loop in a rule makes a deep graph.
    waiting = [(node, False) for node in reversed(list(outputs))]
    while waiting:
        node, ready = waiting.pop()
        if ready:
            seen[node] = None
        elif node not in seen and node not in known:
            waiting += [(node, True), *((arg, False) for arg in reversed(node.args))]
    return list(seen)


@dataclass(frozen=True)
class Failure:
    """Describes an event in a step, after which the kernel's numbers are not the rule's."""

    message: str  # With the line of the rule.
    is_error: bool  # The rule raises an error of its own. Otherwise it has to run uncompiled.
    is_index_error: bool = False


@dataclass(frozen=True, eq=False)
class Graph:
    """Holds a traced rule. Its `parameters` are the ones that stayed symbols."""

    updates: dict[str, Node]  # The new value of each state variable.
    parameters: tuple[str, ...]
    failures: tuple[Failure, ...] = ()  # The variable FAILURE holds a place in these, from 1.

    @cached_property
    def digest(self) -> str:
        """Changes with what the rule computes, and not with its comments or local names."""
        text = repr(sorted((name, node.digest) for name, node in self.updates.items()))
        return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Graph)
            and other.parameters == self.parameters
            and other.digest == self.digest
            and other.failures == self.failures
        )

    def __hash__(self) -> int:
        return hash(self.digest)

    def __getstate__(self) -> dict[str, Any]:
        # With arguments first, pickle need not recurse either.
        return {"_nodes": ordered(self.updates.values()), **vars(self)}

    @property
    def fails_by_the_run_alone(self) -> bool:
        """Tells whether the rule can fail, and a kernel notes that without reading its state."""
        if not (self.failures and FAILURE in self.updates):
            return False
        nodes = ordered([self.updates[FAILURE]])
        return all(node.op != "state" or node.value == FAILURE for node in nodes)

    def leaves_that_vary(
        self, parameters: Iterable[str], others: Iterable[Node] = ()
    ) -> frozenset[Node]:
        """Returns the leaves of the weights, these parameters, any others, and all they affect."""
        leaves = {Node("state", (), 1, "w"), *(Node("parameter", (), 0, p) for p in parameters)}
        leaves.update(others)
        if FAILURE in self.updates:  # The dense kernel looks for it in the lanes.
            leaves.add(Node("state", (), 0, FAILURE))
        while True:
            reached = dependants(self.updates.values(), leaves)
            state = {
                Node("state", (), node.rank, name)
                for name, node in self.updates.items()
                if node in reached
            }
            if state <= leaves:
                return frozenset(leaves)
            leaves |= state


def dependants(outputs: Iterable[Node], leaves: Iterable[Node]) -> set[Node]:
    """Returns `leaves`, and the nodes under `outputs` that depend on one of them."""
    reached = set(leaves)
    for node in ordered(outputs):
        if any(arg in reached for arg in node.args):
            reached.add(node)
    return reached
