"""Emits a matrix's inverse, by Gauss–Jordan elimination. Each lane picks its own pivots."""

from llvmlite import ir

from offpolicy.engine.llvm.native import Code, Function


def invert(f: Function, augmented: Code, size: int, kind: ir.Type) -> None:
    """Turns the size × 2·size matrix [A I] into [I A⁻¹]. A singular A gives inf or NaN."""
    width = 2 * size

    def get(row: Code, column: Code) -> Code:
        return f.load(augmented, f.index(row, width, column), kind)

    def put(row: Code, column: Code, value: Code) -> None:
        f.store(value, augmented, f.index(row, width, column))

    def eliminate(pivot: Code) -> None:
        def swap_up_if_larger(row: Code) -> None:
            sizes = (f.intrinsic("fabs", get(i, pivot)) for i in (row, pivot))
            larger = f.ir.fcmp_ordered(">", *sizes)

            def swap(column: Code) -> None:
                above, below = get(pivot, column), get(row, column)
                put(pivot, column, f.ir.select(larger, below, above))
                put(row, column, f.ir.select(larger, above, below))

            f.loop(pivot, width, swap)

        def clear(row: Code) -> None:
            factor = f.ir.fneg(get(row, pivot))
            with f.ir.if_then(f.ir.icmp_signed("!=", row, pivot)):
                f.loop(
                    pivot, width, lambda k: put(row, k, f.fma(factor, get(pivot, k), get(row, k)))
                )

        f.loop(f.index(1, 1, pivot), size, swap_up_if_larger)
        scale = f.ir.fdiv(kind(1.0), get(pivot, pivot))
        f.loop(pivot, width, lambda k: put(pivot, k, f.ir.fmul(get(pivot, k), scale)))
        f.loop(0, size, clear)

    f.loop(0, size, eliminate)
