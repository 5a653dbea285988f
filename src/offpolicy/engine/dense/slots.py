"""Decides where the dense kernel keeps each variable of a rule.

A *slot* holds one number of the state, so a vector takes one for each feature. A variable that
differs between instances, such as the weights, has *lane slots*: each group has a copy, with a
number for each lane. One that is the same for a whole tile, such as a trace, has *shared slots*.
"""

from dataclasses import dataclass

from offpolicy.engine.data.kernel_layout import Layout
from offpolicy.tracer.fields import PREVIOUS
from offpolicy.tracer.graph import Graph, Node, ordered

WEIGHTS = Node("state", (), 1, "w")
# The kernel's bookkeeping has slots too.
INSTANCE = Node("kernel", (), 0, "instance")  # Which of the sweep's instances a lane holds.
LIVE = Node("kernel", (), 0, "live")  # How many of the tile's lanes have not diverged.
COUNTED = Node("kernel", (), 0, "counted")  # How many evaluations have had their error added.


@dataclass(frozen=True)
class Slots:
    """Gives the first slot of each variable, by its leaf in the graph."""

    lane: dict[Node, int]  # Before these comes one slot for each measure's sum of errors.
    shared: dict[Node, int]
    lane_count: int
    shared_count: int


def assign_slots(graph: Graph, layout: Layout, varying: frozenset[str]) -> Slots:
    """Returns the slots of a kernel in which these parameters differ between a tile's instances."""
    leaves = [Node("state", (), node.rank, name) for name, node in graph.updates.items()]
    leaves += [Node("parameter", (), 0, name) for name in graph.parameters]
    leaves += remembered_fields(graph)
    in_lanes = graph.leaves_that_vary(varying)
    lane, lane_count = {INSTANCE: len(layout.norms)}, len(layout.norms) + 1
    shared, shared_count = {LIVE: 0, COUNTED: 1}, 2
    for leaf in sorted(leaves, key=lambda leaf: (leaf.op, str(leaf.value))):
        if leaf in in_lanes:
            lane[leaf] = lane_count
            lane_count += layout.size**leaf.rank
        else:
            shared[leaf] = shared_count
            shared_count += layout.size**leaf.rank
    return Slots(lane, shared, lane_count, shared_count)


def remembered_fields(graph: Graph) -> dict[Node, Node]:
    """Returns updates that keep what the rule reads of the step before, such as ρ₋ ← ρ."""
    return {
        leaf: Node("step", (), 0, PREVIOUS[str(leaf.value)])
        for leaf in ordered(graph.updates.values())
        if leaf.op == "step" and leaf.value in PREVIOUS
    }
