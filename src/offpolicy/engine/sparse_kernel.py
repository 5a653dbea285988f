"""Emits the kernel that takes one group of lanes through a chunk of a stream.

    for each step:
        bring the features that it lists up to date
        compute the scalars, with sums over those features alone
        update those features, and note what befalls the idle ones
    at each stop: write out the weights that the measures read

It trusts the indices in the steps, which are checked where a stream is read or made.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
from llvmlite import ir

from offpolicy.engine.expressions import Expressions, Stored
from offpolicy.engine.history_code import uniform
from offpolicy.engine.native import FLOAT, INT, Code, Compiled, Function, Kind
from offpolicy.engine.sparse_idle import IdleCode, Lanes, prefetch
from offpolicy.engine.sparse_rule import SparseRule, lists_in, name_and_lag
from offpolicy.tasks.streams.steps import feature_fields, step_type
from offpolicy.tracer.graph import Node

_FLOAT_ARRAYS = ("steps", "psi", "state", "scalars", "within", "across", "snapshots")
_INT_ARRAYS = ("stamps", "stops", "watched")
_INTEGERS = ("first_step", "start", "segments", "taken", "watched_count", "chance_key")
_INDEX, _BYTE = ir.IntType(32), ir.IntType(8)
_COLUMNS = {"r": "reward", "gamma_next": "gamma", "pi": "pi", "b": "b"}
_CACHED_BYTES = 1 << 20  # Larger state is fetched some steps ahead.
_FETCHED_AHEAD = 4
Known = dict[Node, Code]


@dataclass(frozen=True)
class Shape:
    """What the code depends on, beside the rule."""

    size: int
    active: int  # 0 for dense features.
    width: int


def _no_memory(count: int) -> Stored:
    raise AssertionError("an element needs no memory of its own")


class _Emitter:
    def __init__(self, rule: SparseRule, shape: Shape) -> None:
        self.rule, self.shape = rule, shape
        self.dtype = step_type(shape.size, shape.active)
        self.kind = ir.VectorType(FLOAT, shape.width)
        kinds: dict[str, Kind] = dict.fromkeys(_FLOAT_ARRAYS, np.float64)
        kinds |= dict.fromkeys(_INT_ARRAYS, np.int64)
        self.f = f = Function(**kinds, **dict.fromkeys(_INTEGERS))
        leaves = [Node("parameter", (), 0, name) for name in rule.parameters]
        leaves += [Node("state", (), 0, name) for name in rule.scalars]
        self.scalars = Lanes(f, "scalars", leaves, self.kind)
        self.state = Lanes(f, "state", list(rule.vectors), self.kind)
        self.idle = IdleCode(f, rule, shape.size, self.state) if rule.is_lazy else None
        self.position: Code = None  # Of the step that is being emitted, in the chunk.

    def compile(self) -> Compiled:
        f = self.f
        if self.idle:
            with f.ir.if_then(f.ir.icmp_signed("==", self.step_number(f.args["start"]), INT(0))):
                self.idle.start()

        def segment(number: Code, start: Code) -> list[Code]:
            stop = f.load(f.args["stops"], number, INT)
            f.loop(start, stop, partial(self.step, stop))
            with f.ir.if_then(f.ir.icmp_signed("<", number, f.args["taken"])):
                f.loop(0, f.args["watched_count"], lambda k: self.write_out(number, k, stop))
            return [stop]

        f.loop(0, f.args["segments"], segment, [f.args["start"]])
        return f.compile()

    def step_number(self, position: Code) -> Code:
        return self.f.ir.add(self.f.args["first_step"], position)

    def write_out(self, snapshot: Code, k: Code, position: Code) -> None:
        f = self.f
        feature = f.load(f.args["watched"], k, INT)
        if self.idle:
            values = self.idle.caught_up(feature, self.idle.clock(self.step_number(position)))
        else:
            values = self.state.load(feature)
        row = f.index(snapshot, f.args["watched_count"], k)
        Lanes(f, "snapshots", ["w"], self.kind).store(values, row)

    def column(self, name: str, lag: int) -> Code:
        """Where a column of an earlier step is. The chunk has earlier rows before its own."""
        assert self.dtype.fields is not None
        offset = self.dtype.fields[name][1] + (self.rule.lag - lag) * self.dtype.itemsize
        f = self.f
        return f.at(f.args["steps"], f.index(self.position, self.dtype.itemsize, offset), _BYTE)

    def field(self, name: str, lag: int) -> Code:
        f = self.f
        if name in _COLUMNS:
            return f.load(self.column(_COLUMNS[name], lag), 0)
        if name == "rho":
            return f.ir.fdiv(self.field("pi", lag), self.field("b", lag))
        if name == "gamma_after":
            is_cut = f.ir.icmp_signed("!=", self.index(self.column("truncated", lag), 0), INT(0))
            return f.ir.select(is_cut, FLOAT(0), self.field("gamma_next", lag))
        if name == "step":
            return f.ir.sitofp(self.step_number(self.position), FLOAT)
        return f.load(f.args["psi"], ("psi_0", "psi_max").index(name))

    def index(self, pointer: Code, k: int | Code) -> Code:
        return self.f.ir.sext(self.f.ir.load(self.f.at(pointer, k, _INDEX), typ=_INDEX), INT)

    def features(self, leaf: Node) -> Code:
        name, lag = name_and_lag(leaf)
        return self.column(feature_fields(self.dtype)[name == "x_next"], lag)

    def is_in(self, leaf: Node, feature: Code) -> Code:
        build, kind = self.f.ir, ir.VectorType(_INDEX, self.shape.active)
        listed = build.load(self.features(leaf), typ=kind, align=4)
        equal = build.icmp_signed("==", listed, self.f.splat(build.trunc(feature, _INDEX), kind))
        bits = ir.IntType(self.shape.active)
        return build.icmp_signed("!=", build.bitcast(equal, bits), bits(0))

    def each_of(self, leaf: Node, body: Callable[..., Any], carried: list[Code]) -> list[Code]:
        """`for feature in leaf: carried = body(feature, *carried)`"""
        f, pointer = self.f, self.features(leaf)

        def visit(k: Code, *values: Code) -> list[Code]:
            feature = self.index(pointer, k)
            is_one = f.ir.icmp_signed(">=", feature, INT(0))
            return f.either(is_one, lambda: body(feature, *values) or [], lambda: values)

        return f.loop(0, self.shape.active, visit, carried, unroll=self.shape.active <= 16)

    def each_element(
        self,
        lists: list[Node],
        nodes: list[Node],
        known: Known,
        body: Callable[..., Any],
        carried: list[Code],
    ) -> list[Code]:
        """`carried = body(feature, the nodes there, *carried)` once for each listed feature."""
        f, read = self.f, lists_in(*nodes)

        def visit(feature: Code, given: Known, *values: Code) -> list[Code]:
            state = {Node("state", (), 1, n): v for n, v in self.state.load(feature).items()}
            code = self.expressions(self.kind, known | state | given)
            memo: dict[object, Code] = {}
            return body(feature, [code.element(node, (0,), memo) for node in nodes], *values) or []

        def in_dense(feature: Code, *values: Code) -> list[Code]:
            return visit(feature, {x: f.load(self.features(x), feature) for x in read}, *values)

        def in_list(k: int, feature: Code, *values: Code) -> list[Code]:
            given = dict.fromkeys(lists[:k], FLOAT(0)) | {lists[k]: FLOAT(1)}
            given |= {x: f.ir.uitofp(self.is_in(x, feature), FLOAT) for x in read if x not in given}
            visited = ir.IntType(1)(0)
            for earlier in lists[:k]:
                visited = f.ir.or_(visited, self.is_in(earlier, feature))
            return f.either(visited, lambda: values, lambda: visit(feature, given, *values))

        if not self.shape.active:
            return f.loop(0, self.shape.size, in_dense, carried)
        for k, leaf in enumerate(lists):
            carried = self.each_of(leaf, partial(in_list, k), carried)
        return carried

    def expressions(self, kind: ir.Type, known: Known) -> Expressions:
        def look_up(_: Node, args: list[Code]) -> Code:
            return uniform(self.f, self.f.args["chance_key"], *args)

        return Expressions(self.f, kind, 1, False, known, _no_memory, look_up=look_up)

    def scalar(self, node: Node, known: Known) -> Code:
        if node.op == "step":
            return self.field(*name_and_lag(node))
        if node.op == "listed":
            return self.each_element(
                _lists_of(node),
                list(node.args),
                known,
                lambda feature, terms, total: [self.f.ir.fadd(total, terms[0])],
                [self.kind(0.0)],
            )[0]
        # What all lanes share is computed once.
        is_shared = all(known[arg].type == FLOAT for arg in node.args)
        return self.expressions(FLOAT if is_shared else self.kind, known).element(node, (), {})

    def fetch_ahead(self, position: Code, stop: Code) -> None:
        """Asks the cache for the state of features that a later step lists."""
        f = self.f
        later = f.index(1, _FETCHED_AHEAD, position)
        self.position = f.ir.select(f.ir.icmp_signed("<", later, stop), later, position)

        def fetch(feature: Code) -> None:
            self.state.prefetch(feature)
            if self.idle:
                prefetch(f, f.args["stamps"], feature)

        self.each_of(Node("step", (), 1, "x_next 0"), fetch, [])

    def step(self, stop: Code, position: Code) -> None:
        f, rule, idle = self.f, self.rule, self.idle
        if self.shape.active and self.shape.size * self.state.row_bytes > _CACHED_BYTES:
            self.fetch_ahead(position, stop)
        self.position = position
        updates, now = list(rule.vectors.values()), idle and idle.clock(self.step_number(position))
        written = lists_in(*updates)
        if idle:
            summed = [x for node in rule.nodes if node.op == "listed" for x in _lists_of(node)]
            for leaf in dict.fromkeys([*written, *summed]):
                self.each_of(leaf, lambda feature: idle.catch_up(feature, now), [])
        known = self.scalars.load(0)
        for node in rule.nodes:
            if not node.rank and node not in known:
                known[node] = self.scalar(node, known)

        def update(feature: Code, values: list[Code]) -> None:
            self.state.store(dict(zip(rule.vectors, values, strict=True)), feature)
            if idle:
                idle.set_stamp(feature, f.index(1, 1, now))

        def in_lanes(node: Node) -> Code:
            return f.splat(known[node], self.kind)

        self.each_element(written, updates, known, update, [])
        self.scalars.store(
            {Node("state", (), 0, n): in_lanes(v) for n, v in rule.scalars.items()}, 0
        )
        if idle:
            idle.advance({e: in_lanes(rule.idle[e]) for e in idle.entries if e in rule.idle}, now)


def _lists_of(listed: Node) -> list[Node]:
    return [Node("step", (), 1, name) for name in str(listed.value).split(",") if name]


@lru_cache(maxsize=64)
def sparse_kernel(rule: SparseRule, shape: Shape) -> Compiled:
    return _Emitter(rule, shape).compile()
