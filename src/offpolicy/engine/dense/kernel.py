"""Emits the dense kernel, which takes a tile of instances through a stretch of some runs.

    for each turn, which is one run, or as many as there are lanes if lanes are runs:
        for each segment:
            for each update:
                compute what all groups share, such as a trace
                for each group: add up the error, then update its lanes
            write out each lane's sums of errors, and drop the lanes that have diverged

A value is either *shared*, and computed once for all groups, or else computed *by lane* in each
group. `slots.py` says where both kinds are kept, and `engine/__init__.py` defines the other words.

The errors are computed only when the weights, or a scalar that is measured, are about to change.
They then count once for each evaluation that has passed since the `counted` ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from llvmlite import ir

from offpolicy.common.arrays import Floats
from offpolicy.engine.data.kernel_layout import Layout
from offpolicy.engine.dense.array_code import ArrayCode
from offpolicy.engine.dense.inheritance import MOST_KERNELS, compiled_here, inherited
from offpolicy.engine.dense.lanes import (
    OFF_TARGET,
    LaneUse,
    changes,
    either_kind_of_step,
    lane_leaves,
)
from offpolicy.engine.dense.lines import by_lines
from offpolicy.engine.dense.nonzero_dots import NonzeroDots
from offpolicy.engine.dense.norm_code import NormCode
from offpolicy.engine.dense.slots import (
    COUNTED,
    INSTANCE,
    LIVE,
    WEIGHTS,
    Slots,
    assign_slots,
    read_by_lanes,
    remembered_fields,
)
from offpolicy.engine.llvm.expressions import Expressions, Stored
from offpolicy.engine.llvm.history_code import HistoryCode
from offpolicy.engine.llvm.native import (
    FLOAT,
    INT,
    LINE,
    Code,
    Compiled,
    Function,
    Kind,
    round_up,
    type_of,
)
from offpolicy.tracer.graph import FAILURE, Graph, Node, ordered
from offpolicy.tracer.simplify import unsafe_state

Updates = dict[Node, Node]  # The new value of each variable that changes, by its leaf.
_FAILURE = Node("state", (), 0, FAILURE)
# The kernel's arguments, with the type of each array's elements, or None for an integer.
_ARGUMENTS: dict[str, Kind] = {
    "lanes": np.float64,  # group × lane slot × lane
    "shared": np.float64,  # shared slot × run of the turn
    "initial_lanes": np.float64,  # What those two hold when a run starts.
    "initial_shared": np.float64,
    "scratch": np.float64,
    "constants": np.float64,  # The rule's constant arrays, end to end.
    "sums": np.float64,  # The result: run × measure × segment × instance.
    "snapshots": np.float64,  # instance × segment × number, if the layout asks for them.
    "table": np.float64,  # The `fields` of the table of outcomes.
    "failure": np.float64,  # Is set to a place in `graph.failures`, from 1, if one happens.
    "edges": np.int64,
    "stops": np.int64,  # The column at which each of the stretch's segments stops.
    "times": np.int64,  # The stretch's `times`.
    "feature_rows": np.int64,  # The table's `feature_rows`.
    "runs": None,
    "groups": None,
    "segments": None,
    "instances": None,  # Of the whole sweep.
    "before_first": None,  # The table's row for the step before a run's first.
    "first_update": None,  # The number of the update in the stretch's column 0.
    "starts_run": None,  # Whether the stretch is the run's first.
    "start": None,  # The stretch's first new column.
    "first_segment": None,  # The stretch has a part of range(first_segment, stop_segment),
    "stop_segment": None,
    "ended_segments": None,  # and so many of the run's segments have ended when it does.
}
# These have a part for each run, and an argument `<name>_stride` with the distance between two.
_BY_RUN: dict[str, Kind] = {
    "rewards": np.float64,
    "features": np.float64,
    "active_values": np.float64,
    "active_columns": np.int64,
    "random_keys": np.int64,
}


@dataclass(frozen=True)
class DenseKernel:
    """Holds the machine code, and says what memory it needs."""

    code: Compiled
    slots: Slots
    scratch_size: int
    constants: Floats


@lru_cache(maxsize=MOST_KERNELS)
def dense_kernel(graph: Graph, layout: Layout, lanes: LaneUse) -> DenseKernel:
    """Compiles a rule's kernel for runs of this layout, unless an earlier job has."""
    if kernel := inherited(graph, layout).get(lanes):
        return kernel
    kernel = _Emitter(graph, layout, lanes).compile()
    compiled_here.append((graph, layout, lanes, kernel))
    return kernel


