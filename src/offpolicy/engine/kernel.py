"""Emits the kernel, which takes a tile of instances through one trajectory.

    for each segment of steps:
        for each step at which the target is active:
            compute what all lanes share, such as a trace
            for each group of lanes: add up the error, then update
        write out each lane's sum, and drop the lanes that have diverged

A group's state is a run of *slots*, each a vector with one number for each lane. An error is
computed only when the weights are about to change, and counts for all the steps that it held.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from llvmlite import ir

from offpolicy.algorithms.contract import OWN, PREVIOUS
from offpolicy.common.arrays import Floats
from offpolicy.engine.expressions import Expressions, Stored
from offpolicy.engine.history_code import HistoryCode
from offpolicy.engine.native import FLOAT, INT, Code, Compiled, Function, Kind
from offpolicy.engine.norm_code import NormCode
from offpolicy.engine.sparse_dots import SparseDots
from offpolicy.engine.trajectory import Layout
from offpolicy.tracer.graph import Graph, Node, dependants, ordered
from offpolicy.tracer.simplify import simplify

_FLOAT_ARRAYS = (
    *("lanes", "shared", "scratch", "constants", "sums", "snapshots"),
    *("table", "features", "active_values"),
)
_INT_ARRAYS = ("ids", "edges", "stops", "times", "outcomes", "rows", "active_columns")
_INTEGERS = ("live", "segments", "instances", "before_first", "chance_key")
_WEIGHTS = Node("state", (), 1, "w")


@dataclass(frozen=True)
class Kernel:
    code: Compiled
    lane_slots: dict[Node, int]  # Where each leaf starts. The error sums come first.
    shared_slots: dict[Node, int]
    lane_size: int
    shared_size: int
    scratch_size: int
    constants: Floats  # The rule's constant arrays, end to end.


_kernels: dict[object, Kernel] = {}


def kernel(graph: Graph, layout: Layout, varying: frozenset[str], width: int) -> Kernel:
    """The kernel for groups of `width` lanes that differ in the `varying` parameters."""
    key = graph.digest, graph.parameters, layout, varying, width
    if key not in _kernels:
        _kernels[key] = _Emitter(graph, layout, varying, width).kernel()
    return _kernels[key]


class _Emitter:
    def __init__(self, graph: Graph, layout: Layout, varying: frozenset[str], width: int) -> None:
        self.graph = graph
        self.layout = layout
        self.width = width
        self.vector = ir.VectorType(FLOAT, width)
        self.measures = range(len(layout.norms))
        self.varying = graph.leaves_that_vary(varying)

        leaves = [Node("state", (), node.rank, name) for name, node in graph.updates.items()]
        leaves += [Node("parameter", (), 0, name) for name in graph.parameters]
        self.lane_slots: dict[Node, int] = {}
        self.shared_slots: dict[Node, int] = {}
        self.lane_size, self.shared_size, self.scratch_size = len(self.measures), 0, 0
        for leaf in sorted(leaves, key=lambda leaf: (leaf.op, str(leaf.value))):
            if leaf in self.varying:
                self.lane_slots[leaf] = self.lane_size
                self.lane_size += layout.size**leaf.rank
            else:
                self.shared_slots[leaf] = self.shared_size
                self.shared_size += layout.size**leaf.rank

        kinds: dict[str, Kind] = {}
        kinds |= dict.fromkeys(
            [*_FLOAT_ARRAYS, *(f"norm_numbers{m}" for m in self.measures)], np.float64
        )
        kinds |= dict.fromkeys(
            [*_INT_ARRAYS, *(f"norm_indices{m}" for m in self.measures)], np.int64
        )
        self.f = Function(**kinds, **dict.fromkeys(_INTEGERS))
        self.args = self.f.args
        self.constants = b""
        self.arrays: dict[Node, Code] = {}
        for node in ordered(graph.updates.values()):
            if isinstance(node.value, bytes):
                self.arrays[node] = Stored(self.args["constants"], len(self.constants) // 8, FLOAT)
                self.constants += node.value

    def kernel(self) -> Kernel:
        start = [INT(0), self.args["before_first"], self.args["live"]]
        self.f.loop(0, self.args["segments"], self.segment, start)
        return Kernel(
            self.f.compile(),
            self.lane_slots,
            self.shared_slots,
            self.lane_size,
            self.shared_size,
            self.scratch_size,
            np.frombuffer(self.constants),
        )

    def integer(self, array: str, index: int | Code) -> Code:
        return self.f.load(self.args[array], index, INT)

    def segment(self, segment: Code, first: Code, previous: Code, live: Code) -> list[Code]:
        f = self.f
        groups = f.ir.sdiv(f.ir.add(live, INT(self.width - 1)), INT(self.width))
        stop = f.ir.select(
            f.ir.icmp_signed(">", live, INT(0)), self.integer("stops", segment), first
        )

        def step(position: Code, previous: Code, counted: Code) -> list[Code]:
            outcome = self.integer("outcomes", position)

            def variant(**known: float) -> Callable[[], list[Code]]:
                return lambda: [self.step(known, position, outcome, previous, counted, groups)]

            if not self.layout.off_target:
                return [outcome, *variant()()]
            rho = HistoryCode(f, self.layout.size).field("rho", outcome)
            on_target = f.ir.fcmp_ordered("!=", rho, FLOAT(0))
            return [outcome, *f.either(on_target, variant(), variant(rho=0, pi=0))]

        # Steps before `counted` have had their error added.
        previous, counted = f.loop(first, stop, step, [previous, self.integer("edges", segment)])
        end = self.integer("edges", f.index(1, 1, segment))
        self.count_errors(counted, end, groups)
        return [stop, previous, self.flush(segment, live)]

    def count_errors(self, counted: Code, end: Code, groups: Code) -> None:
        """Adds the error of the present weights for each evaluation from `counted` to `end`."""
        with self.f.ir.if_then(self.f.ir.icmp_signed("<", counted, end)):
            held = self.steps_between(counted, end)
            self.f.loop(0, groups, lambda group: self.add_errors(self.group(group), held))

    def steps_between(self, start: Code, stop: Code) -> Code:
        return self.f.splat(self.f.ir.sitofp(self.f.ir.sub(stop, start), FLOAT), self.vector)

    def group(self, number: Code) -> Code:
        return self.f.at(self.args["lanes"], self.f.index(number, self.lane_size), self.vector)

    def add_errors(self, group: Code, held: Code) -> None:
        f, weights = self.f, Stored(group, self.lane_slots[_WEIGHTS], self.vector)
        for m, shape in enumerate(self.layout.norms):
            arrays = self.args[f"norm_indices{m}"], self.args[f"norm_numbers{m}"]
            error = NormCode(f, shape, *arrays, weights).emit()
            f.store(f.fma(error, held, f.load(group, m, self.vector)), group, m)

    def expressions(self, kind: ir.Type, known: dict[Node, Code], **more: Code) -> Expressions:
        def reserve(count: int) -> Stored:
            start = self.f.at(self.args["scratch"], self.scratch_size)
            floats = count * (self.width if kind == self.vector else 1)
            self.scratch_size += -(-floats // self.width) * self.width
            return Stored(start, 0, kind)

        layout = self.layout
        return Expressions(self.f, kind, layout.size, layout.unroll, known, reserve, **more)

    def transition(
        self, history: HistoryCode, position: Code, outcome: Code, previous: Code
    ) -> dict[Node, Code]:
        scalars = {name: history.field(name, outcome) for name in OWN}
        scalars |= {name: history.field(source, previous) for name, source in PREVIOUS.items()}
        scalars["step"] = self.f.ir.sitofp(position, FLOAT)
        known = {Node("step", (), 0, name): value for name, value in scalars.items()}
        vectors = (Node("step", (), 1, name) for name in ("x", "x_next"))
        return known | {node: history.features(node, outcome) for node in vectors}

    def step(
        self,
        known_fields: dict[str, float],
        position: Code,
        outcome: Code,
        previous: Code,
        counted: Code,
        groups: Code,
    ) -> Code:
        """Emits one kind of step, and returns the new `counted`."""
        f = self.f
        updates = {
            Node("state", (), node.rank, name): node
            for name, node in simplify(self.graph, known_fields).items()
        }
        own = {leaf: node for leaf, node in updates.items() if leaf in self.varying}
        common = {leaf: node for leaf, node in updates.items() if leaf not in own}
        by_lane = dependants(own.values(), self.varying)
        read = [arg for node in ordered(own.values()) if node in by_lane for arg in node.args]
        handed_over = [n for n in dict.fromkeys([*read, *own.values()]) if n not in by_lane]

        places = {n: Stored(self.args["shared"], i, FLOAT) for n, i in self.shared_slots.items()}
        history = HistoryCode(f, self.layout.size)
        known = places | self.arrays | self.transition(history, position, outcome, previous)
        shared = self.expressions(FLOAT, known, look_up=history.emit)
        shared.prepare([*handed_over, *common.values()])
        given = {node: shared.keep(node) for node in handed_over}
        given |= {node: f.splat(given[node], self.vector) for node in given if node.rank == 0}
        shared.assign([(places[leaf], node) for leaf, node in common.items()])

        now = f.index(1, 1, self.integer("times", position))
        held = self.steps_between(counted, now)
        dots = SparseDots(f, self.layout, self.width, history.feature_rows)

        def update(number: Code) -> None:
            group = self.group(number)
            slots = {leaf: Stored(group, i, self.vector) for leaf, i in self.lane_slots.items()}
            lanes = self.expressions(
                self.vector, given | slots, shortcut=lambda node: dots.emit(node, slots)
            )
            if _WEIGHTS in own and not self.layout.skips:
                self.add_errors(group, held)
            lanes.prepare(list(own.values()))
            lanes.assign([(slots[leaf], node) for leaf, node in own.items()])

        if _WEIGHTS in own and self.layout.skips:
            self.count_errors(counted, now, groups)
        if own:
            f.loop(0, groups, update)
        return now if _WEIGHTS in own else counted

    def flush(self, segment: Code, live: Code) -> Code:
        """Adds each lane's error sums to `sums`, and returns how many lanes are still finite."""
        f, args = self.f, self.args

        def slot(lane: Code, number: int | Code) -> Code:
            group = self.group(f.ir.udiv(lane, INT(self.width)))
            return f.at(group, f.index(number, self.width, f.ir.urem(lane, INT(self.width))))

        def cell(m: int, row: Code, instance: Code) -> Code:
            return f.index(f.index(m, args["segments"], row), args["instances"], instance)

        def snapshot(lane: Code, row: Code, i: Code) -> None:
            weight = f.load(slot(lane, f.index(self.lane_slots[_WEIGHTS], 1, i)), 0)
            f.store(weight, args["snapshots"], f.index(row, self.layout.size, i))

        def visit(lane: Code, live: Code) -> list[Code]:
            instance = self.integer("ids", lane)
            sums = [f.load(slot(lane, m), 0) for m in self.measures]
            finite = ir.IntType(1)(1)
            for value in sums:
                finite = f.ir.and_(finite, f.ir.fcmp_ordered("<", value, FLOAT(np.inf)))

            def keep() -> list[Code]:
                for m, value in enumerate(sums):
                    position = cell(m, segment, instance)
                    f.store(
                        f.ir.fadd(f.load(args["sums"], position), value), args["sums"], position
                    )
                    f.store(FLOAT(0), slot(lane, m), 0)
                if self.layout.snapshots:
                    row = f.index(instance, args["segments"], segment)
                    f.loop(0, self.layout.size, lambda i: snapshot(lane, row, i))
                return [f.index(1, 1, lane), live]

            def drop() -> list[Code]:
                def mark(row: Code) -> None:
                    for m in self.measures:
                        f.store(FLOAT(np.inf), args["sums"], cell(m, row, instance))

                last = f.index(-1, 1, live)
                f.loop(segment, args["segments"], mark)
                f.loop(
                    0, self.lane_size, lambda i: f.store(f.load(slot(last, i), 0), slot(lane, i), 0)
                )
                f.store(self.integer("ids", last), args["ids"], lane)
                return [lane, last]

            return f.either(finite, keep, drop)

        return f.repeat_while(
            lambda lane, live: f.ir.icmp_signed("<", lane, live), visit, [INT(0), live]
        )[1]
