"""Emits the kernel that takes one group of lanes through a chunk of a stream.

for each step:
    bring the features that it lists up to date
    compute the scalars, with sums over those features alone
    in lanes that doubt those: take the step plainly, over all features
    in the others: update the listed features, and note what befalls the idle ones
at each stop: write out the vector that is `shown`, at the features that the measures read
"""

from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from llvmlite import ir

from offpolicy.engine.llvm.expressions import Expressions, Stored
from offpolicy.engine.llvm.history_code import uniform
from offpolicy.engine.llvm.native import FLOAT, INT, Code, Compiled, Function, Kind
from offpolicy.engine.sparse.doubts import HEADROOM
from offpolicy.engine.sparse.idle import IdleCode, Lanes, prefetch
from offpolicy.engine.sparse.rewriting import lists_in, name_and_lag
from offpolicy.engine.sparse.splitting import SparseRule, Step
from offpolicy.engine.sparse.step_records import Records, Shape
from offpolicy.tracer.graph import Node, ordered

_FLOAT_ARRAYS = ("steps", "psi", "state", "scalars", "within", "across", "snapshots")
_INT_ARRAYS = ("stamps", "stops", "watched")
_INTEGERS = ("first_step", "start", "segments", "taken", "watched_count", "chance_key", "shown")
_CACHED_BYTES = 1 << 20  # Larger state is fetched some steps ahead.
_FETCHED_AHEAD = 4
# Each is 0 or NaN: since a weight diverged, and while other state is within HEADROOM of inf.
_DIVERGED, _TOO_LARGE = Node("state", (), 0, "diverged!"), Node("state", (), 0, "too large!")
# A weight has diverged once this many times it overflows, at about 10²¹⁸. Its lane would otherwise
# be in doubt at every step until it did overflow, which slows down the other lanes.
_WEIGHT_HEADROOM = 2.0**300
Known = dict[Node, Code]
Lists = list[Node] | None  # Of features. None stands for all features.


def scalar_leaves(rule: SparseRule) -> list[Node]:
    """Returns what each row of the kernel's `scalars` holds. Parameters come first."""
    leaves = [Node("parameter", (), 0, name) for name in rule.parameters]
    leaves += [Node("state", (), 0, name) for name in rule.plain.scalars]
    return [*leaves, _DIVERGED, _TOO_LARGE]


def _no_memory(count: int) -> Stored:
    raise AssertionError("an element needs no memory of its own")


