"""Emits the code that evaluates a packed norm, for one group of lanes."""

from dataclasses import dataclass

from llvmlite import ir

from offpolicy.engine.data.kernel_layout import UNROLL_LIMIT
from offpolicy.engine.data.norms import BLOCK, NormShape
from offpolicy.engine.llvm.expressions import Stored
from offpolicy.engine.llvm.native import FLOAT, INT, Code, Function


@dataclass(frozen=True)
class NormCode:
    """Emits ‖M·w − y‖ from the `indices` and `numbers` that `norms.pack` gave for this shape."""

    f: Function
    shape: NormShape
    indices: Code
    numbers: Stored
    w: Stored

    def emit(self) -> Code:
        """Returns the error in each lane. The method for each form returns its square."""
        forms = {"blocks": self._blocks, "sparse": self._sparse, "absolute": self._absolute}
        return self.f.intrinsic("sqrt", forms.get(self.shape.form, self._triangle)())

    def _absolute(self) -> Code:
        """Returns the squared sum of absolute values, so that all measures diverge at one size."""
        total = self._sparse()
        return self.f.ir.fmul(total, total)

    def _index(self, position: int | Code) -> Code:
        return self.f.load(self.indices, position, INT)

    def _number(self, position: int | Code) -> Code:
        return self.f.splat(
            self.f.load(self.numbers.pointer, position, self.numbers.kind), self.w.kind
        )

    def _weight(self, column: int | Code) -> Code:
        return self.f.load(self.w.pointer, self.f.index(self.w.offset, 1, column), self.w.kind)

    def _add_squares(self, total: Code, rows: list[Code]) -> Code:
        for row in rows:
            total = self.f.fma(row, row, total)
        return total

    def _triangle(self) -> Code:
        """Returns ‖R·(w, 1)‖², with code for each entry of R."""
        n, gathered = self.shape.columns, self.shape.form == "gathered"
        weights = [self._weight(self._index(j) if gathered else j) for j in range(n)]
        rows, start = [], 0
        for i in range(n):
            row = self._number(start + n - i)
            for j in range(i, n):
                row = self.f.fma(self._number(start + j - i), weights[j], row)
            rows.append(row)
            start += n - i + 1
        # The short rows are ready first.
        return self._add_squares(self._number(start), rows[::-1])

    def _sparse(self) -> Code:
        """Returns the sum, over the rows of M·w − y, of their squares or their absolute values."""
        f, length = self.f, self.shape.columns

        def add_row(i: Code, total: Code) -> list[Code]:
            def add_entry(k: int | Code, row: Code) -> list[Code]:
                weight = self._weight(self._index(f.index(i, length, k)))
                return [f.fma(self._number(f.index(i, length + 1, k)), weight, row)]

            constant = self._number(f.index(i, length + 1))
            row = f.loop(1, length + 1, add_entry, [constant], unroll=length <= UNROLL_LIMIT)
            if self.shape.form == "absolute":
                return [f.ir.fadd(total, f.intrinsic("fabs", *row))]
            return [self._add_squares(total, row)]

        return f.loop(0, self._index(0), add_row, [self.w.kind(0.0)])[0]

    def _blocks(self) -> Code:
        """Returns ‖R·(w, 1)‖², by loops in which a block of rows shares each load of a weight."""
        f = self.f
        has_lanes = self.w.kind != FLOAT  # Without them, a block's rows fill one vector.

        def column(cursor: Code) -> list[Code]:
            if not has_lanes:
                return [f.load(self.numbers.pointer, cursor, ir.VectorType(FLOAT, BLOCK))]
            return [self._number(f.index(cursor, BLOCK, k)) for k in range(BLOCK)]

        def add_column(j: Code, cursor: Code, *rows: Code) -> list[Code]:
            weight = f.splat(self._weight(j), rows[0].type)
            terms = zip(column(cursor), rows, strict=True)
            return [f.index(1, 1, cursor), *(f.fma(number, weight, row) for number, row in terms)]

        def add_block(block: Code, cursor: Code, total: Code) -> list[Code]:
            start = [f.index(1, 1, cursor), *column(cursor)]
            cursor, *rows = f.loop(f.index(block, BLOCK), self.shape.columns, add_column, start)
            return [cursor, self._add_squares(total, rows if has_lanes else f.lanes(*rows))]

        return f.loop(0, self._index(0), add_block, [INT(0), self.w.kind(0.0)])[1]
