"""Decides what goes in the lanes, and which instances run together, from estimates of cost."""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from offpolicy.common.arrays import Columns, Ints
from offpolicy.engine.data.stretches import reach
from offpolicy.engine.data.trajectory import Layout, Trajectory
from offpolicy.tracer.graph import LIBRARY_CALLS, REDUCTIONS, Graph, Node, dependants, ordered
from offpolicy.tracer.simplify import simplify

OFF_TARGET = (("rho", 0), ("pi", 0))

# Costs are in units of one vector multiply-add.
_SLOW = {"div": 10, "sqrt": 16, "inverse": 6}
_BY_ELEMENT = {"exp": 40, "log": 40, "pow": 90, "random": 20} | dict.fromkeys(LIBRARY_CALLS, 60)
_STEP_OVERHEAD = 40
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
# A tile's state should fit the first cache, or else the second.
_TILE_BYTES = (40 << 10, 512 << 10)
_MOST_REMEMBERED = 10_000  # Many small tasks ask the same question, and a large grid is asked once.


@dataclass(frozen=True)
class Lanes:
    """What a kernel's code depends on, beside the rule and the layout."""

    width: int
    are_runs: bool  # A group is then one instance. Otherwise its lanes are instances.
    varying: frozenset[str]  # The parameters that differ between the instances of a tile.

    @property
    def runs(self) -> int:
        """How many go through the kernel together."""
        return self.width if self.are_runs else 1


@dataclass(frozen=True)
class Packing:
    lanes: Lanes
    tiles: list[Ints]
    cost: float  # Of one step of one run, for all tiles.
    lane_operations: float  # The arithmetic of one step of one instance.


@lru_cache(maxsize=2000)
def changes(graph: Graph, known: tuple[tuple[str, float], ...] = ()) -> dict[Node, Node]:
    """By leaf, the simplified updates on steps whose fields have the `known` values."""
    simplified = simplify(graph, dict(known))
    return {Node("state", (), node.rank, name): node for name, node in simplified.items()}


@lru_cache(maxsize=2000)
def either_kind_of_step(graph: Graph) -> dict[Node, Node]:
    """For lanes of which only some have ρ = 0. Each gets the bits that its own kind would give."""
    on, off, rho = changes(graph), changes(graph, OFF_TARGET), Node("step", (), 0, "rho")
    both = {leaf: (on.get(leaf, leaf), off.get(leaf, leaf)) for leaf in on | off}
    return {
        leaf: a if a == b else Node("where", (rho, a, b), leaf.rank)
        for leaf, (a, b) in both.items()
    }


