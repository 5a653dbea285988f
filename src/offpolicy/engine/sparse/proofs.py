"""Proves that a vector is finite, or not 0, at every idle feature.

The proofs may assume finite state and finite scalars, which the kernel checks as it runs.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from offpolicy.common.arrays import Floats, Ints
from offpolicy.engine.sparse.linear import Condition
from offpolicy.tracer.bounds import FRACTION, POSITIVE, Bounds, node_bounds
from offpolicy.tracer.graph import Node, apply, ordered

# All that a proof knows of a parameter is the first of these that holds its value.
RANGES = (Bounds(POSITIVE.low, 1), FRACTION, Bounds(1), Bounds(high=0), Bounds())
_ZERO = Bounds(0, 0)
_MOST_FACTORS = 32


def range_numbers(values: Floats) -> Ints:
    """Returns the position in `RANGES` of each of a parameter's values."""
    return np.argmax(
        [(bounds.low <= values) & (values <= bounds.high) for bounds in RANGES], axis=0
    )


def first_unproved(
    conditions: Iterable[Condition], updates: dict[str, Node], parameters: dict[str, Bounds]
) -> Condition | None:
    """Returns a condition that may fail for these updates, if there is one."""
    given = {Node("parameter", (), 0, name): bounds for name, bounds in parameters.items()}
    given |= _signs_of_state(updates, given)
    scalars = {n: b for n, b in _bounds(updates.values(), given, FRACTION).items() if not n.rank}
    for condition in conditions:
        bounds = _bounds([condition.node], given | scalars, _ZERO)[condition.node]
        if not bounds.is_finite or (condition.divides and not bounds.excludes_zero):
            return condition
    return None


def _signs_of_state(updates: dict[str, Node], given: dict[Node, Bounds]) -> dict[Node, Bounds]:
    """Returns the signs that each variable can have, by induction. All but w start at 0."""
    leaves = {Node("state", (), node.rank, name): node for name, node in updates.items()}
    signs = {leaf: Bounds() if leaf.value == "w" else _ZERO for leaf in leaves}
    while True:
        known = _bounds(updates.values(), given | signs, FRACTION)
        widened = {leaf: _widened(signs[leaf], known[node]) for leaf, node in leaves.items()}
        if widened == signs:
            return signs
        signs = widened


def _widened(before: Bounds, after: Bounds) -> Bounds:
    """Returns the bounds, each 0 or infinite, that allow every sign of `before` and `after`."""
    if not after.is_finite:
        return Bounds()
    low = -math.inf if min(before.low, after.low) < 0 else 0
    return Bounds(low, math.inf if max(before.high, after.high) > 0 else 0)


def _bounds(
    outputs: Iterable[Node], given: dict[Node, Bounds], features: Bounds
) -> dict[Node, Bounds]:
    """Returns the bounds of every node under the outputs, if x and x′ lie within `features`."""
    known = dict(given)
    for node in ordered(outputs):
        if node in known:
            continue
        if node.rank and node.op in ("step", "features"):
            known[node] = features
            continue
        args = [known[arg] for arg in node.args]
        if node.op == "fma":
            bounds = node_bounds(apply("add", *node.args[1:]), [_product(node, known), args[2]])
        elif node.op == "mul":
            bounds = _product(node, known)
        else:
            bounds = node_bounds(node, args)
        known[node] = bounds if bounds.is_finite or node.rank else Bounds()
    return known


def _product(node: Node, known: dict[Node, Bounds]) -> Bounds:
    """Returns the bounds of the first two arguments' product. It knows that c·g·g has c's sign."""
    factors = list(node.args[:2])
    bounds = node_bounds(apply("mul", *factors), [known[factor] for factor in factors])
    while len(factors) < _MOST_FACTORS and (inner := [f for f in factors if f.op == "mul"]):
        factors.remove(inner[0])
        factors += inner[0].args
    if all(known[factor].low >= 0 or factors.count(factor) % 2 == 0 for factor in factors):
        return replace(bounds, low=max(bounds.low, 0))
    return bounds
