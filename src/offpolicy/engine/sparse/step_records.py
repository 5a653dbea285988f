"""Emits the code that reads a chunk of a stream's step records.

It trusts the indices in the steps, which are checked where a stream is read or made.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from offpolicy.engine.llvm.native import FLOAT, INT, Code, Function
from offpolicy.engine.sparse.rewriting import name_and_lag
from offpolicy.tasks.streams.steps import feature_fields, step_type
from offpolicy.tracer.graph import Node

_INDEX, _BYTE = ir.IntType(32), ir.IntType(8)
_COLUMNS = {"r": "reward", "gamma_next": "gamma", "pi": "pi", "b": "b"}


@dataclass(frozen=True)
class Shape:
    """What the code depends on, beside the rule."""

    size: int
    active: int  # 0 for dense features.
    width: int


class Records:
    """Reads the step at `position` in the chunk, and those up to `lag` before it."""

    def __init__(self, f: Function, shape: Shape, lag: int) -> None:
        self.f, self.shape, self.lag = f, shape, lag
        self.dtype = step_type(shape.size, shape.active)
        self.position: Code = None

    def step_number(self, position: Code) -> Code:
        return self.f.ir.add(self.f.args["first_step"], position)

    def column(self, name: str, lag: int) -> Code:
        """Where a column of an earlier step is. The chunk has earlier rows before its own."""
        assert self.dtype.fields is not None
        offset = self.dtype.fields[name][1] + (self.lag - lag) * self.dtype.itemsize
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

    def element(self, leaf: Node, feature: Code) -> Code:
        """Returns one feature's value in x or x′."""
        if self.shape.active:
            return self.f.ir.uitofp(self.is_in(leaf, feature), FLOAT)
        return self.f.load(self.features(leaf), feature)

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
