"""Rewrites a graph to do less work for each instance.

Every rewrite, and every fused multiply-add, is chosen from the graph alone. That is why an
instance gets the same bits whatever shares its vector.
"""

import math
from collections.abc import Callable
from typing import TypeVar

from offpolicy.tracer.bounds import UNKNOWN, Bounds, bounds_in, bounds_of
from offpolicy.tracer.graph import (
    COMPARISONS,
    LOOKUPS,
    REDUCTIONS,
    Graph,
    Node,
    apply,
    const,
    ordered,
)

_Key = TypeVar("_Key", str, Node)  # A variable's name, or its leaf.
_LARGEST_UNROLLED_POWER = 8
_DEEPEST_REGROUPED = 200  # Regrouping recurses.
_REWRITTEN = ("add", "mul", "neg", "div", "pow", "dot", "sum", "column")
# Which argument's sign shows even where it is 0, and the operations that forget such a sign.
_SEES_THE_SIGN = {"div": 1, "copysign": 1}
_LOSES_THE_SIGN = ("abs", "exp", "cos", "matmul", *COMPARISONS, *LOOKUPS, *REDUCTIONS)


def simplify(graph: Graph, known: dict[str, float]) -> dict[str, Node]:
    """Returns the updates that change something, on steps whose fields have the `known` values."""
    algebra, signed = _Algebra(graph), _signed_zeros(graph)

    def rewrite(node: Node, args: list[Node]) -> Node:
        if node.op == "step" and node.value in known:
            return const(known[str(node.value)])
        if node in signed and node.op != "pow":
            return node.with_args(args)
        return algebra.build(node, args)

    updates = rebuilt(rebuilt(graph.updates, rewrite), _fuse)
    return {name: n for name, n in updates.items() if n != Node("state", (), n.rank, name)}


def rebuilt(
    updates: dict[_Key, Node], make: Callable[[Node, list[Node]], Node]
) -> dict[_Key, Node]:
    """Rebuilds the updates from the leaves up, with `make(node, new arguments)` for each node."""
    new: dict[Node, Node] = {}
    for node in ordered(updates.values()):
        new[node] = make(node, [new[arg] for arg in node.args])
    return {name: new[node] for name, node in updates.items()}


def _fuse(node: Node, args: list[Node]) -> Node:
    """Returns the node with new arguments, as a fused multiply-add if it is a·b + c."""
    if node.op == "add":
        for product, other in (args[::-1], args):
            if product.op == "mul" and product.rank == node.rank:
                return apply("fma", *product.args, other)
    return node.with_args(args) if args else node


def _is(node: Node, value: float) -> bool:
    return node.op == "const" and node.value == value


def _signed_zeros(graph: Graph) -> set[Node]:
    """Returns the nodes at which −0 and 0 must stay apart, since 1/−0 is −inf."""
    bounds = bounds_of(graph.updates.values(), {})
    waiting = [node.args[_SEES_THE_SIGN[node.op]] for node in bounds if node.op in _SEES_THE_SIGN]
    waiting += [n.args[0] for n in bounds if n.op == "pow" and bounds[n.args[1]].low < 0]
    signed: set[Node] = set()
    for node in waiting:
        is_square = node.op == "mul" and node.args[0] == node.args[1]
        is_square |= node.op == "pow" and node.args[1] == const(2)
        # Numbers that cancel always give 0, and never −0.
        has_a_term = node.op == "add" and any(bounds[arg].excludes_zero for arg in node.args)
        if node in signed or bounds[node].excludes_zero:
            continue
        if is_square or has_a_term or node.op in _LOSES_THE_SIGN:
            continue
        signed.add(node)
        waiting += [graph.updates[str(node.value)]] if node.op == "state" else node.args
    return signed


def unsafe_state(graph: Graph) -> dict[Node, Bounds]:
    """Returns the scalars and vectors that may turn inf or NaN while the weights are finite."""
    updates = {
        Node("state", (), node.rank, name): node
        for name, node in graph.updates.items()
        if name != "w" and node.rank < 2
    }
    unsafe: dict[Node, Bounds] = {}
    while True:
        bounds = bounds_of(updates.values(), unsafe)
        wider = {leaf: UNKNOWN for leaf, node in updates.items() if not bounds[node].is_finite}
        if wider == unsafe:
            return unsafe
        unsafe = wider


