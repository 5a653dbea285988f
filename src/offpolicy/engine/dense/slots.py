"""Decides where the dense kernel keeps each variable of a rule.

A *slot* holds one number of the state, so a vector takes one for each feature. A variable that
differs between instances, such as the weights, has *lane slots*: each group has a copy, with a
number for each lane. One that is the same for a whole tile, such as a trace, has *shared slots*.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from offpolicy.common.arrays import Ints
from offpolicy.engine.data.kernel_layout import Layout
from offpolicy.engine.llvm.expressions import row_length
from offpolicy.engine.llvm.native import LINE, round_up
from offpolicy.tracer.fields import PREVIOUS
from offpolicy.tracer.graph import COMPARISONS, Graph, Node, dependants, ordered

WEIGHTS = Node("state", (), 1, "w")
# The kernel's bookkeeping has slots too.
INSTANCE = Node("kernel", (), 0, "instance")  # Which of the sweep's instances a lane holds.
LIVE = Node("kernel", (), 0, "live")  # How many of the tile's lanes have not diverged.
COUNTED = Node("kernel", (), 0, "counted")  # How many evaluations have had their error added.
_QUICK = ("column", "const", "mul", "neg", *COMPARISONS)


@dataclass(frozen=True)
class Slots:
    """Gives the first slot of each variable, by its leaf in the graph."""

    lane: dict[Node, int]  # Before these comes one slot for each measure's sum of errors.
    shared: dict[Node, int]
    lane_count: int
    shared_count: int
    row_length: int  # The slots from one row of a matrix to the next.

    def offsets(self, rank: int, size: int) -> Ints:
        """Returns how far each element of a variable is from its first slot, in its own shape."""
        along = np.arange(size)
        return (np.array(0), along, along[:, np.newaxis] * self.row_length + along)[rank]


def assign_slots(graph: Graph, layout: Layout, in_lanes: frozenset[Node]) -> Slots:
    """Returns the slots of a kernel in which each lane has a copy of these leaves."""
    leaves = [Node("state", (), node.rank, name) for name, node in graph.updates.items()]
    leaves += [Node("parameter", (), 0, name) for name in graph.parameters]
    leaves += remembered_fields(graph)
    lane, lane_count = {INSTANCE: len(layout.norms)}, len(layout.norms) + 1
    shared, shared_count = {LIVE: 0, COUNTED: 1}, 2
    length = row_length(layout.size)
    for leaf in sorted(leaves, key=lambda leaf: (leaf.op, str(leaf.value))):
        # Wide arrays start on a cache line, since a load that straddles two takes longer.
        line = LINE if leaf.rank and not layout.unroll else 1
        count = (1, layout.size, layout.size * length)[leaf.rank]
        if leaf in in_lanes:
            lane[leaf] = round_up(lane_count, line)
            lane_count = lane[leaf] + round_up(count, line)
        else:
            shared[leaf] = round_up(shared_count, line)
            shared_count = shared[leaf] + count
    return Slots(lane, shared, lane_count, shared_count, length)


def read_by_lanes(updates: dict[Node, Node], in_lanes: Iterable[Node]) -> list[Node]:
    """Returns the shared nodes that the lanes read, as they make these updates."""
    nodes, by_lane = ordered(updates.values()), dependants(updates.values(), in_lanes)
    # A transpose, or a *thin* matrix that is quickly made from vectors, is not worth storing.
    thin: set[Node] = set()
    for node in nodes:
        is_thin = all(arg in thin for arg in node.args if arg.rank == 2)
        if node.rank == 2 and is_thin and node.op in _QUICK:
            thin.add(node)
    by_lane |= thin | {node for node in nodes if node.op == "transpose"}
    shared = {node for node in nodes if node not in by_lane}
    read = [arg for node in ordered(updates.values(), shared) for arg in node.args]
    return [node for node in dict.fromkeys([*read, *updates.values()]) if node in shared]


def remembered_fields(graph: Graph) -> dict[Node, Node]:
    """Returns updates that keep what the rule reads of the step before, such as ρ₋ ← ρ."""
    return {
        leaf: Node("step", (), 0, PREVIOUS[str(leaf.value)])
        for leaf in ordered(graph.updates.values())
        if leaf.op == "step" and leaf.value in PREVIOUS
    }
