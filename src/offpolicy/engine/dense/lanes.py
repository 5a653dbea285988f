"""Decides what goes in the lanes, and which instances run together, from estimates of cost."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from offpolicy.common.arrays import Columns, Ints
from offpolicy.engine.data.kernel_layout import Layout
from offpolicy.engine.data.stretches import reach
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.dense.lines import by_lines
from offpolicy.tracer.graph import (
    LIBRARY_CALLS,
    LOOKUPS,
    REDUCTIONS,
    Graph,
    Node,
    dependants,
    ordered,
)
from offpolicy.tracer.simplify import simplify

# What is known of a step whose action the target never takes.
OFF_TARGET = (("rho", 0), ("pi", 0))

# Costs are in units of one vector multiply-add.
_SLOW = {"div": 10, "sqrt": 16, "inverse": 2}
_BY_ELEMENT = {"exp": 40, "log": 40, "pow": 90, "random": 20} | dict.fromkeys(LIBRARY_CALLS, 60)
_STEP_OVERHEAD = 40
_COMPILING = 3e8
# A step's results are the next one's inputs, so few lanes cannot keep the CPU busy.
_LATENCY = 110
# The cost of an operation, by the registers in a group. More of them load each shared number less
# often, but leave more lanes empty. Loops over sparse features wait on their sums, and gain most.
_PENALTIES = {2: 1.0, 1: 1.2}
_PENALTIES_IN_HALVES = {1: 1.2}  # One register is as good as two, and spills less.
_WAITING_PENALTIES = {4: 1.2, 2: 1.6, 1: 2.2}
# Where lanes are runs, each operand is a vector in memory, and each lane reads its own transition.
_RUNS_PENALTY = 1.8
_GATHERING = 1.0
# Code without lanes takes so many elements of an array at a time, though not of a scalar's sum.
_SPAN = 4
_ONE_LANE_PENALTY = 1.4
# A tile's state should fit the first cache, or else the second.
_TILE_BYTES = (40 << 10, 512 << 10)
# Packings of up to so many instances are cached, since many small tasks ask for the same one.
_MOST_REMEMBERED = 10_000


@dataclass(frozen=True)
class LaneUse:
    """Says what a kernel's lanes hold. Its code depends on this, the rule and the layout."""

    width: int  # The number of lanes in a group.
    are_runs: bool  # A group is then one instance. Otherwise its lanes are instances.
    varying: frozenset[str]  # The parameters that differ between the instances of a tile.

    @property
    def runs(self) -> int:
        """Returns how many runs go through the kernel together."""
        return self.width if self.are_runs else 1


@dataclass(frozen=True)
class Packing:
    """Says how a sweep's instances are put into lanes and tiles, and what that costs."""

    lanes: LaneUse
    tiles: list[Ints]  # The instances in each tile.
    cost: float  # Of one step of one run, for all tiles.
    lane_operations: float  # The arithmetic of one step of one instance.
    worth_until: float = math.inf  # After so many steps, a better kernel is worth compiling.


@lru_cache(maxsize=2000)
def changes(graph: Graph, known: tuple[tuple[str, float], ...] = ()) -> dict[Node, Node]:
    """Returns the simplified updates, by leaf, on steps whose fields have the `known` values.

    A variable that such a step leaves as it is has no entry.
    """
    simplified = simplify(graph, dict(known))
    return {Node("state", (), node.rank, name): node for name, node in simplified.items()}


@lru_cache(maxsize=2000)
def either_kind_of_step(graph: Graph) -> dict[Node, Node]:
    """Returns updates that choose, lane by lane, between a step with ρ = 0 and any other.

    Each lane gets the bits that the code for its kind of step would give.
    """
    on, off = changes(graph), changes(graph, OFF_TARGET)
    rho = Node("step", (), 0, "rho")
    both = {leaf: (on.get(leaf, leaf), off.get(leaf, leaf)) for leaf in on | off}
    return {
        leaf: a if a == b else Node("where", (rho, a, b), leaf.rank)
        for leaf, (a, b) in both.items()
    }


def lane_leaves(graph: Graph, varying: frozenset[str], width: int) -> frozenset[Node]:
    """Returns the leaves that each lane has a copy of, in groups of this width.

    A group of one lane has its own matrices, so that one pass can both update and use each.
    """
    if width == 1:
        matrices = [Node("state", (), 2, name) for name, n in graph.updates.items() if n.rank == 2]
        leaves = graph.leaves_that_vary(varying, matrices)
        # Only shared code can read the run.
        if not any(node.op in LOOKUPS for node in dependants(graph.updates.values(), leaves)):
            return leaves
    return graph.leaves_that_vary(varying)


