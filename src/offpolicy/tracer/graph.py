"""An update rule as data: the expression that each state variable becomes in one step."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

# Operations that run along the last axis of their arguments.
REDUCTIONS = ("dot", "sum", "amax")


class Node:
    """One operation. `rank` is 0 for a scalar, 1 for a vector and 2 for a matrix.

    Leaves are `const`, `state`, `parameter` and `step`, with their number or name in `value`.
    Equal expressions are equal nodes, so each is computed once.
    """

    __slots__ = ("args", "depth", "digest", "op", "rank", "value")

    def __init__(
        self, op: str, args: tuple["Node", ...], rank: int, value: float | str = ""
    ) -> None:
        self.op = op
        self.args = args
        self.rank = rank
        self.value = value
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)
        text = f"{op} {rank} {value!r} {[arg.digest for arg in args]}"
        self.digest: str = hashlib.blake2b(text.encode(), digest_size=16).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


def const(value: float, rank: int = 0) -> Node:
    return Node("const", (), rank, float(value))


def apply(op: str, *args: Node) -> Node:
    """An operation whose arguments broadcast as in NumPy."""
    rank = 2 if op == "column" else max(arg.rank for arg in args) - (op in REDUCTIONS)
    return Node(op, args, rank)


def ordered(outputs: Iterable[Node]) -> list[Node]:
    """Every node that the outputs need, each after its arguments."""
    seen: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in seen:
            for arg in node.args:
                visit(arg)
            seen[node] = None

    for output in outputs:
        visit(output)
    return list(seen)


@dataclass(frozen=True)
class Program:
    """A traced rule. Jobs are given this, and never import the file that the rule came from."""

    updates: dict[str, Node]  # The new value of each state variable.
    parameters: tuple[str, ...]

    @cached_property
    def digest(self) -> str:
        """Changes with what the rule computes, and not with its comments or local names."""
        text = repr(sorted((name, node.digest) for name, node in self.updates.items()))
        return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()

    def leaves_that_vary(self, parameters: Iterable[str]) -> frozenset[Node]:
        """The weights, these parameters, and all state that any of them ever reaches."""
        leaves = {Node("state", (), 1, "w"), *(Node("parameter", (), 0, p) for p in parameters)}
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
    """`leaves`, and the nodes under `outputs` that depend on one."""
    found = set(leaves)
    for node in ordered(outputs):
        if any(arg in found for arg in node.args):
            found.add(node)
    return found
