"""Orders a step's work so that it goes over each matrix as few times as it can.

Most nodes are computed element by element, wherever they are read. The others are *stored*, which
means computed once and beforehand: scalars, sums, products of matrices and a few more. Sums that
can be taken at the same time share a *pass*, which may also overwrite the matrix that they read.
"""

from collections import defaultdict
from collections.abc import Container, Iterable
from dataclasses import dataclass, field

from offpolicy.tracer.graph import REDUCTIONS, Node, ordered

_ALWAYS_STORED = (*REDUCTIONS, "matmul", "inverse", "element", "line", "features")
_LONGEST_CHAIN = 120  # Of operations on one element, which are emitted by recursion.
_MOST_SUMS = 4  # In one pass. More would not fit the registers.


@dataclass
class Pass:
    """Lists what one loop does: over the features for scalar sums, or else over a matrix."""

    sums: list[Node]  # Reductions, all of one rank.
    matrices: set[Node]  # The stored matrices that it reads.
    writes: dict[Node, Node] = field(default_factory=dict)  # New values of the state, by leaf.


def plan(
    outputs: list[Node], known: Container[Node], updates: dict[Node, Node], unroll: bool
) -> list[Node | Pass]:
    """Returns the nodes to store, in order, so that the outputs can go element by element.

    `updates` has those outputs that may overwrite their leaf. Unrolled code needs no passes.
    """
    needed = ordered(outputs, known)
    stored = _stored(needed, outputs, unroll)
    if unroll:
        return [node for node in needed if node in stored]
    ends = stored | {arg for node in needed for arg in node.args if arg in known}
    ends |= {node for node in outputs if node in known}

    steps: list[Node | Pass] = []
    for nodes in _in_rounds(needed, stored):
        steps += _passes([node for node in nodes if node.op in REDUCTIONS], ends)
        steps += [node for node in nodes if node.op not in REDUCTIONS]
    for leaf, new in updates.items():
        if leaf.rank < 2 or new in ends or new.op == "patched":
            continue
        if earliest := _pass_that_may_write(leaf, new, steps, outputs, ends):
            earliest.writes[leaf] = new
    return steps


def _stored(needed: list[Node], outputs: list[Node], unroll: bool) -> set[Node]:
    """Returns the nodes that are not computed where they are read."""
    # An update in place must not read a transpose of what it is writing.
    stored = {node for node in outputs if node.op == "transpose"}
    for node in needed:
        matrices = [arg for arg in node.args if arg.rank == 2]
        sums_columns = node.op in REDUCTIONS and all(arg.op == "transpose" for arg in matrices)
        if not (sums_columns or node.op in ("element", "line")):
            stored.update(arg for arg in matrices if arg.op == "transpose")
        # These would be computed again for each row.
        if not unroll and (matrices or node.rank == 2):
            stored.update(arg for arg in node.args if arg.rank == 1)
        if node.op == "matmul":
            stored.add(node.args[0])
        # These have loops even in unrolled code, and a loop cannot read a vector from registers.
        if unroll and node.op in ("matmul", "inverse"):
            stored.update(node.args)

    chain: dict[Node, int] = {}
    for node in needed:
        length = 1 + max((chain.get(arg, 0) for arg in node.args), default=0)
        if node.rank == 0 or node.op in _ALWAYS_STORED or length > _LONGEST_CHAIN:
            stored.add(node)
        if node not in stored:
            chain[node] = length
    return stored


def _in_rounds(needed: list[Node], stored: set[Node]) -> list[list[Node]]:
    """Returns the stored nodes in rounds. A round's sums need only the rounds before it."""
    # A round is numbered by the passes over matrices that it waits for, then by the loops since.
    round_of: dict[Node, tuple[int, int]] = {}
    rounds = defaultdict(list)
    for node in needed:
        passes, loops = max((round_of.get(arg, (0, 0)) for arg in node.args), default=(0, 0))
        if node.op in REDUCTIONS:
            passes, loops = (passes + 1, 0) if node.rank else (passes, loops + 1)
        round_of[node] = passes, loops
        if node in stored:
            rounds[passes, loops].append(node)
    return [rounds[number] for number in sorted(rounds)]


def _passes(sums: list[Node], ends: set[Node]) -> list[Pass]:
    """Puts one round's sums into passes. Those of different matrices gain nothing from sharing."""
    passes: list[Pass] = []
    for node in sums:
        matrices = {read for read in _reads(node.args, ends) if read.rank == 2}
        for other in passes:
            if len(other.sums) < _MOST_SUMS and (node.rank == 0 or matrices & other.matrices):
                other.sums.append(node)
                other.matrices |= matrices
                break
        else:
            passes.append(Pass([node], matrices))
    return passes


def _reads(nodes: Iterable[Node], ends: set[Node]) -> set[Node]:
    """Returns the nodes of `ends` that are reached first on the way down from these."""
    nodes = list(nodes)
    between = ordered(nodes, ends)
    return ends.intersection([*nodes, *(arg for node in between for arg in node.args)])


def _pass_that_may_write(
    leaf: Node, new: Node, steps: list[Node | Pass], outputs: list[Node], ends: set[Node]
) -> Pass | None:
    """Returns the first pass over a matrix that has its new value, and is the last to need the old.

    Whatever reads the old value only to get the new one can read that from the state instead.
    """
    ends_with_new = ends | {new}
    if leaf in _reads(outputs, ends_with_new):
        return None
    ingredients, found = _reads([new], ends), None
    for step in reversed(steps):
        nodes = step.sums if isinstance(step, Pass) else [step]
        if not ingredients.isdisjoint(nodes):
            break
        if isinstance(step, Pass) and leaf in step.matrices:
            found = step
        if leaf in _reads((arg for node in nodes for arg in node.args), ends_with_new):
            break
    return found
