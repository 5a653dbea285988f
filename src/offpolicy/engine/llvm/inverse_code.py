"""Emits a matrix's inverse, by Gauss–Jordan elimination. Each lane picks its own pivots.

It turns [A I] into [I A⁻¹], a *panel* of pivots at a time. The panel's own columns are eliminated
first. The columns to their right then get all its multiples of rows in one pass, as in a product of
matrices. An element meets the same operations in the same order however wide the panel is.

Apart from its 1, a column of I changes as a column of zeros would, until that row is a pivot. So
those columns join in a panel at a time, in the order of the pivots, which saves a third of the
work. Each starts as a copy of a *blank* column, whose zeros have the signs that its own would.
"""

import math
from functools import partial

from offpolicy.engine.llvm.expressions import Expressions, Span, Stored
from offpolicy.engine.llvm.native import FLOAT, INT, Code, like, round_up
from offpolicy.engine.llvm.product_code import BLOCK_ROWS, add_products, block_width, by_register
from offpolicy.tracer.graph import Node

_PANEL = 12  # A wider one takes fewer passes, but leaves more of the work outside them.


class InverseCode:
    """Emits one inverse. A singular matrix gives inf or NaN."""

    def __init__(self, code: Expressions) -> None:
        self.code, self.f, self.size = code, code.function, code.size
        self.strip = block_width(code)
        # Rows and columns of zeros make all blocks whole.
        least = BLOCK_ROWS if code.unroll else _PANEL
        self.panel = round_up(least, math.lcm(self.strip, BLOCK_ROWS))
        self.height = round_up(self.size, self.panel)
        self.width = self.height + round_up(self.size, self.strip)
        self.work = code.reserve_matrix(self.height, self.width)
        # For each of the panel's pivots: its multiple for each row, and its row once it is scaled.
        self.factors = code.reserve_matrix(self.height, self.panel)
        self.pivot_rows = code.reserve_matrix(self.panel, self.width)
        self.origins = code.reserve(self.size)  # Where each row was before the swaps.

    def emit(self, matrix: Node) -> Stored:
        """Returns the inverse of a node, in scratch memory."""
        code, f = self.code, self.f
        result = code.reserve_matrix(self.size, self.size)

        def fill(row: Code) -> None:
            code.each_span(lambda j: self._put(row, j, code.element(matrix, (row, j), {})))
            code.store(f.splat(f.ir.sitofp(row, FLOAT), code.kind), self.origins, (row,))

        def copy(row: Code, k: Code) -> None:
            columns = f.lanes(f.ir.fptosi(code.load(self.origins, (k,)), like(code.kind, INT)))
            values = f.lanes(self._get(row, f.index(k, 1, self.height)))
            for lane, (column, value) in enumerate(zip(columns, values, strict=True)):
                f.store(value, code.address(result, (row, column)), lane)

        def clear(row: Code) -> None:
            self._each_column(0, self.width, lambda j: self._put(row, j, code.kind_at((j,))(0.0)))

        f.loop(0, self.height, clear)
        f.loop(0, self.size, fill)
        f.loop(0, self.height // self.panel, self._eliminate_panel)
        f.loop(0, self.size, lambda row: f.loop(0, self.size, partial(copy, row)))
        return result

    def _eliminate_panel(self, number: Code) -> None:
        """Emits the elimination of one panel's columns from all the rows."""
        f = self.f
        first = f.index(number, self.panel)
        after = f.index(first, 1, self.panel)
        count = f.smaller(INT(self.panel), f.ir.sub(INT(self.size), first))
        # The columns that are at work end with a strip of blank ones.
        blank = f.index(first, 1, self.height)
        end = f.smaller(f.index(blank, 1, self.panel + self.strip), INT(self.width))

        def in_panel(k: Code) -> None:
            pivot = f.ir.add(first, k)
            swap = partial(self._swap_if_larger, (first, f.ir.sub(end, first)), pivot)
            f.loop(f.index(1, 1, pivot), self.size, swap)
            f.loop(0, self.height, partial(self._note_factor, pivot, k))
            self._set_factor(pivot, k, f.ir.fdiv(self.code.kind(1.0), self._get(pivot, pivot)))
            self._eliminate(pivot, k, rows=(0, self.size), columns=(first, self.panel))

        def copy_blank(row: Code) -> None:
            zero = self._get(row, blank)

            def put(j: Code | Span) -> None:
                self._put(row, j, f.splat(zero, self.code.kind_at((j,))))

            self._each_column(blank, f.ir.sub(end, blank), put)

        def add_one(k: Code) -> None:
            cell = f.ir.add(first, k), f.ir.add(blank, k)
            self._put(*cell, f.ir.fadd(self._get(*cell), self.code.kind(1.0)))

        def in_pivot_rows(k: Code) -> None:
            columns = after, f.ir.sub(end, after)
            self._eliminate(f.ir.add(first, k), k, (first, f.ir.add(first, count)), columns)

        def in_other_rows(block: Code) -> None:
            row = f.index(block, BLOCK_ROWS)
            with f.ir.if_then(f.ir.icmp_signed("!=", f.ir.udiv(row, INT(self.panel)), number)):
                start, stop = (f.ir.udiv(column, INT(self.strip)) for column in (after, end))
                f.loop(start, stop, partial(self._update_block, row, count))

        f.loop(0, count, in_panel)
        f.loop(0, self.size, copy_blank)
        f.loop(0, count, add_one)
        f.loop(0, count, in_pivot_rows)
        f.loop(0, math.ceil(self.size / BLOCK_ROWS), in_other_rows)

    def _swap_if_larger(self, columns: tuple[Code, Code], pivot: Code, row: Code) -> None:
        """Swaps a row with the pivot's, in the lanes where its entry in that column is larger."""
        code, f = self.code, self.f
        sizes = (f.intrinsic("fabs", self._get(i, pivot)) for i in (row, pivot))
        larger = f.ir.fcmp_ordered(">", *sizes)

        def swap(place: Stored, *column: Code | Span) -> None:
            above, below = (code.load(place, (i, *column)) for i in (pivot, row))
            code.store(f.ir.select(larger, below, above), place, (pivot, *column))
            code.store(f.ir.select(larger, above, below), place, (row, *column))

        with f.ir.if_then(f.in_any_lane(larger)):
            swap(self.origins)
            self._each_column(*columns, partial(swap, self.work))
            # The multiples that a row has yet to get go with it.
            self._each_column(0, self.panel, partial(swap, self.factors))

    def _note_factor(self, pivot: Code, k: Code, row: Code) -> None:
        self._set_factor(row, k, self.f.ir.fneg(self._get(row, pivot)))

    def _eliminate(
        self, pivot: Code, k: Code, rows: tuple[Code, Code], columns: tuple[Code, Code]
    ) -> None:
        """Scales the k-th pivot's row, and adds its multiples to a range of other rows.

        `columns` are the first one and their number.
        """
        code, f = self.code, self.f

        def scale(factor: Code, j: Code | Span) -> None:
            value = self._get(pivot, j)
            value = f.ir.fmul(value, f.splat(factor, value.type))
            self._put(pivot, j, value)
            code.store(value, self.pivot_rows, (k, j))

        def add(row: Code, factor: Code, j: Code | Span) -> None:
            value = self._get(pivot, j)
            self._put(row, j, f.fma(f.splat(factor, value.type), value, self._get(row, j)))

        def add_to_row(row: Code) -> None:
            with f.ir.if_then(f.ir.icmp_signed("!=", row, pivot)):
                self._each_column(*columns, partial(add, row, self._factor(row, k)))

        self._each_column(*columns, partial(scale, self._factor(pivot, k)))
        f.loop(*rows, add_to_row)

    def _update_block(self, first_row: Code, count: Code, strip: Code) -> None:
        """Adds the multiples of the panel's `count` pivot rows to one block."""
        code, f = self.code, self.f
        rows = [f.index(first_row, 1, i) for i in range(BLOCK_ROWS)]
        columns = by_register(code, f.index(strip, self.strip), self.strip)
        cells = [(row, j) for row in rows for j in columns]
        totals = add_products(
            code,
            count,
            left=lambda k: [self._factor(row, k) for row in rows],
            right=lambda k: [code.load(self.pivot_rows, (k, j)) for j in columns],
            totals=[self._get(*cell) for cell in cells],
        )
        for cell, total in zip(cells, totals, strict=True):
            self._put(*cell, total)

    def _each_column(self, first: int | Code, count: int | Code, visit: Code) -> None:
        """Visits `count` columns, which make whole strips, a register at a time."""
        f = self.f

        def visit_strip(strip: int | Code) -> None:
            for j in by_register(self.code, f.index(strip, self.strip, first), self.strip):
                visit(j)

        if isinstance(count, int):
            f.loop(0, count // self.strip, visit_strip, unroll=count == self.strip)
        else:
            f.loop(0, f.ir.udiv(count, INT(self.strip)), visit_strip)

    def _get(self, row: Code, column: Code | Span) -> Code:
        return self.code.load(self.work, (row, column))

    def _put(self, row: Code, column: Code | Span, value: Code) -> None:
        self.code.store(value, self.work, (row, column))

    def _factor(self, row: Code, k: Code) -> Code:
        return self.code.load(self.factors, (row, k))

    def _set_factor(self, row: Code, k: Code, value: Code) -> None:
        self.code.store(value, self.factors, (row, k))
