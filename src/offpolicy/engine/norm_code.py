"""Emits the code that evaluates a packed norm."""

from offpolicy.engine.expressions import Stored
from offpolicy.engine.native import INT, Code, Function
from offpolicy.engine.norms import Shape


def emit_norm(function: Function, shape: Shape, indices: Code, numbers: Code, w: Stored) -> Code:
    """The error of one group of lanes."""

    def number(position: int | Code) -> Code:
        return function.splat(function.load(numbers, position), w.kind)

    def weight(column: int | Code) -> Code:
        return function.load(w.pointer, function.index(w.offset, 1, column), w.kind)

    def triangle() -> Code:
        n = shape.columns
        weights = [
            weight(function.load(indices, j, INT) if shape.gathered else j) for j in range(n)
        ]
        total, start = number((n + 1) * (n + 2) // 2 - 1), 0
        rows = []
        for i in range(n):
            row = number(start + n - i)
            for j in range(i, n):
                row = function.fma(number(start + j - i), weights[j], row)
            rows.append(row)
            start += n - i + 1
        # The short rows are ready first.
        for row in reversed(rows):
            total = function.fma(row, row, total)
        return total

    def block_of_rows(_: Code, cursor: Code, total: Code) -> list[Code]:
        def numbers_at(position: Code) -> list[Code]:
            return [number(function.index(position, shape.block, k)) for k in range(shape.block)]

        def add_column(position: Code, *rows: Code) -> list[Code]:
            value = weight(function.load(indices, function.index(1, 1, position), INT))
            return [
                function.fma(c, value, row)
                for c, row in zip(numbers_at(position), rows, strict=True)
            ]

        first = function.index(1, 1, cursor)
        stop = function.ir.add(first, function.load(indices, first, INT))
        for row in function.loop(first, stop, add_column, numbers_at(cursor)):
            total = function.fma(row, row, total)
        return [stop, total]

    if shape.block:
        blocks = function.load(indices, 0, INT)
        _, squared = function.loop(0, blocks, block_of_rows, [INT(0), w.kind(0.0)])
    else:
        squared = triangle()
    return function.intrinsic("sqrt", squared)
