"""Emits the sparse kernel, which takes one group of lanes through a stretch of a stream.

    for each stop:
        for each step up to it:
            bring the features that the step lists up to date
            compute the rule's scalars, with sums over those features alone
            in lanes that doubt the result: take a full step
            in the others: update the listed features, and record the idle matrix
        write a snapshot of one state vector, at the features that the measures read

`__init__.py` defines the words.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np
from llvmlite import ir

from offpolicy.engine.llvm.expressions import Expressions, Stored
from offpolicy.engine.llvm.history_code import uniform
from offpolicy.engine.llvm.native import FLOAT, INT, Code, Compiled, Function, Kind
from offpolicy.engine.sparse.doubts import HEADROOM
from offpolicy.engine.sparse.idle import IdleCode, LaneArray
from offpolicy.engine.sparse.rewriting import lists_in, lists_summed_by, name_and_lag, step_leaf
from offpolicy.engine.sparse.splitting import SparseRule, StepUpdates
from offpolicy.engine.sparse.step_records import SparseLayout, StepRecordCode
from offpolicy.tracer.graph import Node, ordered

Known = dict[Node, Code]  # The values that have been computed.
# The kernel's arguments, with the type of each array's elements, or None for an integer.
_ARGUMENTS: dict[str, Kind] = {
    "steps": np.uint8,  # The bytes of the stretch's records, after `rule.lag` earlier ones.
    "constants": np.float64,
    "state": np.float64,  # feature × state vector × lane
    "scalars": np.float64,  # scalar leaf × lane
    "within": np.float64,  # The two tables of `idle.py`.
    "across": np.float64,
    "snapshots": np.float64,  # The result: stop × watched feature × lane.
    "stamps": np.int64,  # When each feature was last brought up to date.
    "stops": np.int64,  # Positions in the stretch.
    "watched": np.int64,  # The features that a snapshot has.
    "first_step": None,  # The number, within the run, of the stretch's first step.
    "start": None,  # The position to go on from.
    "stop_count": None,
    "snapshot_count": None,  # Only so many of the stops get a snapshot.
    "watched_count": None,
    "random_key": None,
    "snapshot_vector": None,  # Which of `rule.vectors` the snapshots show.
}
_CACHED_BYTES = 1 << 20  # Larger state is fetched some steps ahead.
_FETCHED_AHEAD = 4
# Two flags in each lane, which are 0 when clear and NaN when set. The first is set for good once a
# weight has diverged. The second is set while other state is within a factor HEADROOM of inf.
_DIVERGED, _TOO_LARGE = Node("state", (), 0, "diverged!"), Node("state", (), 0, "too large!")
# A weight has diverged once this many times it overflows, at about 10²¹⁸. Its lane would otherwise
# be in doubt at every step until it did overflow, which slows down the other lanes.
_WEIGHT_HEADROOM = 2.0**300


@lru_cache(maxsize=64)
def sparse_kernel(rule: SparseRule, layout: SparseLayout) -> Compiled:
    """Compiles a rule's kernel for streams of this layout."""
    return _Emitter(rule, layout).compile()


def scalar_leaves(rule: SparseRule) -> list[Node]:
    """Returns what each row of the kernel's `scalars` holds. Parameters come first."""
    leaves = [Node("parameter", (), 0, name) for name in rule.parameters]
    leaves += [Node("state", (), 0, name) for name in rule.full_step.scalars]
    return [*leaves, _DIVERGED, _TOO_LARGE]