class _Emitter:
    """Writes the kernel's code. Its methods follow the loops, from the outermost inwards."""

    def __init__(self, graph: Graph, layout: Layout, lanes: LaneUse) -> None:
        self.graph, self.layout, self.lanes = graph, layout, lanes
        self.slots = assign_slots(graph, layout, lane_leaves(graph, lanes.varying, lanes.width))
        self.lane_type = FLOAT if lanes.width == 1 else ir.VectorType(FLOAT, lanes.width)
        # Where lanes are runs, even what instances share has a number for each lane.
        self.shared_type = self.lane_type if lanes.are_runs else FLOAT
        self.measures = range(len(layout.norms))
        self.measured = {WEIGHTS, *(self.leaf(norm.variable) for norm in layout.norms)}
        # Dot products with these skip the zeros.
        self.finite = graph.leaves_that_vary(lanes.varying).difference(unsafe_state(graph))
        self.scratch_size = 0

        self.kinds_by_run = _BY_RUN | {"outcomes": layout.row_kind}
        for m in self.measures:
            self.kinds_by_run |= {f"norm_numbers{m}": np.float64, f"norm_indices{m}": np.int64}
        strides = {f"{name}_stride": None for name in self.kinds_by_run}
        self.f = Function(**_ARGUMENTS, **self.kinds_by_run, **strides)
        self.args = self.f.args

        self.constants = b""
        self.constant_places: dict[Node, Code] = {}
        for node in ordered(graph.updates.values()):
            if isinstance(node.value, bytes):
                offset = len(self.constants) // 8
                self.constant_places[node] = Stored(self.args["constants"], offset, FLOAT)
                self.constants += node.value

    def compile(self) -> DenseKernel:
        """Emits the loop over the turns, and returns the kernel."""
        f = self.f
        f.loop(0, f.ir.udiv(self.args["runs"], INT(self.lanes.runs)), self.turn)
        return DenseKernel(
            f.compile(), self.slots, self.scratch_size, np.frombuffer(self.constants)
        )

    def turn(self, number: Code) -> None:
        """Emits one turn's pass over the stretch. The slots are left ready for the next stretch."""
        f, args, slots = self.f, self.args, self.slots
        self.first_run = f.index(number, self.lanes.runs)
        runs = [f.index(1, lane, self.first_run) for lane in range(self.lanes.runs)]
        self.by_run = {
            name: [
                f.at(args[name], f.index(r, args[f"{name}_stride"]), type_of(kind)) for r in runs
            ]
            for name, kind in self.kinds_by_run.items()
        }

        def reset(array: str, kind: ir.Type, slot: Code) -> None:
            f.store(f.load(args[f"initial_{array}"], slot, kind), args[array], slot)

        with f.ir.if_then(f.ir.icmp_signed("!=", args["starts_run"], INT(0))):
            lane_slots = f.index(args["groups"], slots.lane_count)
            f.loop(0, lane_slots, partial(reset, "lanes", self.lane_type))
            f.loop(0, slots.shared_count, partial(reset, "shared", self.shared_type))
        live = f.ir.fptosi(f.load(args["shared"], slots.shared[LIVE]), INT)
        counted = f.load(args["shared"], slots.shared[COUNTED], self.shared_type)
        segments = args["first_segment"], args["stop_segment"]
        _, live, counted = f.loop(*segments, self.segment, [args["start"], live, counted])
        f.store(f.ir.sitofp(live, FLOAT), args["shared"], slots.shared[LIVE])
        f.store(counted, args["shared"], slots.shared[COUNTED])

    def segment(self, segment: Code, start: Code, live: Code, counted: Code) -> list[Code]:
        """Emits a segment's updates from column `start`. Returns the next start, live, counted."""
        f, args = self.f, self.args
        groups = f.divide_up(live, self.lanes.width)
        stop = f.load(args["stops"], f.ir.sub(segment, args["first_segment"]), INT)
        stop = f.ir.select(f.ir.icmp_signed(">", live, INT(0)), stop, start)
        (counted,) = f.loop(start, stop, partial(self.step, groups), [counted])

        def end_segment() -> list[Code]:
            edge = self.as_shared(f.load(args["edges"], f.index(1, 1, segment), INT))
            self.add_errors_until(edge, counted, groups)
            return [self.flush(segment, live), edge]

        ends_here = f.ir.icmp_signed("<", segment, args["ended_segments"])
        return [stop, *f.either(ends_here, end_segment, lambda: [live, counted])]

    def step(self, groups: Code, column: Code, counted: Code) -> list[Code]:
        """Emits the update in one column of the stretch, and returns the new `counted`."""
        f = self.f
        f.return_if_stopped()
        on_target, off_target = changes(self.graph), changes(self.graph, OFF_TARGET)
        last_evaluation = f.load(self.args["times"], f.ir.sub(column, self.args["start"]), INT)
        evaluations = self.as_shared(f.index(1, 1, last_evaluation))

        def read_run() -> HistoryCode:
            reserve = partial(self.reserve, self.shared_type)
            return HistoryCode(f, self.layout, self.by_run, column, reserve)

        def counted_after(updates: Updates) -> Code:
            return counted if self.measured.isdisjoint(updates) else evaluations

        def emit(updates: Updates) -> list[Code]:
            return self.update(updates, read_run(), counted, counted_after(updates), groups)

        if not self.layout.off_target:
            return emit(on_target)
        # A step with ρ = 0 gets separate code, which does less.
        history = read_run()
        is_on = f.ir.fcmp_ordered("!=", history.field("rho", history.now), self.shared_type(0.0))
        if not self.lanes.are_runs:
            return f.either(is_on, partial(emit, on_target), partial(emit, off_target))
        # Runs differ in ρ, so both kinds of step are computed and each lane picks one.
        until = f.ir.select(is_on, counted_after(on_target), counted_after(off_target))
        return self.update(either_kind_of_step(self.graph), history, counted, until, groups)

    def update(
        self, updates: Updates, history: HistoryCode, counted: Code, until: Code, groups: Code
    ) -> list[Code]:
        """Adds the errors of the evaluations from `counted` to `until`, and makes the updates.

        Returns `until`, which is the new `counted`.
        """
        f, updates = self.f, by_lines(updates, self.layout, self.lanes.width)
        lane_updates = {leaf: node for leaf, node in updates.items() if leaf in self.slots.lane}
        shared_updates = {leaf: node for leaf, node in updates.items() if leaf not in lane_updates}
        shared_updates |= remembered_fields(self.graph)
        # Where evaluations are rare, one test for all groups finds that there is nothing to add.
        # And what is shared must be measured before its update, which comes before the groups'.
        adds_first = self.layout.skips or not self.measured.isdisjoint(shared_updates)
        errors_change = not self.measured.isdisjoint(updates)
        if errors_change and adds_first:
            self.add_errors_until(until, counted, groups)
        shared_values, finish = self.update_shared(shared_updates, lane_updates, history)
        repeats = f.splat(f.ir.fsub(until, counted), self.lane_type)
        dots = NonzeroDots(history, self.lanes.width)

        def update_group(number: Code) -> None:
            group = self.group(number)
            places = self.places(group, self.slots.lane, self.lane_type)
            finite = {leaf: place for leaf, place in places.items() if leaf in self.finite}
            shortcut = partial(dots.emit, state=finite)
            code = self.arrays(self.lane_type, places, shared_values, shortcut=shortcut)
            if errors_change and not adds_first:
                self.add_errors(group, repeats)
            code.prepare(lane_updates, [])
            code.assign(lane_updates)

        if lane_updates:
            f.loop(0, groups, update_group)
        finish()
        return [until]

    def update_shared(
        self, updates: Updates, lane_updates: Updates, history: HistoryCode
    ) -> tuple[dict[Node, Code], Callable[[], None]]:
        """Makes the shared updates, or else puts them off until the groups have made theirs.

        Returns the shared values that `lane_updates` read, and a function that emits what is left.
        """
        needed = read_by_lanes(lane_updates, self.slots.lane)
        places = self.places(self.args["shared"], self.slots.shared, self.shared_type)
        transition = {
            node: history.leaf(node)
            for node in ordered((lane_updates | updates).values())
            if node.op == "step" and node not in places
        }
        known = self.constant_places | transition
        code = self.arrays(self.shared_type, places, known, look_up=history.emit)
        code.prepare(updates, needed)

        # Lanes read a matrix without a copy. If they need its old value, its update has to wait.
        waits = any(node.rank == 2 and node in updates for node in needed)
        now, later = ({}, updates) if waits else (updates, {})
        in_place = {now.get(leaf, leaf): place for leaf, place in places.items() if leaf.rank == 2}
        values: dict[Node, Code] = {}
        for node in needed:
            is_short_vector = self.layout.unroll and node.rank == 1 and node not in code.known
            if node in in_place:
                values[node] = in_place[node]
            elif is_short_vector and self.lanes.are_runs:
                values[node] = code.in_registers(node)  # To store it would cost more.
            else:
                values[node] = code.keep(node)
        values |= {n: self.f.splat(values[n], self.lane_type) for n in needed if n.rank == 0}
        code.assign(now)
        return values, partial(code.assign, later)

    def add_errors_until(self, until: Code, counted: Code, groups: Code) -> None:
        """Adds every group's present error for each evaluation from `counted` to `until`."""
        f = self.f
        with f.ir.if_then(f.in_any_lane(f.ir.fcmp_ordered("<", counted, until))):
            repeats = f.splat(f.ir.fsub(until, counted), self.lane_type)
            f.loop(0, groups, lambda number: self.add_errors(self.group(number), repeats))

    def add_errors(self, group: Code, repeats: Code) -> None:
        """Adds `repeats` times one group's present error to its sums, for each measure."""
        f = self.f
        places = self.places(self.args["shared"], self.slots.shared, self.shared_type)
        places |= self.places(group, self.slots.lane, self.lane_type)
        for m, shape in enumerate(self.layout.norms):
            indices = self.by_run[f"norm_indices{m}"][0]
            numbers = Stored(self.by_run[f"norm_numbers{m}"][0], 0, self.shared_type)
            norm = NormCode(f, shape, indices, numbers, places[self.leaf(shape.variable)])
            error = f.splat(norm.emit(), self.lane_type)
            before = f.load(group, m, self.lane_type)
            after = f.fma(error, repeats, before)
            if self.lanes.are_runs:  # An error that counts 0 times may still be inf.
                counts = f.ir.fcmp_ordered(">", repeats, self.lane_type(0.0))
                after = f.ir.select(counts, after, before)
            f.store(after, group, m)

    def flush(self, segment: Code, live: Code) -> Code:
        """Ends a segment in every live lane, and returns how many are still live."""
        f = self.f
        _, still_live = f.repeat_while(
            lambda lane, live: f.ir.icmp_signed("<", lane, live),
            partial(self.flush_lane, segment),
            [INT(0), live],
        )
        return still_live

    def flush_lane(self, segment: Code, lane: Code, live: Code) -> list[Code]:
        """Moves a lane's sums to the result, or drops it. Returns the next lane, and `live`."""
        f, args = self.f, self.args
        instance = f.ir.fptosi(self.load_lane(lane, self.slots.lane[INSTANCE]), INT)
        run = f.ir.add(self.first_run, f.ir.urem(lane, INT(self.lanes.runs)))
        if _FAILURE in self.slots.lane:
            failures = f.load(args["failure"], 0), self.load_lane(lane, self.slots.lane[_FAILURE])
            f.store(f.intrinsic("maxnum", *failures), args["failure"], 0)
        sums = [self.load_lane(lane, m) for m in self.measures]
        is_finite = ir.IntType(1)(1)
        for value in sums:
            is_finite = f.ir.and_(is_finite, f.ir.fcmp_ordered("<", value, FLOAT(np.inf)))

        def result(m: int, segment: Code) -> Code:
            row = f.index(f.index(run, len(self.measures), m), args["segments"], segment)
            return f.at(args["sums"], f.index(row, args["instances"], instance))

        def write_sums() -> list[Code]:
            for m, value in enumerate(sums):
                f.store(f.ir.fadd(f.load(result(m, segment), 0), value), result(m, segment), 0)
                self.store_lane(FLOAT(0), lane, m)
            if self.layout.snapshots:
                self.write_snapshot(lane, f.index(instance, args["segments"], segment))
            return [f.index(1, 1, lane), live]

        def write_inf(segment: Code) -> None:
            for m in self.measures:
                f.store(FLOAT(np.inf), result(m, segment), 0)

        def drop_lane() -> list[Code]:
            if self.lanes.are_runs:
                # A run cannot change lanes. Its sum stays, and is never finite again.
                write_inf(segment)
                return [f.index(1, 1, lane), live]
            # The last live lane takes this one's place, and is flushed next.
            last = f.index(-1, 1, live)
            f.loop(segment, args["segments"], write_inf)
            f.loop(
                0,
                self.slots.lane_count,
                lambda i: self.store_lane(self.load_lane(last, i), lane, i),
            )
            return [lane, last]

        return f.either(is_finite, write_sums, drop_lane)

    def write_snapshot(self, lane: Code, row: Code) -> None:
        """Copies the variables that the layout names, end to end, to a row of the snapshots."""
        f, size = self.f, self.layout.size
        leaves = list(map(self.leaf, self.layout.snapshots))

        def copy(leaf: Node, start: Code, number: Code) -> None:
            offset = number
            if leaf.rank == 2:  # Its rows may be padded.
                i, j = f.ir.udiv(number, INT(size)), f.ir.urem(number, INT(size))
                offset = f.index(i, self.slots.row_length, j)
            if leaf in self.slots.lane:
                value = self.load_lane(lane, f.index(self.slots.lane[leaf], 1, offset))
            else:
                value = f.load(self.args["shared"], f.index(self.slots.shared[leaf], 1, offset))
            f.store(value, self.args["snapshots"], f.ir.add(start, number))

        start = f.index(row, sum(size**leaf.rank for leaf in leaves))
        for leaf in leaves:
            f.loop(0, size**leaf.rank, partial(copy, leaf, start))
            start = f.index(size**leaf.rank, 1, start)

    # The remaining methods help with memory and types.

    def leaf(self, variable: str) -> Node:
        return Node("state", (), self.graph.updates[variable].rank, variable)

    def group(self, number: Code) -> Code:
        """Returns the address of a group's first slot."""
        first_slot = self.f.index(number, self.slots.lane_count)
        return self.f.at(self.args["lanes"], first_slot, self.lane_type)

    def places(self, start: Code, slots: dict[Node, int], kind: ir.Type) -> dict[Node, Stored]:
        """Returns where each variable is, given the address of slot 0."""
        return {leaf: Stored(start, i, kind, self.slots.row_length) for leaf, i in slots.items()}

    def lane_address(self, lane: Code, slot: int | Code) -> Code:
        """Returns the address of one lane's number in a slot. Lanes are counted across groups."""
        f, width = self.f, self.lanes.width
        group = self.group(f.ir.udiv(lane, INT(width)))
        return f.at(group, f.index(slot, width, f.ir.urem(lane, INT(width))))

    def load_lane(self, lane: Code, slot: int | Code) -> Code:
        return self.f.load(self.lane_address(lane, slot), 0)

    def store_lane(self, value: Code, lane: Code, slot: int | Code) -> None:
        self.f.store(value, self.lane_address(lane, slot), 0)

    def as_shared(self, integer: Code) -> Code:
        """Returns an integer as a float of the shared type."""
        return self.f.splat(self.f.ir.sitofp(integer, FLOAT), self.shared_type)

    def reserve(self, kind: ir.Type, count: int) -> Stored:
        """Returns scratch memory for `count` values of a type, aligned to a cache line."""
        start = self.f.at(self.args["scratch"], self.scratch_size)
        numbers = count * self.lanes.width if kind == self.lane_type else count
        self.scratch_size += round_up(numbers, LINE)
        return Stored(start, 0, kind)

    def arrays(
        self, kind: ir.Type, state: dict[Node, Stored], known: dict[Node, Code], **hooks: Code
    ) -> ArrayCode:
        """Returns an emitter of the rule's arithmetic, in the shared type or the lanes'."""
        size, unroll, reserve = self.layout.size, self.layout.unroll, partial(self.reserve, kind)
        code = Expressions(self.f, kind, size, unroll, known | state, reserve, **hooks)
        return ArrayCode(code, state)