class _Emitter:
    def __init__(self, rule: SparseRule, shape: Shape) -> None:
        self.rule, self.shape = rule, shape
        self.kind = ir.VectorType(FLOAT, shape.width)
        kinds: dict[str, Kind] = dict.fromkeys(_FLOAT_ARRAYS, np.float64)
        kinds |= dict.fromkeys(_INT_ARRAYS, np.int64)
        self.f = f = Function(**kinds, **dict.fromkeys(_INTEGERS))
        self.records = Records(f, shape, rule.lag)
        self.scalars = Lanes(f, "scalars", scalar_leaves(rule), self.kind)
        self.state = Lanes(f, "state", rule.vectors, self.kind)
        self.idle = IdleCode(f, rule, shape.size, self.state) if rule.is_lazy else None

    def compile(self) -> Compiled:
        f = self.f
        if self.idle:
            with f.ir.if_then(
                f.ir.icmp_signed("==", self.records.step_number(f.args["start"]), INT(0))
            ):
                self.idle.start()

        def segment(number: Code, start: Code) -> list[Code]:
            stop = f.load(f.args["stops"], number, INT)
            f.loop(start, stop, partial(self.step, stop))
            is_taken = f.ir.icmp_signed("<", number, f.args["taken"])
            for place, name in enumerate(self.rule.vectors):
                is_shown = f.ir.icmp_signed("==", f.args["shown"], INT(place))
                with f.ir.if_then(f.ir.and_(is_taken, is_shown)):
                    f.loop(0, f.args["watched_count"], partial(self.write_out, name, number, stop))
            return [stop]

        f.loop(0, f.args["segments"], segment, [f.args["start"]])
        return f.compile()

    def write_out(self, name: str, snapshot: Code, position: Code, k: Code) -> None:
        f = self.f
        feature = f.load(f.args["watched"], k, INT)
        if self.idle:
            values = self.idle.caught_up(
                feature, self.idle.clock(self.records.step_number(position))
            )
        else:
            values = self.state.load(feature)
        row = f.index(snapshot, f.args["watched_count"], k)
        value = f.ir.fadd(values[name], self.scalars.load(0)[_DIVERGED])
        Lanes(f, "snapshots", [name], self.kind).store({name: value}, row)

    def each_element(
        self,
        lists: Lists,
        nodes: list[Node],
        known: Known,
        body: Callable[..., list[Code]],
        carried: list[Code],
    ) -> list[Code]:
        """`carried = body(feature, the nodes there, *carried)` once for each feature in `lists`."""
        f, records, read = self.f, self.records, lists_in(*nodes)

        def visit(given: Known, feature: Code, *values: Code) -> list[Code]:
            given = given | {x: records.element(x, feature) for x in read if x not in given}
            state = {Node("state", (), 1, n): v for n, v in self.state.load(feature).items()}
            code = self.expressions(self.kind, known | state | given)
            memo: dict[object, Code] = {}
            return body(feature, [code.element(node, (0,), memo) for node in nodes], *values)

        def in_list(earlier: list[Node], own: Node, feature: Code, *values: Code) -> list[Code]:
            given = dict.fromkeys(earlier, FLOAT(0)) | {own: FLOAT(1)}
            visited = ir.IntType(1)(0)
            for leaf in earlier:
                visited = f.ir.or_(visited, records.is_in(leaf, feature))
            return f.either(visited, lambda: values, lambda: visit(given, feature, *values))

        if lists is None:
            return f.loop(0, self.shape.size, partial(visit, {}), carried)
        for k, leaf in enumerate(lists):
            carried = records.each_of(leaf, partial(in_list, lists[:k], leaf), carried)
        return carried

    def expressions(self, kind: ir.Type, known: Known) -> Expressions:
        def look_up(_: Node, args: list[Code]) -> Code:
            return uniform(self.f, self.f.args["chance_key"], *args)

        return Expressions(self.f, kind, 1, False, known, _no_memory, look_up=look_up)

    def computed(self, outputs: list[Node]) -> Known:
        """Returns every scalar that the outputs need."""
        known = self.scalars.load(0)
        for sums, others in _stages(outputs):
            for together in sums.values():
                known |= self.summed(together, known)
            for node in others:
                if node not in known:
                    known[node] = self.scalar(node, known)
        return known

    def summed(self, sums: list[Node], known: Known) -> Known:
        """Returns some sums over the same features, which take one pass."""

        def add(feature: Code, terms: list[Code], *totals: Code) -> list[Code]:
            return list(map(self.f.ir.fadd, totals, terms))

        terms, zeros = [node.args[0] for node in sums], [self.kind(0.0)] * len(sums)
        totals = self.each_element(_lists_of(sums[0]), terms, known, add, zeros)
        return dict(zip(sums, totals, strict=True))

    def scalar(self, node: Node, known: Known) -> Code:
        if node.op == "step":
            return self.records.field(*name_and_lag(node))
        # What all lanes share is computed once.
        is_shared = all(known[arg].type == FLOAT for arg in node.args)
        return self.expressions(FLOAT if is_shared else self.kind, known).element(node, (), {})

    def fetch_ahead(self, position: Code, stop: Code) -> None:
        """Asks the cache for the state of features that a later step lists."""
        f = self.f
        later = f.index(1, _FETCHED_AHEAD, position)
        self.records.position = f.ir.select(f.ir.icmp_signed("<", later, stop), later, position)

        def fetch(feature: Code) -> None:
            self.state.prefetch(feature)
            if self.idle:
                prefetch(f, f.args["stamps"], feature)

        self.records.each_of(Node("step", (), 1, "x_next 0"), fetch, [])

    def step(self, stop: Code, position: Code) -> None:
        if self.shape.active and self.shape.size * self.state.row_bytes > _CACHED_BYTES:
            self.fetch_ahead(position, stop)
        self.records.position = position
        if self.rule.quick:
            self.quick_step(self.rule.quick)
        else:
            self.plain_step(None)

    def plain_step(self, lanes: Code | None) -> None:
        plain = self.rule.plain
        self.update(plain, None, self.computed(plain.outputs), lanes)

    def now(self) -> Code:
        assert self.idle is not None
        return self.idle.clock(self.records.step_number(self.records.position))

    def quick_step(self, quick: Step) -> None:
        f, rule = self.f, self.rule
        outputs = [*quick.outputs, *rule.idle.values(), rule.doubt]
        if self.idle:
            sums = [node for node in ordered(outputs) if node.op == "listed"]
            summed = [leaf for node in sums for leaf in _lists_of(node) or ()]
            for leaf in dict.fromkeys([*lists_in(*quick.vectors.values()), *summed]):
                self.records.each_of(leaf, partial(self.idle.catch_up, now=self.now()), [])
        known = self.computed(outputs)
        doubt = f.ir.fadd(f.splat(known[rule.doubt], self.kind), known[_TOO_LARGE])
        is_alive = f.ir.fcmp_ordered("==", known[_DIVERGED], self.kind(0.0))
        doubting = f.ir.and_(is_alive, f.ir.fcmp_unordered("!=", doubt, self.kind(0.0)))
        # The usual case has code of its own, since to select lanes is slow.
        with f.ir.if_else(f.in_any_lane(doubting), likely=False) as (in_doubt, as_usual):
            with in_doubt:
                if self.idle:
                    self.idle.settle(doubting, self.now())
                self.plain_step(doubting)
                self.finish(quick, known, f.ir.not_(doubting))
            with as_usual:
                self.finish(quick, known, None)

    def finish(self, quick: Step, known: Known, lanes: Code | None) -> None:
        """Ends a quick step in some lanes, or else in all."""
        f, idle = self.f, self.idle
        self.update(quick, lists_in(*quick.vectors.values()), known, lanes)
        if not idle:
            return
        matrix = {}
        for entry in idle.entries:
            if entry in self.rule.idle:
                matrix[entry] = f.splat(known[self.rule.idle[entry]], self.kind)
            elif entry[0] == entry[1]:
                matrix[entry] = self.kind(0.0)
        if lanes:
            matrix = {e: f.ir.select(lanes, own, idle.identity[e]) for e, own in matrix.items()}
        idle.advance(matrix, self.now())

    def update(self, step: Step, lists: Lists, known: Known, lanes: Code | None) -> None:
        """Writes the new scalars, and the new state of some features, in some lanes or in all."""
        f, zero = self.f, self.kind(0.0)
        # The lanes share the stamps, so a plain step in some must leave them.
        stamp = f.index(1, 1, self.now()) if self.idle and lists else None

        def write(feature: Code, values: list[Code], *totals: Code) -> list[Code]:
            self.state.store(dict(zip(step.vectors, values, strict=True)), feature, lanes)
            if self.idle and stamp:
                self.idle.set_stamp(feature, stamp)
            return list(map(f.ir.fadd, totals, values))

        # A vector's sum is finite only if all its terms are.
        vectors = list(step.vectors.values())
        totals = self.each_element(lists, vectors, known, write, [zero] * len(vectors))
        scalars = {
            Node("state", (), 0, name): f.splat(known[node], self.kind)
            for name, node in step.scalars.items()
        }
        scalars |= {_DIVERGED: known[_DIVERGED], _TOO_LARGE: zero}
        for name, total in zip(step.vectors, totals, strict=True):
            flag, room = (_DIVERGED, _WEIGHT_HEADROOM) if name == "w" else (_TOO_LARGE, HEADROOM)
            scalars[flag] = f.fma(f.ir.fmul(total, self.kind(room)), zero, scalars[flag])
        self.scalars.store(scalars, 0, lanes)


def _lists_of(listed: Node) -> Lists:
    return [Node("step", (), 1, name) for name in str(listed.value).split(",") if name] or None


def _stages(outputs: list[Node]) -> list[tuple[dict[str, list[Node]], list[Node]]]:
    """Returns the scalars in stages: sums by their lists, then the others that those allow."""
    stages: list[tuple[dict[str, list[Node]], list[Node]]] = []
    numbers: dict[Node, int] = {}
    for node in ordered(outputs):
        is_sum = node.op == "listed"
        numbers[node] = number = max((numbers[arg] for arg in node.args), default=0) + is_sum
        if number == len(stages):
            stages.append((defaultdict(list), []))
        sums, others = stages[number]
        if is_sum:
            sums[str(node.value)].append(node)
        elif not node.rank:
            others.append(node)
    return stages


@lru_cache(maxsize=64)
def sparse_kernel(rule: SparseRule, shape: Shape) -> Compiled:
    return _Emitter(rule, shape).compile()
