"""Emits the code that evaluates a packed norm, for one group of lanes."""

from dataclasses import dataclass
from functools import partial, reduce

from llvmlite import ir

from offpolicy.engine.data.kernel_layout import UNROLL_LIMIT
from offpolicy.engine.data.norms import BLOCK, NormShape
from offpolicy.engine.llvm.expressions import Stored
from offpolicy.engine.llvm.native import FLOAT, INT, Code, Function, registers_of

_MEAN_SUMS = 4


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
        forms = {"sparse": self._sparse, "absolute": self._absolute}
        forms |= {"blocks": self._blocks, "full": self._blocks}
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

    def _rows_at_once(self) -> int:
        """Returns how many long rows are summed side by side, to keep the CPU busy."""
        return max(1, BLOCK // registers_of(self.w.kind))

    def _mean(self) -> Code:
        """Returns the mean estimate, as several sums that go side by side."""
        f, size = self.f, self.shape.centred

        def add(first: int | Code, *sums: Code) -> list[Code]:
            places = [f.index(first, _MEAN_SUMS, k) for k in range(len(sums))]
            return list(map(f.fma, map(self._number, places), map(self._weight, places), sums))

        blocks, rest = divmod(size, _MEAN_SUMS)
        sums = f.loop(0, blocks, add, [self.w.kind(0.0)] * _MEAN_SUMS)
        return reduce(f.ir.fadd, [*add(blocks, *sums[:rest]), *sums[rest:]])

    def _sparse(self) -> Code:
        """Returns the sum, over the rows of M·w − y, of their squares or their absolute values."""
        f, length = self.f, self.shape.columns
        is_short = length <= UNROLL_LIMIT
        mean = self._mean() if self.shape.centred else None
        stride = length + (1 if mean is None else 2)

        def of_row(row: Code, k: int | Code) -> Code:
            return self._number(f.index(self.shape.centred, 1, f.index(row, stride, k)))

        def add_rows(count: int, number: Code, total: Code) -> list[Code]:
            rows = [f.index(number, count, i) for i in range(count)]

            def add_entry(k: int | Code, *sums: Code) -> list[Code]:
                weights = [self._weight(self._index(f.index(i, length, k))) for i in rows]
                entries = [of_row(i, k) for i in rows]
                return list(map(f.fma, entries, weights, sums))

            constants = [of_row(i, 0) for i in rows]
            if mean is not None:
                scales = [of_row(i, length + 1) for i in rows]
                constants = list(map(f.fma, scales, [mean] * count, constants))
            sums = f.loop(1, length + 1, add_entry, constants, unroll=is_short)
            if self.shape.form != "absolute":
                return [self._add_squares(total, sums)]
            for row in sums:
                total = f.ir.fadd(total, f.intrinsic("fabs", row))
            return [total]

        done, total = INT(0), [self.w.kind(0.0)]
        if not is_short:
            count = self._rows_at_once()
            blocks = f.ir.udiv(self._index(0), INT(count))
            total = f.loop(0, blocks, partial(add_rows, count), total)
            done = f.index(blocks, count)
        return f.loop(done, self._index(0), partial(add_rows, 1), total)[0]

    def _blocks(self) -> Code:
        """Returns the squared norm, by loops in which a block's rows share each weight."""
        f, size = self.f, self.shape.columns
        has_lanes = self.w.kind != FLOAT  # Without them, a block's rows fill one vector.
        count = self._rows_at_once()

        def column(start: Code, j: int | Code) -> list[Code]:
            position = f.index(j, BLOCK, start)
            if has_lanes:
                return [self._number(f.index(position, 1, k)) for k in range(count)]
            return [f.load(f.at(self.numbers.pointer, position), 0, ir.VectorType(FLOAT, BLOCK))]

        def add_column(start: Code, first: Code, j: Code, *rows: Code) -> list[Code]:
            weight = f.splat(self._weight(f.ir.add(first, j)), rows[0].type)
            terms = zip(column(start, f.index(j, 1, 1)), rows, strict=True)
            return [f.fma(number, weight, row) for number, row in terms]

        def add_block(block: Code, start: Code, total: Code) -> list[Code]:
            first = f.index(block, BLOCK) if self.shape.form == "blocks" else INT(0)
            columns = f.ir.sub(INT(size), first)
            for row in range(0, BLOCK, count):
                part = f.index(start, 1, row)
                rows = f.loop(0, columns, partial(add_column, part, first), column(part, 0))
                total = self._add_squares(total, rows if has_lanes else f.lanes(*rows))
            return [f.index(f.index(columns, 1, 1), BLOCK, start), total]

        return f.loop(0, self._index(0), add_block, [INT(0), self.w.kind(0.0)])[1]
