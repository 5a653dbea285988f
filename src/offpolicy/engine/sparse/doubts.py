"""Builds the checks by which a lane finds that a sparse step cannot be trusted.

A *doubt* is a scalar that is 0 while all is well. In a lane where one is anything else, NaN
included, the kernel takes that step over all features, as NumPy would.
"""

from itertools import product

from offpolicy.engine.sparse.linear import times, total
from offpolicy.tracer.graph import ONE, ZERO, Node, apply, const

Entry = tuple[str, str]  # Of an idle matrix: the new vector, and the old one.
# The most that the tables may multiply a vector by.
HEADROOM = 2.0**200
# An entry off the diagonal has the units of the rewards, so it need only stay finite.
_LARGEST_OFF_DIAGONAL = 1e300
# The absolute coefficients of w + c(w − old) add up to this at c = 1. More magnifies rounding.
_LARGEST_FEEDBACK = const(3)


def unless_finite(scalar: Node) -> Node:
    """Returns a doubt that is 0 if the scalar is finite, and NaN otherwise."""
    return apply("mul", scalar, ZERO)


def unless_at_most(scalar: Node, limit: Node) -> Node:
    """Returns a doubt that is 0 if scalar ≤ limit, and 1 otherwise."""
    return apply("eq", apply("le", scalar, limit), ZERO)


def changing_entries(idle: dict[Entry, Node], vectors: list[str]) -> list[Entry]:
    """Returns the entries in which a product of idle matrices can differ from the identity."""
    feeds = {(new, old) for new, old in idle if new != old}
    for via, new, old in product(vectors, repeat=3):
        if (new, via) in feeds and (via, old) in feeds:
            feeds.add((new, old))
    return sorted(feeds | {(name, name) for name in vectors if idle.get((name, name)) != ONE})


def growth(idle: dict[Entry, Node], vectors: list[str]) -> tuple[dict[str, Node], list[Node]]:
    """Returns the updates of scalars that bound the tables of idle matrices, and their doubts.

    G = |M| max(G, I) is at least the product of the matrices M since any earlier step. The tables
    must not overflow, as a product of ρ's can while the trace that it multiplies is 0.
    """
    names = {entry: "{} from {}".format(*entry) for entry in changing_entries(idle, vectors)}
    before = {entry: Node("state", (), 0, name) for entry, name in names.items()}
    for name in vectors:
        diagonal = before.get((name, name))
        before[name, name] = apply("max", diagonal, ONE) if diagonal else ONE
    updates, doubts = {}, []
    for (new, old), name in names.items():
        updates[name] = total(
            times(apply("abs", idle[new, via]), before[via, old])
            for via in vectors
            if (new, via) in idle and (via, old) in before
        )
        limit = HEADROOM if new == old else _LARGEST_OFF_DIAGONAL
        doubts.append(unless_at_most(updates[name], const(limit)))
    return updates, doubts


def feedback_doubts(idle: dict[Entry, Node], vectors: list[str]) -> list[Node]:
    """Returns the doubts that a step magnifies a difference of vectors, as w + 10(w − old) does.

    NumPy's difference may be exactly 0, where the matrix's 11w − 10·old leaves some rounding.
    """
    feeds = changing_entries(idle, vectors)
    doubts = []
    for new in vectors:
        row = {old: idle[new, old] for old in vectors if (new, old) in idle}
        fed_back = [row[old] for old in row if old == new or (old, new) in feeds]
        if len(row) > 1 and fed_back not in ([], [ONE]):
            sizes = total(apply("abs", coefficient) for coefficient in fed_back)
            doubts.append(unless_at_most(sizes, _LARGEST_FEEDBACK))
    return doubts
