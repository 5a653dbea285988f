"""Emits the code that brings a feature's state up to date, however long it has been idle.

A feature's *stamp* is the time at which its state was last right. To catch up, it needs the product
of all idle matrices since then. Time is cut into blocks, and two tables hold such products:

    within[s]  from time s to the end of its block, or to now if that is sooner
    across[b]  from the end of block b to the start of the present block

So three products do for any stamp. Nothing is inverted, divided or cut off. When the tables are
full, all features are brought up to date and the clock starts again.
"""

from functools import partial
from typing import Any

from llvmlite import ir

from offpolicy.engine.llvm.native import INT, Code, Function
from offpolicy.engine.sparse.splitting import SparseRule

_CACHE_LINE = 64
Values = dict[str, Code]  # One feature's state, by vector.
# By (new vector, old vector). It leaves out the entries that are always 0 or always 1.
Matrix = dict[tuple[str, str], Code]


def block_length(size: int) -> int:
    """Returns the steps in a block, for `size` features. The tables cover its cube in steps.

    This length evens out the work of keeping the tables and that of restarting all features.
    """
    return 2 ** max(2, round(size.bit_length() / 4))


class LaneArray:
    """Emits loads and stores of an argument that is row × name × lane."""

    def __init__(self, f: Function, array: str, names: list[Any], kind: ir.Type) -> None:
        self.f, self.pointer = f, f.args[array]
        self.names, self.kind = names, kind

    def address(self, row: int | Code, position: int = 0) -> Code:
        f = self.f
        return f.at(self.pointer, f.index(f.index(row, len(self.names), position), self.kind.count))

    @property
    def row_bytes(self) -> int:
        return 8 * len(self.names) * self.kind.count

    def prefetch(self, row: Code) -> None:
        for offset in range(0, self.row_bytes, _CACHE_LINE):
            self.f.prefetch(self.pointer, self.f.index(row, self.row_bytes // 8, offset // 8))

    def load(self, row: int | Code) -> dict[Any, Code]:
        """Returns one row's vector of lanes for each name."""
        return {
            name: self.f.load(self.address(row, k), 0, self.kind)
            for k, name in enumerate(self.names)
        }

    def store(self, values: dict[Any, Code], row: int | Code, lanes: Code | None = None) -> None:
        """Stores values by name in one row: in the lanes of a mask, or else in all."""
        if lanes:
            before = self.load(row)
            values = {n: self.f.ir.select(lanes, v, before[n]) for n, v in values.items()}
        for k, name in enumerate(self.names):
            if name in values:
                self.f.store(values[name], self.address(row, k), 0)


class IdleCode:
    """Emits the code that keeps the two tables, and that applies them to a feature's state."""

    def __init__(self, f: Function, rule: SparseRule, size: int, state: LaneArray) -> None:
        self.f, self.size = f, size
        self.state, self.kind = state, state.kind
        self.vectors, self.entries = rule.vectors, rule.entries
        self.block = block_length(size)
        self.within = LaneArray(f, "within", self.entries, self.kind)
        self.across = LaneArray(f, "across", self.entries, self.kind)
        self.identity = {(new, old): self.kind(float(new == old)) for new, old in self.entries}

    def start(self) -> None:
        """Sets the tables to time 0."""
        self.within.store(self.identity, 0)

    def clock(self, step: Code) -> Code:
        """Returns the time at a step of the run. It goes back to 0 when the tables are full."""
        return self.f.ir.and_(step, INT(self.block**3 - 1))

    def _block_start(self, now: Code) -> Code:
        return self.f.ir.and_(now, INT(-self.block))

    def _applied(self, matrix: Matrix, values: Values) -> Values:
        """Returns matrix·values. A name that `values` lacks is 0, and None stands for 1."""
        f = self.f
        result = {}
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

    def _multiply_row(self, matrix: Matrix, table: LaneArray, row: Code) -> None:
        """Replaces the matrix T in one row of a table by matrix·T, a column at a time."""
        before = table.load(row)
        after: Matrix = {}
        for old in self.vectors:
            column = {new: value for (new, source), value in before.items() if source == old}
            product = self._applied(matrix, {old: None} | column)
            after |= {(new, old): value for new, value in product.items()}
        table.store({entry: after.get(entry, self.kind(0.0)) for entry in self.entries}, row)

    def stamp(self, feature: Code) -> Code:
        return self.f.load(self.f.args["stamps"], feature, INT)

    def set_stamp(self, feature: Code, time: Code) -> None:
        self.f.store(time, self.f.args["stamps"], feature)

    def caught_up(self, feature: Code, now: Code) -> Values:
        """Returns what a feature's state is now, and stores nothing."""
        f = self.f
        stamp, start = self.stamp(feature), self._block_start(now)
        values = self._applied(self.within.load(stamp), self.state.load(feature))

        def from_an_earlier_block() -> list[Code]:
            between = self.across.load(f.ir.udiv(stamp, INT(self.block)))
            since_start = self.within.load(start)
            return list(self._applied(since_start, self._applied(between, values)).values())

        is_earlier = f.ir.icmp_signed("<", stamp, start)
        later = f.either(is_earlier, from_an_earlier_block, lambda: list(values.values()))
        return dict(zip(self.vectors, later, strict=True))

    def catch_up(self, feature: Code, now: Code) -> None:
        """Brings a feature's stored state up to date, unless it already is."""
        with self.f.ir.if_then(self.f.ir.icmp_signed("!=", self.stamp(feature), now)):
            self.state.store(self.caught_up(feature, now), feature)
            self.set_stamp(feature, now)

    def catch_up_all(self, lanes: Code, now: Code) -> None:
        """Brings all features up to date in some lanes, whose tables then hold the identity.

        The stamps stay, since the other lanes share them.
        """
        f = self.f
        f.loop(0, self.size, lambda k: self.state.store(self.caught_up(k, now), k, lanes))
        blocks = f.ir.udiv(now, INT(self.block))
        for table, rows in ((self.within, f.index(1, 1, now)), (self.across, blocks)):
            f.loop(0, rows, partial(table.store, self.identity, lanes=lanes))

    def record(self, matrix: Matrix, now: Code) -> None:
        """Ends a step by multiplying its idle matrix into the tables."""
        f = self.f
        start, after_step = self._block_start(now), f.index(1, 1, now)
        f.loop(start, after_step, partial(self._multiply_row, matrix, self.within))
        self.within.store(self.identity, after_step)
        ends_block = f.ir.icmp_signed("==", self._block_start(after_step), after_step)
        with f.ir.if_then(ends_block):
            block = f.ir.udiv(start, INT(self.block))
            f.loop(0, block, partial(self._multiply_row, self.within.load(start), self.across))
            self.across.store(self.identity, block)
            are_full = f.ir.icmp_signed("==", after_step, INT(self.block**3))
            with f.ir.if_then(are_full):
                f.loop(0, self.size, lambda feature: self._restart(feature, after_step))
                self.start()

    def _restart(self, feature: Code, now: Code) -> None:
        """Brings a feature up to date, and stamps it with time 0."""
        self.state.store(self.caught_up(feature, now), feature)
        self.set_stamp(feature, INT(0))