def pack(
    graph: Graph,
    parameters: Columns,
    count: int,
    trajectory: Trajectory,
    register: int,
    in_halves: bool = False,
    at_hand: Collection[LaneUse] = (),
    steps: float = math.inf,
) -> Packing:
    """Returns the cheapest packing of `count` instances, with instances or runs in the lanes.

    One whose kernel is `at_hand` is cheaper if it loses less in `steps` than compiling takes.
    """
    # A rule that may look anywhere back holds the whole of each run that it is on.
    too_large = trajectory.target.is_long and reach(graph) == math.inf
    may_be_runs = len(trajectory.runs) > 1 and trajectory.fits_lanes and not too_large
    problem = _PackingProblem(
        graph,
        trajectory.layout,
        tuple(parameters[name].tobytes() for name in graph.parameters),
        count,
        len(trajectory.runs),
        trajectory.error_operations,
        register,
        in_halves,
        may_be_runs,
    )
    best = _remembered(problem) if count <= _MOST_REMEMBERED else _cheapest(problem)
    ready = [
        packing
        for lanes in at_hand
        if may_be_runs or not lanes.are_runs
        for packing in _Packer(problem, lanes.are_runs).packings(lanes.varying)
        if packing.lanes == lanes
    ]
    cheapest = min(ready, key=lambda packing: packing.cost, default=best)
    if cheapest.cost <= best.cost:
        return cheapest
    worth_until = _COMPILING / (cheapest.cost - best.cost)
    return replace(cheapest, worth_until=worth_until) if steps < worth_until else best


@dataclass(frozen=True)
class _PackingProblem:
    """Holds all that decides a packing, in a form that can be a cache's key."""

    graph: Graph
    layout: Layout
    values: tuple[bytes, ...]  # Of each parameter, by instance.
    count: int  # Of instances.
    runs: int
    error_operations: float
    register: int  # How many lanes one of the CPU's registers has.
    in_halves: bool  # See `native.works_in_halves`.
    may_be_runs: bool


def _cheapest(problem: _PackingProblem) -> Packing:
    choices = (False, True) if problem.may_be_runs else (False,)
    packings = [_Packer(problem, are_runs).best() for are_runs in choices]
    return min(packings, key=lambda packing: packing.cost)


_remembered = lru_cache(maxsize=256)(_cheapest)


