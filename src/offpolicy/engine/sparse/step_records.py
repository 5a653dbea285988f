"""Emits the code that reads a stretch of a stream's step records.

It trusts the indices in the steps, which are checked where a stream is read or made.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir

from offpolicy.engine.data.kernel_layout import UNROLL_LIMIT
from offpolicy.engine.llvm.native import FLOAT, INT, SHORT, Code, Function
from offpolicy.engine.sparse.rewriting import name_and_lag
from offpolicy.tasks.streams.steps import feature_fields, step_type
from offpolicy.tracer.fields import FIELD_NAMED, STREAM_CONSTANTS
from offpolicy.tracer.graph import Node

_BYTE = ir.IntType(8)
_INSTRUCTIONS = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}


@dataclass(frozen=True)
class SparseLayout:
    """Holds all that a sparse kernel's code depends on, apart from the rule."""

    size: int  # The number of features.
    active: int  # The length of a step's lists of features, or 0 if they are dense.
    width: int  # The number of lanes.


class _EmittedNumber(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands for a number in a field's formula. Arithmetic on it emits the instruction."""

    def __init__(self, f: Function, code: Code) -> None:
        self.f, self.code = f, code

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any) -> "_EmittedNumber":
        build = self.f.ir
        a, b = (x.code if isinstance(x, _EmittedNumber) else FLOAT(x) for x in operands)
        if ufunc is np.equal:
            return _EmittedNumber(self.f, build.uitofp(build.fcmp_ordered("==", a, b), FLOAT))
        return _EmittedNumber(self.f, getattr(build, _INSTRUCTIONS[ufunc.__name__])(a, b))


class StepRecordCode:
    """Emits reads of the step at `position` in the stretch, and of up to `lag` steps before it."""

    def __init__(self, f: Function, layout: SparseLayout, lag: int) -> None:
        self.f, self.layout, self.lag = f, layout, lag
        self.dtype = step_type(layout.size, layout.active)
        self.position: Code = None

    def step_number(self, position: Code) -> Code:
        """Returns the number, within the run, of the step at a position in the stretch."""
        return self.f.ir.add(self.f.args["first_step"], position)

    def field(self, name: str, lag: int) -> Code:
        """Returns `t.step`, or a field of the step `lag` before this one."""
        if name == "step":
            return self.f.ir.sitofp(self.step_number(self.position), FLOAT)
        return FIELD_NAMED[name].of_stream(partial(self._read, lag=lag)).code

    def element(self, leaf: Node, feature: Code) -> Code:
        """Returns one feature's value in the x or x′ that a leaf stands for."""
        if self.layout.active:
            return self.f.ir.uitofp(self.lists(leaf, feature), FLOAT)
        return self.f.load(self._features(leaf), feature)

    def lists(self, leaf: Node, feature: Code) -> Code:
        """Returns whether the leaf's list has this feature."""
        f, listed = self.f, self._list(leaf)
        wanted = f.splat(f.ir.trunc(feature, SHORT), listed.type)
        return f.in_any_lane(f.ir.icmp_signed("==", listed, wanted))

    def loop_over(self, leaf: Node, body: Callable[..., Any], carried: list[Code]) -> list[Code]:
        """Emits `for feature in the leaf's list: carried = body(feature, *carried)`."""
        f, pointer, length = self.f, self._features(leaf), self.layout.active

        def feature(k: Code) -> Code:
            return f.ir.sext(f.load(pointer, k, SHORT), INT)

        def visit(k: Code, *values: Code) -> list[Code]:
            return body(feature(k), *values) or []

        def visit_if_listed(k: Code, *values: Code) -> list[Code]:
            exists = f.ir.icmp_signed(">=", feature(k), INT(0))  # A short list is padded with -1.
            return f.either(exists, lambda: visit(k, *values), lambda: values)

        if length > UNROLL_LIMIT:
            return f.loop(0, length, visit_if_listed, carried)
        listed = self._list(leaf)
        # Most lists are full, and then one test does for all their features.
        return f.either(
            f.in_any_lane(f.ir.icmp_signed("<", listed, listed.type(0))),
            lambda: f.loop(0, length, visit_if_listed, carried),
            lambda: f.loop(0, length, visit, carried, unroll=True),
        )

    def _read(self, name: str, lag: int) -> _EmittedNumber:
        """Returns one of the stream's constants, or a column of the step `lag` before this one."""
        f = self.f
        if name in STREAM_CONSTANTS:
            value = f.load(f.args["constants"], STREAM_CONSTANTS.index(name))
        elif self.dtype[name].kind == "i":
            value = f.ir.sitofp(f.load(self._address(name, lag), 0, SHORT), FLOAT)
        else:
            value = f.load(self._address(name, lag), 0)
        return _EmittedNumber(f, value)

    def _list(self, leaf: Node) -> Code:
        """Returns a leaf's list of features, as one vector."""
        kind = ir.VectorType(SHORT, self.layout.active)
        return self.f.ir.load(self._features(leaf), typ=kind, align=4)

    def _features(self, leaf: Node) -> Code:
        """Returns the address of a leaf's list of features, or of its dense ones."""
        name, lag = name_and_lag(leaf)
        x, x_next = feature_fields(self.dtype)
        return self._address(x if name == "x" else x_next, lag)

    def _address(self, column: str, lag: int) -> Code:
        """Returns a column's address. The stretch has `self.lag` earlier records in front."""
        assert self.dtype.fields is not None
        f, record_bytes = self.f, self.dtype.itemsize
        offset = self.dtype.fields[column][1] + (self.lag - lag) * record_bytes
        return f.at(f.args["steps"], f.index(self.position, record_bytes, offset), _BYTE)
