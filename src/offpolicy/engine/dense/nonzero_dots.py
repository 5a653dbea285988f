"""Emits a state vector's dot product with x or x′ over the non-zero features alone.

The terms that are left out are exact zeros, so the bits are those of the dense product for as long
as the state is finite.
"""

from llvmlite import ir

from offpolicy.engine.data.kernel_layout import UNROLL_LIMIT
from offpolicy.engine.llvm.expressions import Stored
from offpolicy.engine.llvm.history_code import HistoryCode
from offpolicy.engine.llvm.native import FLOAT, INT, Code, like
from offpolicy.tracer.graph import Node


class NonzeroDots:
    """Emits one step's dot products with the feature vectors that `history` has read."""

    def __init__(self, history: HistoryCode, width: int) -> None:
        self.history, self.width = history, width
        self.f, self.layout = history.f, history.layout
        self.unroll = self.layout.active <= UNROLL_LIMIT
        # Looked up here, once for all groups. LLVM drops the ones that nothing uses.
        listed = history.feature_rows if self.layout.active and history.runs == 1 else {}
        ahead = range(self.layout.active if self.unroll else 1)
        self.entries = {(x, k): self._entry(x, k) for x in listed for k in ahead}

    def emit(self, node: Node, state: dict[Node, Stored]) -> Code | None:
        """Returns a node's value if it is such a product with a vector of `state`, or None."""
        if not (self.layout.active and node.op == "dot" and node.rank == 0):
            return None
        if node.args[0] not in state or node.args[1] not in self.history.feature_rows:
            return None
        product = self._over_list if self.history.runs == 1 else self._under_mask
        total, value = product(state[node.args[0]], node.args[1])
        # Binary features are 0, not 1, after an episode's end and before the run's start.
        may_be_zero = node.args[1] != Node("step", (), 1, "x")
        return self.f.ir.fmul(total, value) if self.layout.binary and may_be_zero else total

    def _add(self, total: Code, element: Code, value: Code) -> Code:
        f = self.f
        return f.ir.fadd(total, element) if self.layout.binary else f.fma(element, value, total)

    def _entry(self, features: Node, k: int | Code) -> tuple[Code, Code]:
        """Returns the k-th non-zero feature's offset in a state vector, and its value."""
        f, read = self.f, self.history.read
        position = [f.index(self.history.feature_rows[features][0], self.layout.active, k)]
        column = read("active_columns", position, INT)
        return f.index(column, self.width), read("active_values", position, FLOAT)

    def _over_list(self, vector: Stored, x: Node) -> tuple[Code, Code]:
        """Returns the sum over x's list of features, and the first listed feature's value."""
        f = self.f
        start = f.at(vector.pointer, vector.offset, vector.kind)

        def term(k: int | Code) -> tuple[Code, Code]:
            offset, value = self.entries[x, k] if isinstance(k, int) else self._entry(x, k)
            return f.load(f.at(start, offset), 0, vector.kind), f.splat(value, vector.kind)

        def add(k: int | Code, total: Code) -> list[Code]:
            return [self._add(total, *term(k))]

        element, value = term(0)
        first = element if self.layout.binary else f.ir.fmul(element, value)
        return f.loop(1, self.layout.active, add, [first], self.unroll)[0], value

    def _under_mask(self, vector: Stored, x: Node) -> tuple[Code, Code]:
        """Returns what `_over_list` does where lanes are runs, each with a different list."""
        f, kind, mask = self.f, vector.kind, self.history.masks[x]
        features, word = self.history.vectors[x], like(kind, INT)

        def add(k: int | Code, total: Code) -> list[Code]:
            bit = word(1 << k) if isinstance(k, int) else f.splat(f.ir.shl(INT(1), k), word)
            listed = f.ir.icmp_signed("!=", f.ir.and_(mask, bit), word(0))
            element = f.load(vector.pointer, f.index(1, vector.offset, k), kind)
            more = self._add(total, element, f.load(features.pointer, k, kind))
            return [f.ir.select(listed, more, total)]

        nothing = f.splat(ir.Constant(FLOAT, -0.0), kind)  # Adding it changes no bit.
        (total,) = f.loop(0, self.layout.size, add, [nothing], self.layout.unroll)
        return total, f.ir.select(f.ir.icmp_signed("<", mask, word(0)), kind(0.0), kind(1.0))
