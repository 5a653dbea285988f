"""Emits the kernel, which takes a tile of instances through a stretch of some runs.

    for each run, or for as many at once as there are lanes:
        for each segment of steps:
            for each step at which the target is active:
                compute what all groups share, such as a trace
                for each group of lanes: add up the error, then update
            write out each lane's sum, and drop the lanes that have diverged

A group's lanes are instances on one run, or else runs of one instance. Its state is a row of
*slots*, each a vector with one number for each lane. An error is computed only when the weights are
about to change, and counts for all the steps that it held.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from llvmlite import ir

from offpolicy.algorithms.contract import PREVIOUS
from offpolicy.common.arrays import Floats
from offpolicy.engine.data.trajectory import Layout
from offpolicy.engine.dense.lanes import OFF_TARGET, Lanes, changes, either_kind_of_step
from offpolicy.engine.dense.nonzero_dots import SparseDots
from offpolicy.engine.dense.norm_code import NormCode
from offpolicy.engine.llvm.expressions import Expressions, Stored
from offpolicy.engine.llvm.history_code import HistoryCode
from offpolicy.engine.llvm.native import FLOAT, INT, Code, Compiled, Function, Kind, type_of
from offpolicy.tracer.graph import FAILURE, Graph, Node, dependants, ordered
from offpolicy.tracer.simplify import unsafe_state

_FLOAT_ARRAYS = (
    *("lanes", "shared", "first_lanes", "first_shared", "scratch"),
    *("constants", "sums", "snapshots", "table", "failure"),
)
_INT_ARRAYS = ("edges", "stops", "times", "rows")
_INTEGERS = (
    *("runs", "groups", "segments", "instances", "before_first", "first_update"),
    # Of a stretch: is it the first, its first new column, and the segments in it and ended by it.
    *("fresh", "start", "first_segment", "stop_segment", "ended_segments"),
)
# These have a part for each run, and a second argument with the distance between two.
_BY_RUN: dict[str, Kind] = {
    **dict.fromkeys(("rewards", "features", "active_values"), np.float64),
    **dict.fromkeys(("active_columns", "chance_keys"), np.int64),
}
WEIGHTS, _FAILURE = Node("state", (), 1, "w"), Node("state", (), 0, FAILURE)
# Slots that are no part of the rule: a lane's instance, how many lanes are in use, and the
# evaluations whose error has been added.
INSTANCE, LIVE, _COUNTED = (Node("kernel", (), 0, name) for name in ("instance", "live", "counted"))


@dataclass(frozen=True)
class Kernel:
    code: Compiled
    lane_slots: dict[Node, int]  # Where each leaf starts. The error sums come first.
    shared_slots: dict[Node, int]  # They are vectors too, if lanes are runs.
    lane_size: int
    shared_size: int
    scratch_size: int
    constants: Floats  # The rule's constant arrays, end to end.


@lru_cache(maxsize=2000)
def kernel(graph: Graph, layout: Layout, lanes: Lanes) -> Kernel:
    return _Emitter(graph, layout, lanes).kernel()


class _Emitter:
    def __init__(self, graph: Graph, layout: Layout, lanes: Lanes) -> None:
        self.graph = graph
        self.layout = layout
        self.width, self.runs = lanes.width, lanes.runs
        self.vector = ir.VectorType(FLOAT, self.width)
        self.common = self.vector if lanes.are_runs else FLOAT  # The type of what groups share.
        self.measures = range(len(layout.norms))
        self.varying = graph.leaves_that_vary(lanes.varying)
        self.unsafe = unsafe_state(graph)  # Their dot products cannot skip the zeros.

        leaves = [Node("state", (), node.rank, name) for name, node in graph.updates.items()]
        leaves += [Node("parameter", (), 0, name) for name in graph.parameters]
        # What a transition says of the step before is kept from that step, like state.
        read = (node for node in ordered(graph.updates.values()) if node.op == "step")
        self.carried = {
            leaf: Node("step", (), 0, PREVIOUS[str(leaf.value)])
            for leaf in read
            if leaf.value in PREVIOUS
        }
        leaves += self.carried
        self.lane_slots = {INSTANCE: len(self.measures)}
        self.shared_slots = {LIVE: 0, _COUNTED: 1}
        self.lane_size, self.shared_size, self.scratch_size = len(self.measures) + 1, 2, 0
        for leaf in sorted(leaves, key=lambda leaf: (leaf.op, str(leaf.value))):
            if leaf in self.varying:
                self.lane_slots[leaf] = self.lane_size
                self.lane_size += layout.size**leaf.rank
            else:
                self.shared_slots[leaf] = self.shared_size
                self.shared_size += layout.size**leaf.rank

        self.kinds_by_run = _BY_RUN | {"outcomes": layout.row_kind}
        for m in self.measures:
            self.kinds_by_run |= {f"norm_numbers{m}": np.float64, f"norm_indices{m}": np.int64}
        self.f = Function(
            **dict.fromkeys(_FLOAT_ARRAYS, np.float64),
            **dict.fromkeys(_INT_ARRAYS, np.int64),
            **self.kinds_by_run,
            **dict.fromkeys([*_INTEGERS, *(f"{name}_stride" for name in self.kinds_by_run)]),
        )
        self.args = self.f.args
        self.constants = b""
        self.arrays: dict[Node, Code] = {}
        for node in ordered(graph.updates.values()):
            if isinstance(node.value, bytes):
                self.arrays[node] = Stored(self.args["constants"], len(self.constants) // 8, FLOAT)
                self.constants += node.value

    def kernel(self) -> Kernel:
        f = self.f
        f.loop(0, f.ir.udiv(self.args["runs"], INT(self.runs)), self.turn)
        return Kernel(
            f.compile(),
            self.lane_slots,
            self.shared_slots,
            self.lane_size,
            self.shared_size,
            self.scratch_size,
            np.frombuffer(self.constants),
        )

    def integer(self, array: str, index: int | Code) -> Code:
        return self.f.load(self.args[array], index, INT)

    def turn(self, number: Code) -> None:
        """The runs that go together. The state is left as it is for their next stretch."""
        f, args = self.f, self.args
        self.first_run = f.index(number, self.runs)
        runs = [f.index(1, lane, self.first_run) for lane in range(self.runs)]
        self.by_run = {
            name: [
                f.at(args[name], f.index(r, args[f"{name}_stride"]), type_of(kind)) for r in runs
            ]
            for name, kind in self.kinds_by_run.items()
        }

        def reset(array: str, kind: ir.Type, i: Code) -> None:
            f.store(f.load(args[f"first_{array}"], i, kind), args[array], i)

        with f.ir.if_then(f.ir.icmp_signed("!=", args["fresh"], INT(0))):
            f.loop(0, f.index(args["groups"], self.lane_size), partial(reset, "lanes", self.vector))
            f.loop(0, self.shared_size, partial(reset, "shared", self.common))
        live = f.ir.fptosi(f.load(args["shared"], self.shared_slots[LIVE]), INT)
        counted = f.load(args["shared"], self.shared_slots[_COUNTED], self.common)
        segments = args["first_segment"], args["stop_segment"]
        _, live, counted = f.loop(*segments, self.segment, [args["start"], live, counted])
        f.store(f.ir.sitofp(live, FLOAT), args["shared"], self.shared_slots[LIVE])
        f.store(counted, args["shared"], self.shared_slots[_COUNTED])

    def segment(self, segment: Code, first: Code, live: Code, counted: Code) -> list[Code]:
        f = self.f
        groups = f.divide_up(live, self.width)
        stop = self.integer("stops", f.ir.sub(segment, self.args["first_segment"]))
        stop = f.ir.select(f.ir.icmp_signed(">", live, INT(0)), stop, first)
        (counted,) = f.loop(first, stop, partial(self.step, groups), [counted])

        def end() -> list[Code]:
            edge = self.as_common(self.integer("edges", f.index(1, 1, segment)))
            self.count_errors(counted, edge, groups)
            return [self.flush(segment, live), edge]

        ends = f.ir.icmp_signed("<", segment, self.args["ended_segments"])
        return [stop, *f.either(ends, end, lambda: [live, counted])]

    def as_common(self, integer: Code) -> Code:
        return self.f.splat(self.f.ir.sitofp(integer, FLOAT), self.common)

    def count_errors(self, counted: Code, end: Code, groups: Code) -> None:
        """Adds the error of the present weights for each evaluation from `counted` to `end`."""
        f = self.f
        with f.ir.if_then(f.in_any_lane(f.ir.fcmp_ordered("<", counted, end))):
            held = f.splat(f.ir.fsub(end, counted), self.vector)
            f.loop(0, groups, lambda group: self.add_errors(self.group(group), held))

    def group(self, number: Code) -> Code:
        return self.f.at(self.args["lanes"], self.f.index(number, self.lane_size), self.vector)

    def add_errors(self, group: Code, held: Code) -> None:
        f, weights = self.f, Stored(group, self.lane_slots[WEIGHTS], self.vector)
        for m, shape in enumerate(self.layout.norms):
            indices, numbers = (
                self.by_run[f"norm_{part}{m}"][0] for part in ("indices", "numbers")
            )
            error = NormCode(f, shape, indices, Stored(numbers, 0, self.common), weights).emit()
            before = f.load(group, m, self.vector)
            after = f.fma(error, held, before)
            if self.runs > 1:  # An error that counts for no step may still be inf.
                after = f.ir.select(f.ir.fcmp_ordered(">", held, self.vector(0.0)), after, before)
            f.store(after, group, m)

    def reserve(self, kind: ir.Type, count: int) -> Stored:
        start = self.f.at(self.args["scratch"], self.scratch_size)
        floats = count * (self.width if kind == self.vector else 1)
        self.scratch_size += -(-floats // self.width) * self.width
        return Stored(start, 0, kind)

    def expressions(self, kind: ir.Type, known: dict[Node, Code], **more: Code) -> Expressions:
        layout, reserve = self.layout, partial(self.reserve, kind)
        return Expressions(self.f, kind, layout.size, layout.unroll, known, reserve, **more)

    def step(self, groups: Code, column: Code, counted: Code) -> list[Code]:
        """Returns the new `counted`. A step with ρ = 0 has code of its own, which does less."""
        f, graph = self.f, self.graph
        on_target, off_target = changes(graph), changes(graph, OFF_TARGET)
        now = self.as_common(
            f.index(1, 1, self.integer("times", f.ir.sub(column, self.args["start"])))
        )

        def history() -> HistoryCode:
            return HistoryCode(
                f, self.layout, self.by_run, column, partial(self.reserve, self.common)
            )

        def until(updates: dict[Node, Node]) -> Code:
            return now if WEIGHTS in updates else counted

        def variant(updates: dict[Node, Node]) -> Callable[[], list[Code]]:
            return lambda: self.update(updates, history(), counted, until(updates), groups)

        if not self.layout.off_target:
            return variant(on_target)()
        reader = history()
        is_on = f.ir.fcmp_ordered("!=", reader.field("rho", reader.now), self.common(0.0))
        if self.runs == 1:
            return f.either(is_on, variant(on_target), variant(off_target))
        by_lane = f.ir.select(is_on, until(on_target), until(off_target))
        return self.update(either_kind_of_step(graph), reader, counted, by_lane, groups)

    def update(
        self,
        updates: dict[Node, Node],
        history: HistoryCode,
        counted: Code,
        until: Code,
        groups: Code,
    ) -> list[Code]:
        """Adds the errors from `counted` to `until`, which it returns, and makes the updates."""
        f = self.f
        own = {leaf: node for leaf, node in updates.items() if leaf in self.varying}
        common = {leaf: node for leaf, node in updates.items() if leaf not in own} | self.carried
        by_lane = dependants(own.values(), self.varying)
        read = [arg for node in ordered(own.values()) if node in by_lane for arg in node.args]
        handed_over = [n for n in dict.fromkeys([*read, *own.values()]) if n not in by_lane]

        slots = self.shared_slots.items()
        places = {leaf: Stored(self.args["shared"], i, self.common) for leaf, i in slots}
        leaves = (node for node in ordered((own | common).values()) if node.op == "step")
        transition = {leaf: history.leaf(leaf) for leaf in leaves if leaf not in places}
        known = places | self.arrays | transition
        shared = self.expressions(self.common, known, look_up=history.emit)
        shared.prepare([*handed_over, *common.values()])

        def kept(node: Node) -> Code:
            # Storing a short vector costs more than computing it, where lanes are runs.
            is_short = self.layout.unroll and node.rank == 1 and node not in shared.known
            return shared.in_registers(node) if is_short and self.runs > 1 else shared.keep(node)

        given = {node: kept(node) for node in handed_over}
        given |= {node: f.splat(given[node], self.vector) for node in given if node.rank == 0}
        shared.assign([(places[leaf], node) for leaf, node in common.items()])

        held = f.splat(f.ir.fsub(until, counted), self.vector)
        dots = SparseDots(history, self.width)

        def update_group(number: Code) -> None:
            group = self.group(number)
            slots = {leaf: Stored(group, i, self.vector) for leaf, i in self.lane_slots.items()}
            finite = {leaf: slot for leaf, slot in slots.items() if leaf not in self.unsafe}
            lanes = self.expressions(
                self.vector, given | slots, shortcut=lambda node: dots.emit(node, finite)
            )
            if WEIGHTS in own and not self.layout.skips:
                self.add_errors(group, held)
            lanes.prepare(list(own.values()))
            lanes.assign([(slots[leaf], node) for leaf, node in own.items()])

        if WEIGHTS in own and self.layout.skips:
            self.count_errors(counted, until, groups)
        if own:
            f.loop(0, groups, update_group)
        return [until]

    def flush(self, segment: Code, live: Code) -> Code:
        """Adds each lane's error sums to `sums`, and returns how many lanes are still in use."""
        f, args = self.f, self.args

        def slot(lane: Code, number: int | Code) -> Code:
            group = self.group(f.ir.udiv(lane, INT(self.width)))
            return f.at(group, f.index(number, self.width, f.ir.urem(lane, INT(self.width))))

        def snapshot(lane: Code, row: Code, i: Code) -> None:
            weight = f.load(slot(lane, f.index(self.lane_slots[WEIGHTS], 1, i)), 0)
            f.store(weight, args["snapshots"], f.index(row, self.layout.size, i))

        def visit(lane: Code, live: Code) -> list[Code]:
            instance = f.ir.fptosi(f.load(slot(lane, self.lane_slots[INSTANCE]), 0), INT)
            run = f.ir.add(self.first_run, f.ir.urem(lane, INT(self.runs)))
            if _FAILURE in self.lane_slots:
                failures = (
                    f.load(args["failure"], 0),
                    f.load(slot(lane, self.lane_slots[_FAILURE]), 0),
                )
                f.store(f.intrinsic("maxnum", *failures), args["failure"], 0)
            sums = [f.load(slot(lane, m), 0) for m in self.measures]
            finite = ir.IntType(1)(1)
            for value in sums:
                finite = f.ir.and_(finite, f.ir.fcmp_ordered("<", value, FLOAT(np.inf)))

            def cell(m: int, row: Code) -> Code:
                row = f.index(f.index(run, len(self.measures), m), args["segments"], row)
                return f.at(args["sums"], f.index(row, args["instances"], instance))

            def mark(row: Code) -> None:
                for m in self.measures:
                    f.store(FLOAT(np.inf), cell(m, row), 0)

            def keep() -> list[Code]:
                for m, value in enumerate(sums):
                    f.store(f.ir.fadd(f.load(cell(m, segment), 0), value), cell(m, segment), 0)
                    f.store(FLOAT(0), slot(lane, m), 0)
                if self.layout.snapshots:
                    row = f.index(instance, args["segments"], segment)
                    f.loop(0, self.layout.size, lambda i: snapshot(lane, row, i))
                return [f.index(1, 1, lane), live]

            def drop() -> list[Code]:
                if self.runs > 1:  # A run cannot change lanes. Its sum stays, and is never finite.
                    mark(segment)
                    return [f.index(1, 1, lane), live]
                last = f.index(-1, 1, live)
                f.loop(segment, args["segments"], mark)
                f.loop(
                    0, self.lane_size, lambda i: f.store(f.load(slot(last, i), 0), slot(lane, i), 0)
                )
                return [lane, last]

            return f.either(finite, keep, drop)

        return f.repeat_while(
            lambda lane, live: f.ir.icmp_signed("<", lane, live), visit, [INT(0), live]
        )[1]