class _Emitter:
    """Writes the kernel's code. Its methods follow the loops, from the outermost inwards.

    An argument `lanes` is a mask of the lanes to change, or None for all of them. An argument
    `lists` has the leaves, such as x and x′, whose features to visit, or is None for all features.
    """

    def __init__(self, rule: SparseRule, layout: SparseLayout) -> None:
        self.rule, self.layout = rule, layout
        self.lane_type = ir.VectorType(FLOAT, layout.width)
        self.f = f = Function(**_ARGUMENTS)
        self.records = StepRecordCode(f, layout, rule.lag)
        self.scalars = LaneArray(f, "scalars", scalar_leaves(rule), self.lane_type)
        self.state = LaneArray(f, "state", rule.vectors, self.lane_type)
        # A rule such as TD(0) leaves idle features as they are, and needs no tables.
        self.idle = IdleCode(f, rule, layout.size, self.state) if rule.entries else None

    def compile(self) -> Compiled:
        """Emits the loop over the stops, and returns the machine code."""
        f = self.f
        if self.idle:
            starts_run = f.ir.icmp_signed("==", self.records.step_number(f.args["start"]), INT(0))
            with f.ir.if_then(starts_run):
                self.idle.start()
        f.loop(0, f.args["stop_count"], self.go_to_stop, [f.args["start"]])
        return f.compile()

    def go_to_stop(self, number: Code, start: Code) -> list[Code]:
        """Emits the steps from `start` to one stop, and its snapshot. Returns the next start."""
        f = self.f
        stop = f.load(f.args["stops"], number, INT)
        f.loop(start, stop, partial(self.step, stop))
        has_snapshot = f.ir.icmp_signed("<", number, f.args["snapshot_count"])
        for k, name in enumerate(self.rule.vectors):
            is_wanted = f.ir.icmp_signed("==", f.args["snapshot_vector"], INT(k))
            with f.ir.if_then(f.ir.and_(has_snapshot, is_wanted)):
                f.loop(0, f.args["watched_count"], partial(self.write_snapshot, name, number, stop))
        return [stop]

    def write_snapshot(self, vector: str, snapshot: Code, position: Code, k: Code) -> None:
        """Writes a vector's value at the k-th watched feature, or NaN in a lane that diverged."""
        f = self.f
        feature = f.load(f.args["watched"], k, INT)
        if self.idle:
            values = self.idle.caught_up(feature, self.clock(position))
        else:
            values = self.state.load(feature)
        row = f.index(snapshot, f.args["watched_count"], k)
        value = f.ir.fadd(values[vector], self.scalars.load(0)[_DIVERGED])
        LaneArray(f, "snapshots", [vector], self.lane_type).store({vector: value}, row)

    def step(self, stop: Code, position: Code) -> None:
        """Emits the step at one position in the stretch."""
        self.f.return_if_stopped()
        if self.layout.active and self.layout.size * self.state.row_bytes > _CACHED_BYTES:
            self.fetch_ahead(position, stop)
        self.records.position = position
        if self.rule.sparse_step:
            self.try_sparse_step(self.rule.sparse_step)
        else:
            self.full_step(None)

    def fetch_ahead(self, position: Code, stop: Code) -> None:
        """Asks the cache for the state of the features that a later step lists."""
        f = self.f
        later = f.index(1, _FETCHED_AHEAD, position)
        self.records.position = f.ir.select(f.ir.icmp_signed("<", later, stop), later, position)

        def fetch(feature: Code) -> None:
            self.state.prefetch(feature)
            if self.idle:
                f.prefetch(f.args["stamps"], feature)

        self.records.loop_over(step_leaf("x_next", lag=0, rank=1), fetch, [])

    def full_step(self, lanes: Code | None) -> None:
        """Emits a step over all features, in some lanes."""
        step = self.rule.full_step
        self.write_state(step, None, self.compute_scalars(step.outputs), lanes)

    def try_sparse_step(self, step: StepUpdates) -> None:
        """Emits a sparse step, and a full step in its place for the lanes that doubt it."""
        f, rule, zero = self.f, self.rule, self.lane_type(0.0)
        outputs = [*step.outputs, *rule.idle_matrix.values(), rule.doubt]
        if self.idle:
            lists = lists_in(*step.vectors.values())
            for node in ordered(outputs):
                if node.op == "listed":
                    lists += lists_summed_by(node) or []
            for leaf in dict.fromkeys(lists):
                self.records.loop_over(leaf, partial(self.idle.catch_up, now=self.now()), [])
        known = self.compute_scalars(outputs)
        doubt = f.ir.fadd(f.splat(known[rule.doubt], self.lane_type), known[_TOO_LARGE])
        is_alive = f.ir.fcmp_ordered("==", known[_DIVERGED], zero)
        doubting = f.ir.and_(is_alive, f.ir.fcmp_unordered("!=", doubt, zero))
        # The usual case has separate code, since to select lanes is slow.
        with f.ir.if_else(f.in_any_lane(doubting), likely=False) as (in_doubt, as_usual):
            with in_doubt:
                if self.idle:
                    self.idle.catch_up_all(doubting, self.now())
                self.full_step(doubting)
                self.finish_sparse_step(step, known, f.ir.not_(doubting))
            with as_usual:
                self.finish_sparse_step(step, known, None)

    def finish_sparse_step(self, step: StepUpdates, known: Known, lanes: Code | None) -> None:
        """Updates the listed features and records the idle matrix, in some lanes."""
        f, idle, coefficients = self.f, self.idle, self.rule.idle_matrix
        self.write_state(step, lists_in(*step.vectors.values()), known, lanes)
        if not idle:
            return
        matrix = {}
        for new, old in idle.entries:
            if (new, old) in coefficients:
                matrix[new, old] = f.splat(known[coefficients[new, old]], self.lane_type)
            elif new == old:
                matrix[new, old] = self.lane_type(0.0)
        if lanes:  # The other lanes took a full step, which left nothing to apply later.
            matrix = {e: f.ir.select(lanes, value, idle.identity[e]) for e, value in matrix.items()}
        idle.record(matrix, self.now())

    def write_state(
        self, step: StepUpdates, lists: list[Node] | None, known: Known, lanes: Code | None
    ) -> None:
        """Writes the new scalars, the two flags, and the new vectors at the features in `lists`."""
        f, zero = self.f, self.lane_type(0.0)
        # The lanes share the stamps, so a full step in some of them must leave those alone.
        stamp = f.index(1, 1, self.now()) if self.idle and lists else None

        def write(feature: Code, values: list[Code], *totals: Code) -> list[Code]:
            self.state.store(dict(zip(step.vectors, values, strict=True)), feature, lanes)
            if self.idle and stamp:
                self.idle.set_stamp(feature, stamp)
            return list(map(f.ir.fadd, totals, values))

        vectors = list(step.vectors.values())
        totals = self.loop_over_features(lists, vectors, known, write, [zero] * len(vectors))
        scalars = {
            Node("state", (), 0, name): f.splat(known[node], self.lane_type)
            for name, node in step.scalars.items()
        }
        scalars |= {_DIVERGED: known[_DIVERGED], _TOO_LARGE: zero}
        # A vector's total is finite only if all its terms are, and 0 times inf sets the flag.
        for name, total in zip(step.vectors, totals, strict=True):
            flag, room = (_DIVERGED, _WEIGHT_HEADROOM) if name == "w" else (_TOO_LARGE, HEADROOM)
            scalars[flag] = f.fma(f.ir.fmul(total, self.lane_type(room)), zero, scalars[flag])
        self.scalars.store(scalars, 0, lanes)

    def compute_scalars(self, outputs: list[Node]) -> Known:
        """Returns the value of every scalar that the outputs need."""
        known = self.scalars.load(0)
        for stage in _stages(outputs):
            for sums in stage.sums.values():
                known |= self.compute_sums(sums, known)
            for node in stage.others:
                if node not in known:
                    known[node] = self.compute_scalar(node, known)
        return known

    def compute_sums(self, sums: list[Node], known: Known) -> Known:
        """Returns the values of some sums over the same features, which take one pass."""

        def add(feature: Code, terms: list[Code], *totals: Code) -> list[Code]:
            return list(map(self.f.ir.fadd, totals, terms))

        terms, zeros = [node.args[0] for node in sums], [self.lane_type(0.0)] * len(sums)
        totals = self.loop_over_features(lists_summed_by(sums[0]), terms, known, add, zeros)
        return dict(zip(sums, totals, strict=True))

    def compute_scalar(self, node: Node, known: Known) -> Code:
        """Returns a scalar whose arguments are known, as a single float if all lanes share it."""
        if node.op == "step":
            return self.records.field(*name_and_lag(node))
        is_shared = all(known[arg].type == FLOAT for arg in node.args)
        return self.expressions(FLOAT if is_shared else self.lane_type, known).element(node, (), {})

    def loop_over_features(
        self,
        lists: list[Node] | None,
        vectors: list[Node],
        known: Known,
        body: Callable[..., list[Code]],
        carried: list[Code],
    ) -> list[Code]:
        """Emits `carried = body(feature, elements, *carried)` once for each feature in `lists`.

        `elements` are the values of the `vectors` at that feature.
        """
        f, records, leaves = self.f, self.records, lists_in(*vectors)

        def visit(given: Known, feature: Code, *values: Code) -> list[Code]:
            given = given | {x: records.element(x, feature) for x in leaves if x not in given}
            state = {Node("state", (), 1, n): v for n, v in self.state.load(feature).items()}
            code = self.expressions(self.lane_type, known | state | given)
            memo: dict[object, Code] = {}
            return body(feature, [code.element(node, (0,), memo) for node in vectors], *values)

        def visit_once(earlier: list[Node], leaf: Node, feature: Code, *values: Code) -> list[Code]:
            # A feature that an earlier list has was visited there. Any other is 0 in those lists.
            given = dict.fromkeys(earlier, FLOAT(0)) | {leaf: FLOAT(1)}
            visited = ir.IntType(1)(0)
            for other in earlier:
                visited = f.ir.or_(visited, records.lists(other, feature))
            return f.either(visited, lambda: values, lambda: visit(given, feature, *values))

        if lists is None:
            return f.loop(0, self.layout.size, partial(visit, {}), carried)
        for k, leaf in enumerate(lists):
            carried = records.loop_over(leaf, partial(visit_once, lists[:k], leaf), carried)
        return carried

    def expressions(self, kind: ir.Type, known: Known) -> Expressions:
        """Returns an emitter of the rule's arithmetic at a single feature."""

        def draw(_: Node, args: list[Code]) -> Code:
            return uniform(self.f, self.f.args["random_key"], *args)

        return Expressions(self.f, kind, 1, False, known, _no_memory, look_up=draw)

    def clock(self, position: Code) -> Code:
        """Returns the idle tables' time at a position in the stretch."""
        assert self.idle is not None
        return self.idle.clock(self.records.step_number(position))

    def now(self) -> Code:
        return self.clock(self.records.position)


def _no_memory(count: int) -> Stored:
    raise AssertionError("a single feature's arithmetic needs no scratch memory")


@dataclass
class _Stage:
    """Holds sums that need only earlier stages, and the other scalars that those sums allow."""

    sums: dict[str, list[Node]] = field(default_factory=lambda: defaultdict(list))  # By lists.
    others: list[Node] = field(default_factory=list)


def _stages(outputs: list[Node]) -> list[_Stage]:
    """Returns the scalars under the outputs in stages, so that sums share passes over features."""
    stages = [_Stage()]
    stage_of: dict[Node, int] = {}
    for node in ordered(outputs):
        number = max((stage_of[arg] for arg in node.args), default=0)
        if node.op == "listed":
            number += 1
            if number == len(stages):
                stages.append(_Stage())
            stages[number].sums[str(node.value)].append(node)
        elif not node.rank:
            stages[number].others.append(node)
        stage_of[node] = number
    return stages
