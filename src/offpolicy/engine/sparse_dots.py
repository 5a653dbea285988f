"""Emits a state vector's dot product with x or x′ over the non-zero features alone.

The terms that are left out are exact zeros, so the bits are those of the dense product.
"""

from offpolicy.engine.expressions import Stored
from offpolicy.engine.native import INT, Code, Function
from offpolicy.engine.trajectory import UNROLL_LIMIT, Layout
from offpolicy.tracer.graph import Node


class SparseDots:
    """For one step, whose feature vectors are the given `rows` of the table of features."""

    def __init__(self, f: Function, layout: Layout, width: int, rows: dict[Node, Code]) -> None:
        self.f, self.layout, self.width, self.rows = f, layout, width, rows
        self.unroll = layout.active <= UNROLL_LIMIT
        # Looked up here, once for all groups. LLVM drops the ones that nothing uses.
        ahead = range(layout.active if self.unroll else 1)
        self.entries = {(x, k): self._entry(x, k) for x in rows for k in ahead}

    def _entry(self, features: Node, k: int | Code) -> tuple[Code, Code]:
        """The offset in a state vector, and the value, of the k-th non-zero feature."""
        f = self.f
        position = f.index(self.rows[features], self.layout.active, k)
        column = f.load(f.args["active_columns"], position, INT)
        return f.index(column, self.width), f.load(f.args["active_values"], position)

    def emit(self, node: Node, state: dict[Node, Stored]) -> Code | None:
        """None if the node is no such product."""
        if not (self.layout.active and node.op == "dot" and node.rank == 0):
            return None
        if node.args[0] not in state or node.args[1] not in self.rows:
            return None
        f, vector, x = self.f, state[node.args[0]], node.args[1]
        start = f.at(vector.pointer, vector.offset, vector.kind)

        def term(k: int | Code) -> tuple[Code, Code]:
            offset, value = self.entries[x, k] if isinstance(k, int) else self._entry(x, k)
            return f.load(f.at(start, offset), 0, vector.kind), f.splat(value, vector.kind)

        def add(k: int | Code, total: Code) -> list[Code]:
            element, value = term(k)
            return [
                f.ir.fadd(total, element) if self.layout.binary else f.fma(element, value, total)
            ]

        element, value = term(0)
        first = element if self.layout.binary else f.ir.fmul(element, value)
        (total,) = f.loop(1, self.layout.active, add, [first], self.unroll)
        # The values are 0, not 1, after an episode's end and before the run's start.
        may_be_zero = x != Node("step", (), 1, "x")
        return f.ir.fmul(total, value) if self.layout.binary and may_be_zero else total
