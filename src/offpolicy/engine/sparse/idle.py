"""Emits the code that brings a feature's state up to date, however long it has been idle.

That takes the product of the idle matrices since its *stamp*. Time is cut into blocks, and

    within[s]  takes step s to the end of its block, or to now if that is sooner
    across[b]  takes the end of block b to the start of the present block

so three products do for any stamp. Nothing is inverted, divided or cut off. When the tables are
full, all features are brought up to date and the clock starts again.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir

from offpolicy.engine.llvm.native import INT, Code, Function
from offpolicy.engine.sparse.splitting import SparseRule

_CACHE_LINE = 64
Values = dict[str, Code]  # One feature's state, by vector.
Matrix = dict[tuple[str, str], Code]  # Without its zeros, and the ones that never change.


def block_length(size: int) -> int:
    """With its cube as the tables' length, this evens out the upkeep of tables and of features."""
    return 2 ** max(2, round(size.bit_length() / 4))


def prefetch(f: Function, pointer: Code, index: Code) -> None:
    flag = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, flag, flag, flag])
    name = "llvm.prefetch.p0"
    declared = f.module.globals.get(name) or ir.Function(f.module, kind, name)
    to_write, every_cache, is_data = flag(1), flag(3), flag(1)
    f.ir.call(declared, [f.at(pointer, index), to_write, every_cache, is_data])


class Lanes:
    """An array of rows, each with a vector of lanes for each of some names."""

    def __init__(self, f: Function, array: str, names: list[Any], kind: ir.Type) -> None:
        self.f, self.pointer, self.names, self.kind = f, f.args[array], names, kind

    def address(self, row: int | Code, position: int = 0) -> Code:
        f = self.f
        return f.at(self.pointer, f.index(f.index(row, len(self.names), position), self.kind.count))

    @property
    def row_bytes(self) -> int:
        return 8 * len(self.names) * self.kind.count

    def prefetch(self, row: Code) -> None:
        for offset in range(0, self.row_bytes, _CACHE_LINE):
            prefetch(self.f, self.pointer, self.f.index(row, self.row_bytes // 8, offset // 8))

    def load(self, row: int | Code) -> dict[Any, Code]:
        return {
            name: self.f.load(self.address(row, k), 0, self.kind)
            for k, name in enumerate(self.names)
        }

    def store(self, values: dict[Any, Code], row: int | Code, lanes: Code | None = None) -> None:
        """Stores the values in some lanes, or else in all."""
        if lanes:
            before = self.load(row)
            values = {n: self.f.ir.select(lanes, v, before[n]) for n, v in values.items()}
        for k, name in enumerate(self.names):
            if name in values:
                self.f.store(values[name], self.address(row, k), 0)


class IdleCode:
    def __init__(self, f: Function, rule: SparseRule, size: int, state: Lanes) -> None:
        self.f, self.size, self.state, self.kind = f, size, state, state.kind
        self.vectors, self.entries = rule.vectors, rule.entries
        self.block = block_length(size)
        self.within = Lanes(f, "within", self.entries, self.kind)
        self.across = Lanes(f, "across", self.entries, self.kind)
        self.identity = {(new, old): self.kind(float(new == old)) for new, old in self.entries}

    def start(self) -> None:
        self.within.store(self.identity, 0)

    def clock(self, step: Code) -> Code:
        return self.f.ir.and_(step, INT(self.block**3 - 1))

    def _block_start(self, now: Code) -> Code:
        return self.f.ir.and_(now, INT(-self.block))

    def _applied(self, matrix: Matrix, values: Values) -> Values:
        """A name that `values` lacks is 0, and None stands for 1."""
        f, result = self.f, {}
        for new in self.vectors:
            terms = [(matrix[new, old], values[old]) for old in values if (new, old) in matrix]
            if (new, new) not in self.entries and new in values:
                result[new] = self.kind(1.0) if values[new] is None else values[new]
            for a, b in terms:
                if b is None:
                    result[new] = f.ir.fadd(result[new], a) if new in result else a
                else:
                    result[new] = f.fma(a, b, result[new]) if new in result else f.ir.fmul(a, b)
        return result

    def _multiply(self, matrix: Matrix, table: Lanes) -> Callable[[Code], None]:
        def one_row(row: Code) -> None:
            before = table.load(row)
            after: Matrix = {}
            for old in self.vectors:
                column = {old: None} | {
                    new: v for (new, source), v in before.items() if source == old
                }
                after |= {(new, old): v for new, v in self._applied(matrix, column).items()}
            table.store({entry: after.get(entry, self.kind(0.0)) for entry in self.entries}, row)

        return one_row

    def stamp(self, feature: Code) -> Code:
        return self.f.load(self.f.args["stamps"], feature, INT)

    def set_stamp(self, feature: Code, time: Code) -> None:
        self.f.store(time, self.f.args["stamps"], feature)

    def caught_up(self, feature: Code, now: Code) -> Values:
        f, stamp, start = self.f, self.stamp(feature), self._block_start(now)
        values = self._applied(self.within.load(stamp), self.state.load(feature))

        def from_an_earlier_block() -> list[Code]:
            between = self.across.load(f.ir.udiv(stamp, INT(self.block)))
            return list(
                self._applied(self.within.load(start), self._applied(between, values)).values()
            )

        is_earlier = f.ir.icmp_signed("<", stamp, start)
        later = f.either(is_earlier, from_an_earlier_block, lambda: list(values.values()))
        return dict(zip(self.vectors, later, strict=True))

    def catch_up(self, feature: Code, now: Code) -> None:
        with self.f.ir.if_then(self.f.ir.icmp_signed("!=", self.stamp(feature), now)):
            self.state.store(self.caught_up(feature, now), feature)
            self.set_stamp(feature, now)

    def settle(self, lanes: Code, now: Code) -> None:
        """Brings all features up to date in some lanes, whose tables then hold the identity.

        The stamps stay, since the other lanes share them.
        """
        f = self.f
        f.loop(0, self.size, lambda k: self.state.store(self.caught_up(k, now), k, lanes))
        blocks = f.ir.udiv(now, INT(self.block))
        for table, rows in ((self.within, f.index(1, 1, now)), (self.across, blocks)):
            f.loop(0, rows, partial(table.store, self.identity, lanes=lanes))

    def advance(self, matrix: Matrix, now: Code) -> None:
        """Ends a step whose idle matrix is this."""
        f, start, then = self.f, self._block_start(now), self.f.index(1, 1, now)
        f.loop(start, then, self._multiply(matrix, self.within))
        self.within.store(self.identity, then)
        with f.ir.if_then(f.ir.icmp_signed("==", self._block_start(then), then)):
            block = f.ir.udiv(start, INT(self.block))
            f.loop(0, block, self._multiply(self.within.load(start), self.across))
            self.across.store(self.identity, block)
            with f.ir.if_then(f.ir.icmp_signed("==", then, INT(self.block**3))):
                f.loop(0, self.size, lambda feature: self._restart(feature, then))
                self.start()

    def _restart(self, feature: Code, now: Code) -> None:
        self.state.store(self.caught_up(feature, now), feature)
        self.set_stamp(feature, INT(0))