class _Packer:
    """Searches the packings that have runs in the lanes, or else those that have instances."""

    def __init__(self, problem: _PackingProblem, are_runs: bool) -> None:
        self.problem, self.are_runs, self.graph = problem, are_runs, problem.graph
        columns = map(np.frombuffer, problem.values)
        self.parameters = dict(zip(self.graph.parameters, columns, strict=True))

    def best(self) -> Packing:
        """Returns the cheapest packing that a greedy search finds.

        It gives the instances of a tile one value of a parameter, so that they share more work, and
        does so for one parameter after another for as long as the cost falls.
        """

        def best_of(options: list[frozenset[str]]) -> Packing:
            packings = (packing for varying in options for packing in self.packings(varying))
            return min(packings, key=lambda packing: packing.cost)

        differing = (name for name in self.graph.parameters if np.ptp(self.parameters[name]) > 0)
        chosen = best_of([frozenset(["alpha", *differing])])
        while shareable := sorted(chosen.lanes.varying - {"alpha"}):
            candidate = best_of([chosen.lanes.varying - {name} for name in shareable])
            if candidate.cost >= chosen.cost:
                break
            chosen = candidate
        return chosen

    def packings(self, varying: frozenset[str]) -> list[Packing]:
        """Returns a packing for each width of a group, with these parameters varying in a tile."""
        problem, runs = self.problem, self.problem.runs
        order, bounds = self._sharing(varying)
        packings = []
        for width, penalty in self._penalties().items():
            lanes = LaneUse(width, self.are_runs, varying)
            work = _work(self.graph, problem.layout, lanes, problem.register)
            group_bytes = 8 * work.slots * width
            # One lane fills the registers too, and its matrices have a better chance in a cache.
            overflows = work.has_matrices and width > 1 and group_bytes > _TILE_BYTES[1]
            if overflows and not (self.are_runs or problem.layout.unroll):
                continue
            operations = work.by_lane + self._error_operations(width)
            lane_cost = operations + work.moved / (2 * _SPAN if width == 1 else 2)
            group_cost = math.ceil(width / problem.register) * lane_cost * penalty
            in_a_group = lanes.width // lanes.runs
            most = in_a_group * self._groups_in_a_tile(work, group_bytes)
            tiles = [
                order[start : min(start + most, stop)]
                for first, stop in pairwise(bounds)
                for start in range(first, stop, most)
            ]
            groups = np.array([math.ceil(len(tile) / in_a_group) for tile in tiles])
            by_tile = np.maximum(work.shared + groups * group_cost, _LATENCY)
            cost = float(by_tile.sum()) * math.ceil(runs / lanes.runs) / runs
            packings.append(Packing(lanes, tiles, cost, operations))
        return packings

    def _penalties(self) -> dict[int, float]:
        """Returns each number of lanes that a group may have, with its cost of an operation."""
        layout, register = self.problem.layout, self.problem.register
        if self.are_runs:
            return {register: _RUNS_PENALTY}
        if layout.unroll:
            by_registers = _PENALTIES_IN_HALVES if self.problem.in_halves else _PENALTIES
        else:
            waits = all(norm.form == "sparse" for norm in layout.norms)
            waits &= all(node.rank < 2 for node in self.graph.updates.values())
            by_registers = _WAITING_PENALTIES if waits else _PENALTIES
        penalties = {count * register: penalty for count, penalty in by_registers.items()}
        return penalties if layout.unroll else penalties | {1: _ONE_LANE_PENALTY}

    def _error_operations(self, width: int) -> float:
        """Returns the cost of a step's errors in one register, or in a group of one lane."""
        in_blocks = all(norm.form in ("blocks", "full") for norm in self.problem.layout.norms)
        return self.problem.error_operations / (2 if width == 1 and in_blocks else 1)

    def _groups_in_a_tile(self, work: "_StepWork", group_bytes: int) -> int:
        """Returns how many groups fit the first cache, or the second if the first takes few."""
        # Shared matrices may fill a cache on their own. A tile as large then loses no more.
        caches = (max(cache, 8 * work.shared_slots) for cache in _TILE_BYTES)
        in_first, in_second = (cache // group_bytes for cache in caches)
        # Beside the work on a group's wide matrices, there is little to gain from sharing.
        shares_little = work.has_matrices and not self.problem.layout.unroll
        return max(in_first if in_first >= 4 or shares_little else in_second, 1)

    def _sharing(self, varying: frozenset[str]) -> tuple[Ints, list[int]]:
        """Returns the instances sorted by the shared parameters, and where those change."""
        keys = [self.parameters[name] for name in self.graph.parameters if name not in varying]
        if not keys:
            return np.arange(self.problem.count), [0, self.problem.count]
        order = np.lexsort(keys)
        differs = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
        return order, [0, *(np.flatnonzero(differs) + 1).tolist(), self.problem.count]


@dataclass(frozen=True)
class _StepWork:
    """Holds the estimated cost of one update."""

    shared: float  # Done once for a tile.
    by_lane: float  # Done for each register of lanes.
    slots: int  # The numbers in one lane's state.
    moved: int  # Those of them that a step loads and stores.
    shared_slots: int
    has_matrices: bool  # Each lane has a matrix of its own.


@lru_cache(maxsize=10_000)
def _work(graph: Graph, layout: Layout, lanes: LaneUse, register: int) -> _StepWork:
    """Estimates the cost of one update, with the lanes used in this way."""
    are_runs = lanes.are_runs
    updates = either_kind_of_step(graph) if are_runs and layout.off_target else changes(graph)
    updates = by_lines(updates, layout, lanes.width)
    leaves = lane_leaves(graph, lanes.varying, lanes.width)
    nodes, by_lane = ordered(updates.values()), dependants(updates.values(), leaves)
    terms = layout.size if are_runs else layout.active or layout.size

    def cost(node: Node, in_register: int) -> float:
        if node.op in ("step", "field", "features", "row", "redraw") and are_runs:
            return _GATHERING * register * layout.size**node.rank
        if not node.args or node.op in (
            "neg",
            "column",
            "transpose",
            "features",
            "element",
            "patched",
        ):
            return 0
        elements = layout.size**node.rank
        if node.op in _BY_ELEMENT:
            return elements * _BY_ELEMENT[node.op] * in_register
        with_features = node.op == "dot" and node.args[1].op in ("step", "features")
        if with_features and node.args[0].op == "state" and node.rank == 0:
            return terms
        if node.op in (*REDUCTIONS, "matmul", "inverse"):
            elements *= layout.size
        in_spans = in_register == 1 and node.rank > 0 and not layout.unroll
        return elements * _SLOW.get(node.op, 1) / (_SPAN if in_spans else 1)

    # A matrix that is only read along lines is never computed whole.
    whole = set(updates.values())
    for node in reversed(nodes):
        if node.rank < 2 or node in whole:
            whole.update(() if node.op in ("line", "element") else node.args)
    costly = [node for node in nodes if node.rank < 2 or node in whole]
    shared = sum(cost(node, register if are_runs else 1) for node in costly if node not in by_lane)
    shared_state = [node for node in nodes if node.op == "state" and node not in leaves]
    return _StepWork(
        _STEP_OVERHEAD + shared,
        sum(cost(node, min(register, lanes.width)) for node in costly if node in by_lane),
        slots=1 + sum(layout.size**leaf.rank for leaf in leaves),
        moved=1 + sum(layout.size**leaf.rank for leaf in leaves if leaf.rank < 2 or leaf in whole),
        shared_slots=sum(layout.size**leaf.rank for leaf in shared_state),
        has_matrices=any(leaf.rank == 2 for leaf in leaves),
    )
