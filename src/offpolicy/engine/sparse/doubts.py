"""Builds the checks by which a lane finds that a step's shortcuts cannot be trusted.

A *doubt* is a scalar that is 0 while all is well. In a lane where one is anything else, NaN
included, the kernel takes that step over all features, as NumPy would.
"""

from itertools import product

from offpolicy.engine.sparse.linear import times, total
from offpolicy.tracer.graph import ONE, ZERO, Node, apply, const

Entry = tuple[str, str]  # Of an idle matrix: the new vector, and the old one.
# The most that the tables may multiply a vector by.
HEADROOM = 2.0**200
# How much of one vector goes into another has the units of the rewards, and need only be finite.
_LARGEST_SHARE = 1e300
# The sizes of the coefficients in w + c(w − old) add up to this where c = 1.
_LARGEST_FEEDBACK = const(3)


def unless_finite(scalar: Node) -> Node:
    return apply("mul", scalar, ZERO)


def unless_at_most(scalar: Node, limit: Node) -> Node:
    return apply("eq", apply("le", scalar, limit), ZERO)


def changing_entries(idle: dict[Entry, Node], vectors: list[str]) -> list[Entry]:
    """Returns the entries that a product of idle matrices can have, unlike the identity's."""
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
        own = before.get((name, name))
        before[name, name] = apply("max", own, ONE) if own else ONE
    updates, doubts = {}, []
    for (new, old), name in names.items():
        updates[name] = total(
            times(apply("abs", idle[new, via]), before[via, old])
            for via in vectors
            if (new, via) in idle and (via, old) in before
        )
        limit = HEADROOM if new == old else _LARGEST_SHARE
        doubts.append(unless_at_most(updates[name], const(limit)))
    return updates, doubts


def feedback_doubts(idle: dict[Entry, Node], vectors: list[str]) -> list[Node]:
    """Returns the doubts that a step magnifies a difference of vectors, as w + 10(w − old) does.

    NumPy's difference may be exactly 0, where the matrix's 11w − 10·old leaves some rounding.
    """
    feeds, doubts = changing_entries(idle, vectors), []
    for new in vectors:
        row = {old: idle[new, old] for old in vectors if (new, old) in idle}
        fed_back = [row[old] for old in row if old == new or (old, new) in feeds]
        if len(row) > 1 and fed_back not in ([], [ONE]):
            sizes = total(apply("abs", coefficient) for coefficient in fed_back)
            doubts.append(unless_at_most(sizes, _LARGEST_FEEDBACK))
    return doubts