class _Algebra:
    """Builds nodes in their cheapest form. A method such as `add` builds the node of its name.

    A *learned* value depends on the weights or α, so each instance pays for the work on it. Work on
    other values can be shared.
    """

    def __init__(self, graph: Graph) -> None:
        self.learned_nodes = dict.fromkeys(graph.leaves_that_vary(["alpha"]), True)
        self.bounds = unsafe_state(graph)

    def gives_zero(self, a: Node, b: Node) -> bool:
        """Tells whether a·b is surely 0, which it is not where 0 may meet inf or NaN."""
        pairs = ((a, b), (b, a))
        return any(
            _is(zero, 0) and bounds_in(self.bounds, other).is_finite for zero, other in pairs
        )

    def learned(self, node: Node) -> bool:
        """Tells whether a node depends on the weights or α."""
        if node not in self.learned_nodes:
            self.learned_nodes[node] = any(map(self.learned, node.args))
        return self.learned_nodes[node]

    def build(self, node: Node, args: list[Node]) -> Node:
        """Returns the node with new arguments, rewritten if a method here knows a cheaper form."""
        if args:
            node = getattr(self, node.op)(*args) if node.op in _REWRITTEN else node.with_args(args)
        self.learned(node)  # Known from the leaves up, it never recurses far.
        return node

    def scaled(self, node: Node) -> bool:
        """Tells whether a node is a scalar times an array."""
        return node.op == "mul" and node.args[0].rank == 0 < node.rank

    def combination(self, node: Node) -> bool:
        """Tells whether a node is aX + bY + …, with scalars a, b, …."""
        is_sum = node.op == "add" and node.depth <= _DEEPEST_REGROUPED
        return self.scaled(node) or (is_sum and all(map(self.combination, node.args)))

    def neg(self, a: Node) -> Node:
        """Builds −a, and moves the sign onto a scalar factor where there is one."""
        if a.op == "const":
            return const(-float(a.value), a.rank)
        if a.op == "neg":
            return a.args[0]
        if a.op == "mul" and a.depth <= _DEEPEST_REGROUPED:
            return self.mul(self.neg(a.args[0]), a.args[1])
        if self.combination(a):
            return self.add(*map(self.neg, a.args))
        return apply("neg", a)

    def add(self, a: Node, b: Node) -> Node:
        """Builds a + b, without any term that is 0."""
        for zero, other in ((a, b), (b, a)):
            if _is(zero, 0) and zero.rank <= other.rank:
                return other
        # w + (aX + bY) is two multiply-adds as (w + aX) + bY.
        if b.op == "add" and self.combination(b) and self.learned(b):
            return self.add(self.add(a, b.args[0]), b.args[1])
        return apply("add", a, b)

    def mul(self, a: Node, b: Node) -> Node:
        """Builds a·b, without any factor that is 1, and with scalars multiplied first."""
        if a.rank > b.rank:
            a, b = b, a
        if self.gives_zero(a, b):
            return const(0, b.rank)
        for one, other in ((a, b), (b, a)):
            if _is(one, 1) and one.rank <= other.rank:
                return other
        # α(aX + bY) scales two scalars as (αa)X + (αb)Y, and no array.
        if a.rank == 0 and self.combination(b) and self.learned(b):
            if b.op == "add":
                return self.add(*(self.mul(a, term) for term in b.args))
            return self.mul(self.mul(a, b.args[0]), b.args[1])
        return apply("mul", a, b)

    def div(self, a: Node, b: Node) -> Node:
        """Builds a / b."""
        # Dividing by a power of two is an exact, and much faster, multiplication.
        mantissa, exponent = math.frexp(float(b.value)) if b.op == "const" else (0, 0)
        if abs(mantissa) == 0.5 and abs(exponent) < 500:
            return self.mul(const(1 / float(b.value), b.rank), a)
        return apply("div", a, b)

    def pow(self, a: Node, b: Node) -> Node:
        """Builds aᵇ, from products or a square root if b is a small integer or ±½."""
        if b.op == "const" and b.rank == 0:
            exponent = float(b.value)
            if exponent == 0.5:
                return apply("sqrt", a)
            if exponent == -0.5:
                return apply("div", const(1), apply("sqrt", a))
            if exponent.is_integer() and 0 < abs(exponent) <= _LARGEST_UNROLLED_POWER:
                power = a
                for _ in range(int(abs(exponent)) - 1):
                    power = apply("mul", power, a)
                return power if exponent > 0 else apply("div", const(1), power)
        return apply("pow", a, b)

    def column(self, a: Node) -> Node:
        return const(float(a.value), 2) if a.op == "const" else apply("column", a)

    def sum(self, a: Node) -> Node:
        """Builds the sum of an array, as a dot product if it is a product."""
        if a.op == "mul" and a.args[0].rank:
            return self.dot(*a.args)
        return apply("sum", a)

    def dot(self, a: Node, b: Node) -> Node:
        """Builds a·b along the last axis, so that instances share what work they can."""
        if self.gives_zero(a, b):
            return const(0, max(a.rank, b.rank) - 1)
        if a.rank == b.rank == 1:
            if self.learned(b) and not self.learned(a):
                a, b = b, a
            # (cX)·Y is c(X·Y), and (U + cX)·Y is U·Y + c(X·Y), where all instances share X·Y.
            if self.learned(a) and not self.learned(b) and a.depth <= _DEEPEST_REGROUPED:
                if self.scaled(a):
                    return self.mul(a.args[0], self.dot(a.args[1], b))
                last = a.args[-1] if a.op == "add" else a
                if self.scaled(last) and not self.learned(last.args[1]) and a.args[0].rank == 1:
                    return self.add(self.dot(a.args[0], b), self.dot(last, b))
        return apply("dot", a, b)