def pack(
    graph: Graph,
    parameters: Columns,
    count: int,
    trajectory: Trajectory,
    register: int,
    in_halves: bool = False,
) -> Packing:
    """The cheaper of instances and runs in the lanes."""
    # A rule that may look anywhere back holds the whole of each run that it is on.
    too_large = trajectory.share.is_long and reach(graph) == math.inf
    may_be_runs = len(trajectory.runs) > 1 and trajectory.fits_lanes and not too_large
    problem = _Problem(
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
    return _remembered(problem) if count <= _MOST_REMEMBERED else _cheapest(problem)


@dataclass(frozen=True)
class _Problem:
    graph: Graph
    layout: Layout
    values: tuple[bytes, ...]  # Of each parameter, by instance.
    count: int
    runs: int
    error_operations: float
    register: int
    in_halves: bool  # See `native.works_in_halves`.
    may_be_runs: bool


def _cheapest(problem: _Problem) -> Packing:
    choices = (False, True) if problem.may_be_runs else (False,)
    return min((_Packer(problem, each).best() for each in choices), key=lambda p: p.cost)


_remembered = lru_cache(maxsize=256)(_cheapest)


class _Packer:
    def __init__(self, problem: _Problem, are_runs: bool) -> None:
        self.problem, self.are_runs, self.graph = problem, are_runs, problem.graph
        columns = map(np.frombuffer, problem.values)
        self.parameters = dict(zip(self.graph.parameters, columns, strict=True))

    def best(self) -> Packing:
        """Shares parameters between groups, one after another, for as long as that saves work."""

        def best_of(options: list[frozenset[str]]) -> Packing:
            packings = (packing for varying in options for packing in self._packings(varying))
            return min(packings, key=lambda packing: packing.cost)

        differing = (name for name in self.graph.parameters if np.ptp(self.parameters[name]) > 0)
        chosen = best_of([frozenset(["alpha", *differing])])
        while shareable := sorted(chosen.lanes.varying - {"alpha"}):
            candidate = best_of([chosen.lanes.varying - {name} for name in shareable])
            if candidate.cost >= chosen.cost:
                break
            chosen = candidate
        return chosen

    def _packings(self, varying: frozenset[str]) -> list[Packing]:
        layout, runs = self.problem.layout, self.problem.runs
        work = _work(self.graph, layout, varying, self.problem.register, self.are_runs)
        operations = work.by_lane + self.problem.error_operations
        lane_cost = operations + work.slots / 2
        order, bounds = self._sharing(varying)
        waits = not layout.unroll and all(norm.form == "sparse" for norm in layout.norms)
        penalties = _WAITING_PENALTIES if waits else _PENALTIES
        if self.problem.in_halves and layout.unroll:
            penalties = _PENALTIES_IN_HALVES

        packings = []
        for registers, penalty in ({1: _RUNS_PENALTY} if self.are_runs else penalties).items():
            lanes = Lanes(registers * self.problem.register, self.are_runs, varying)
            in_a_group = lanes.width // lanes.runs
            near, far = (budget // (8 * work.slots * lanes.width) for budget in _TILE_BYTES)
            most = in_a_group * (near if near >= 4 else max(far, 1))
            tiles = [
                order[start : min(start + most, stop)]
                for first, stop in pairwise(bounds)
                for start in range(first, stop, most)
            ]
            groups = np.array([-(-len(tile) // in_a_group) for tile in tiles])
            by_tile = np.maximum(work.shared + groups * registers * lane_cost * penalty, _LATENCY)
            cost = float(by_tile.sum()) * math.ceil(runs / lanes.runs) / runs
            packings.append(Packing(lanes, tiles, cost, operations))
        return packings

    def _sharing(self, varying: frozenset[str]) -> tuple[Ints, list[int]]:
        """The instances in order of their other parameters, and where those change."""
        keys = [self.parameters[name] for name in self.graph.parameters if name not in varying]
        if not keys:
            return np.arange(self.problem.count), [0, self.problem.count]
        order = np.lexsort(keys)
        differs = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
        return order, [0, *(np.flatnonzero(differs) + 1).tolist(), self.problem.count]


@dataclass(frozen=True)
class _Work:
    """Of one step."""

    shared: float
    by_lane: float
    slots: int


@lru_cache(maxsize=10_000)
def _work(
    graph: Graph, layout: Layout, varying: frozenset[str], register: int, are_runs: bool
) -> _Work:
    updates = either_kind_of_step(graph) if are_runs and layout.off_target else changes(graph)
    leaves = graph.leaves_that_vary(varying)
    nodes, by_lane = ordered(updates.values()), dependants(updates.values(), leaves)
    terms = layout.size if are_runs else layout.active or layout.size

    def cost(node: Node, lanes: int) -> float:
        if node.op in ("step", "field", "features", "row", "redraw") and are_runs:
            return _GATHERING * register * layout.size**node.rank
        if not node.args or node.op in ("neg", "column", "transpose", "features", "element"):
            return 0
        with_features = node.op == "dot" and node.args[1].op in ("step", "features")
        if with_features and node.args[0].op == "state":
            return terms * layout.size**node.rank
        elements = layout.size ** (node.rank + (node.op in (*REDUCTIONS, "matmul", "inverse")))
        return elements * (_SLOW.get(node.op) or _BY_ELEMENT.get(node.op, 0) * lanes or 1)

    shared = sum(cost(node, register if are_runs else 1) for node in nodes if node not in by_lane)
    return _Work(
        _STEP_OVERHEAD + shared,
        sum(cost(node, register) for node in nodes if node in by_lane),
        slots=1 + sum(layout.size**leaf.rank for leaf in leaves),
    )
