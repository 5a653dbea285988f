"""Emits a product of two matrices, a block of the result at a time.

Each element is still summed term by term and in order, so the size of a block changes no bit.
"""

from collections.abc import Callable
from functools import partial

from offpolicy.engine.llvm.expressions import Expressions, Span, Stored, span
from offpolicy.engine.llvm.native import Code, register_width, registers_of
from offpolicy.tracer.graph import Node

Columns = list[int | Code | Span]
# A block's sums stay in registers: twelve of the sixteen that x86 has.
BLOCK_ROWS, _BLOCK_REGISTERS = 4, 3


def block_width(code: Expressions) -> int:
    """Returns how many columns a block has."""
    if code.has_spans:
        return _BLOCK_REGISTERS * register_width()
    return max(1, _BLOCK_REGISTERS // registers_of(code.kind))


def by_register(code: Expressions, first: int | Code, count: int) -> Columns:
    """Returns some consecutive columns as indices, of which each fills a register at most."""
    step = register_width() if code.has_spans else 1
    starts = range(0, count, step)
    return [span(code.function.index(first, 1, k), min(step, count - k)) for k in starts]


def add_products(
    code: Expressions,
    terms: int | Code,
    left: Callable[[Code], list[Code]],
    right: Callable[[Code], list[Code]],
    totals: list[Code],
) -> list[Code]:
    """Returns a block's totals, row by row, after adding left(k)·right(k)ᵀ for each k in turn."""
    f = code.function

    def add(k: Code, *so_far: Code) -> list[Code]:
        columns = right(k)
        pairs = [(f.splat(a, b.type), b) for a in left(k) for b in columns]
        return [f.fma(a, b, total) for (a, b), total in zip(pairs, so_far, strict=True)]

    return f.loop(0, terms, add, totals)


def multiply(code: Expressions, a: Node, b: Node) -> Stored:
    """Returns a @ b, in scratch memory."""
    f, size, width = code.function, code.size, block_width(code)
    result, strip = code.reserve_matrix(size, size), code.reserve_matrix(size, width)

    def fill_strip(first: int | Code, count: int) -> None:
        columns, in_strip = by_register(code, first, count), by_register(code, 0, count)

        # Copied together, these columns of b stay in the cache while all of a goes by.
        def copy_row(k: Code) -> None:
            for column, place in zip(columns, in_strip, strict=True):
                code.store(code.element(b, (k, column), {}), strip, (k, place))

        f.loop(0, size, copy_row)
        f.in_blocks(size, BLOCK_ROWS, partial(fill_block, columns, in_strip))

    def fill_block(columns: Columns, in_strip: Columns, first: int | Code, count: int) -> None:
        rows = [f.index(first, 1, k) for k in range(count)]
        cells = [(row, column) for row in rows for column in columns]
        totals = add_products(
            code,
            size,
            left=lambda k: [code.element(a, (row, k), {}) for row in rows],
            right=lambda k: [code.load(strip, (k, place)) for place in in_strip],
            totals=[code.kind_at(cell)(-0.0) for cell in cells],
        )
        for cell, total in zip(cells, totals, strict=True):
            code.store(total, result, cell)

    f.in_blocks(size, width, fill_strip)
    return result
