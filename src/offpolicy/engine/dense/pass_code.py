"""Emits one pass over a matrix, which takes sums along its rows and its columns, and writes it.

The bits of a sum depend on the order of its terms, so no sum is ever split between lanes. Several
sums go side by side instead. The pass takes a band of rows at a time, from left to right. A sum
along a row stays in a register meanwhile, and one down a column waits in memory for the next band.
"""

from functools import partial
from itertools import product

from offpolicy.engine.llvm.expressions import Expressions, Memo, Span, Stored, span
from offpolicy.engine.llvm.native import Code, registers_of
from offpolicy.tracer.graph import Node

Rows = list[int | Code]
_SUMS_AT_ONCE = 8  # A multiply-add takes four cycles, and two can start in each.
_SUMS_ALONE = 12  # With nothing else in the pass, more fit, and they share each load of a vector.
_SQUARE = 4  # The side of the squares that are transposed in registers.


class PassCode:
    """Emits the pass that stores some `sums`, which are vectors, and `writes` in their places."""

    def __init__(
        self, code: Expressions, sums: dict[Node, Stored], writes: list[tuple[Stored, Node]]
    ) -> None:
        self.code, self.f = code, code.function
        self.places, self.writes = sums, writes
        self.down = [node for node in sums if any(map(self._is_flipped, node.args))]
        self.along = [node for node in sums if node not in self.down]
        # One register has the sums of a single row for many lanes, or of several rows for one.
        self.together = _SQUARE if code.has_spans else 1

    def _is_flipped(self, node: Node) -> bool:
        return node.op == "transpose" and node not in self.code.known

    def emit(self) -> None:
        """Emits the loop over the bands."""
        code = self.code
        for node in self.down:
            code.each_span(partial(self._clear, node))
        # Without sums, any order will do. The last rows are the likeliest to be in the cache.
        self.f.in_blocks(code.size, self._height(), self._band, backwards=not self.places)

    def _height(self) -> int:
        """Returns how many rows a band has."""
        if self.code.has_spans:
            return _SUMS_AT_ONCE
        is_alone = len(self.places) == 1 and not self.writes
        registers_for_a_row = registers_of(self.code.kind) * max(len(self.along), 1)
        return max(1, (_SUMS_ALONE if is_alone else _SUMS_AT_ONCE) // registers_for_a_row)

    def _clear(self, node: Node, column: Code | Span) -> None:
        nothing = self.code.empty_sum(node, self.code.kind_at((column,)))
        self.code.store(nothing, self.places[node], (column,))

    def _band(self, first: int | Code, height: int) -> None:
        """Emits the loop over the columns of so many rows, and stores the sums along those."""
        code = self.code
        rows = [self.f.index(first, 1, k) for k in range(height)]
        together = self.together
        parts = [span(rows[k], min(together, height - k)) for k in range(0, height, together)]
        results = [(node, part) for node in self.along for part in parts]
        empty = [code.empty_sum(node, code.kind_at((part,))) for node, part in results]
        # What is the same in every column is loaded once, and stays in registers.
        of_band: Memo = {}
        if not code.has_spans:
            vectors = [arg for node in self.down for arg in node.args if arg.rank == 1]
            for vector, row in product(vectors, rows):
                code.element(vector, (row,), of_band)
        totals = self.f.in_blocks(code.size, together, partial(self._block, rows, of_band), empty)
        for (node, part), total in zip(results, totals, strict=True):
            code.store(total, self.places[node], (part,))

    def _block(
        self, rows: Rows, of_band: Memo, first: int | Code, count: int, *totals: Code
    ) -> list[Code]:
        """Emits the work on `count` columns of a band, and returns the sums along its rows."""
        code, columns = self.code, span(first, count)
        memo = dict(of_band)
        for node in self.down:
            total = code.load(self.places[node], (columns,))
            for row in rows:
                total = code.add_term(node, code.factors(node, (columns,), row, memo), total)
            code.store(total, self.places[node], (columns,))

        parts = [rows[k : k + self.together] for k in range(0, len(rows), self.together)]
        results = [(node, part) for node in self.along for part in parts]
        new_totals = []
        for (node, part), total in zip(results, totals, strict=True):
            by_factor = [self._by_column(arg, part, first, count, memo) for arg in node.args]
            for factors in zip(*by_factor, strict=True):
                total = code.add_term(node, factors, total)
            new_totals.append(total)

        for row in rows:
            code.store_all(self.writes, (row, columns), memo)
        return new_totals

    def _by_column(
        self, node: Node, rows: Rows, first: int | Code, count: int, memo: Memo
    ) -> list[Code]:
        """Returns a node's elements in each of `count` columns, with these rows side by side."""
        code, f = self.code, self.f
        if node.rank < 2:
            return [code.element(node, (f.index(first, 1, k),), memo) for k in range(count)]
        by_row = [code.element(node, (row, span(first, count)), memo) for row in rows]
        return f.transposed(by_row) if code.has_spans else by_row
