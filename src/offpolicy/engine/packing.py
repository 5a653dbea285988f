"""Decides which instances run together, from an estimate of what each choice costs."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from offpolicy.common.arrays import Columns, Ints
from offpolicy.engine.trajectory import Trajectory
from offpolicy.tracer.graph import LIBRARY_CALLS, REDUCTIONS, Graph, Node, dependants, ordered
from offpolicy.tracer.simplify import simplify

# Costs are in units of one vector multiply-add.
_SLOW = {"div": 10, "sqrt": 16, "inverse": 6}
_BY_ELEMENT = {"exp": 40, "log": 40, "pow": 90, "random": 20} | dict.fromkeys(LIBRARY_CALLS, 60)
_STEP_OVERHEAD = 40
# A step's results are the next one's inputs, so few lanes cannot keep the CPU busy.
_LATENCY = 110
# The cost of an operation, by the registers in a group. More of them load each shared number less
# often, but leave more lanes empty. Loops over sparse features wait on their sums, and gain most.
_PENALTIES = {2: 1.0, 1: 1.2}
_WAITING_PENALTIES = {4: 1.2, 2: 1.6, 1: 2.2}
# A tile's state should fit the first cache, or else the second.
_TILE_BYTES = (40 << 10, 512 << 10)


@dataclass(frozen=True)
class Packing:
    varying: frozenset[str]  # The parameters that differ between the lanes of a tile.
    width: int
    tiles: list[Ints]
    cost: float  # Of one step of all tiles.
    lane_operations: float  # The arithmetic of one step of one instance.


def pack(
    graph: Graph, parameters: Columns, count: int, trajectory: Trajectory, register: int
) -> Packing:
    """Shares parameters between lanes, one after another, for as long as that saves work."""
    updates = list(simplify(graph, {}).values())

    def best(options: list[frozenset[str]]) -> Packing:
        packings = (
            packing
            for varying in options
            for packing in _packings(
                graph, updates, parameters, count, trajectory, varying, register
            )
        )
        return min(packings, key=lambda packing: packing.cost)

    differing = (name for name in graph.parameters if np.ptp(parameters[name]) > 0)
    chosen = best([frozenset(["alpha", *differing])])
    while options := [chosen.varying - {name} for name in sorted(chosen.varying - {"alpha"})]:
        if (candidate := best(options)).cost >= chosen.cost:
            break
        chosen = candidate
    return chosen


def _packings(
    graph: Graph,
    updates: list[Node],
    parameters: Columns,
    count: int,
    trajectory: Trajectory,
    varying: frozenset[str],
    register: int,
) -> list[Packing]:
    size = trajectory.layout.size
    leaves = graph.leaves_that_vary(varying)
    by_lane = dependants(updates, leaves)
    nodes = ordered(updates)
    slots = 1 + sum(size**leaf.rank for leaf in leaves)
    operations = sum(_cost(n, trajectory, register) for n in nodes if n in by_lane)
    operations += trajectory.error_operations
    lane_cost = operations + slots / 2
    shared_cost = _STEP_OVERHEAD + sum(_cost(n, trajectory, 1) for n in nodes if n not in by_lane)

    keys = [parameters[name] for name in graph.parameters if name not in varying]
    order = np.lexsort(keys) if keys else np.arange(count)
    differs = np.any([np.diff(key[order]) != 0 for key in keys] or [np.zeros(count - 1)], axis=0)
    bounds = [0, *(np.flatnonzero(differs) + 1).tolist(), count]

    packings = []
    waits = not trajectory.layout.unroll and all(
        norm.form == "sparse" for norm in trajectory.layout.norms
    )
    for registers_a_group, penalty in (_WAITING_PENALTIES if waits else _PENALTIES).items():
        width = registers_a_group * register
        near, far = (budget // (8 * slots * width) for budget in _TILE_BYTES)
        most = width * (near if near >= 4 else max(far, 1))
        tiles = [
            order[start : min(start + most, stop)]
            for first, stop in pairwise(bounds)
            for start in range(first, stop, most)
        ]
        registers = np.array([-(-len(tile) // width) for tile in tiles]) * registers_a_group
        cost = np.maximum(shared_cost + registers * lane_cost * penalty, _LATENCY).sum()
        packings.append(Packing(varying, width, tiles, float(cost), operations))
    return packings


def _cost(node: Node, trajectory: Trajectory, lanes: int) -> float:
    if not node.args or node.op in ("neg", "column", "transpose", "features", "element"):
        return 0
    if node.op == "dot" and node.args[0].op == "state" and node.args[1].op in ("step", "features"):
        return (
            trajectory.layout.active or trajectory.layout.size
        ) * trajectory.layout.size**node.rank
    elements = trajectory.layout.size ** (
        node.rank + (node.op in (*REDUCTIONS, "matmul", "inverse"))
    )
    return elements * (_SLOW.get(node.op) or _BY_ELEMENT.get(node.op, 0) * lanes or 1)
