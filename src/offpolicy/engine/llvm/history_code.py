"""Emits the code that reads a run: this step's transition, `t.past`, `t.again` and `t.random`."""

from collections.abc import Callable
from dataclasses import dataclass, field

from llvmlite import ir

from offpolicy.algorithms.random_numbers import FRACTION_BITS, INCREMENT, ROUNDS
from offpolicy.engine.data.kernel_layout import Layout
from offpolicy.engine.data.outcome_table import COLUMNS
from offpolicy.engine.llvm.expressions import Stored
from offpolicy.engine.llvm.native import FLOAT, INT, Code, Function, like, type_of
from offpolicy.engine.llvm.side_by_side import feature_record
from offpolicy.tracer.graph import Node

_PAIR = ir.VectorType(FLOAT, 2)


@dataclass
class OutcomeRow:
    """Holds each run's row number in the table of outcomes, and the fields read so far."""

    numbers: list[Code]
    fields: dict[str, Code] = field(default_factory=dict)


class HistoryCode:
    """Emits the dense kernel's reads of a run, for the update in one `column` of a stretch.

    It reads one run, or else a run for each lane. `by_run` says where each run's part of an
    argument starts, and `reserve` gives scratch memory.
    """

    def __init__(
        self,
        f: Function,
        layout: Layout,
        by_run: dict[str, list[Code]],
        column: Code,
        reserve: Callable[[int], Stored],
    ) -> None:
        self.f, self.layout = f, layout
        self.by_run, self.reserve = by_run, reserve
        self.column, self.runs = column, len(by_run["outcomes"])
        self.kind = FLOAT if self.runs == 1 else ir.VectorType(FLOAT, self.runs)
        self.now = self._row_in([column] * self.runs)
        self.rows: dict[Node, OutcomeRow] = {}
        # For each vector of features that was read: its row among them, by run, and its values.
        self.feature_rows: dict[Node, list[Code]] = {}
        self.vectors: dict[Node, Stored] = {}
        self.masks: dict[Node, Code] = {}  # Of the listed features, if lanes are runs.

    def leaf(self, node: Node) -> Code | Stored:
        """Returns the value of an attribute of this step's `t`."""
        f, name = self.f, str(node.value)
        if node.rank:
            return self._features(node, self.now)
        if name == "step":
            update = f.ir.add(self.column, f.args["first_update"])
            return f.splat(f.ir.sitofp(update, FLOAT), self.kind)
        return self.field(name, self.now)

    def emit(self, node: Node, args: list[Code]) -> Code | Stored:
        """Returns the value of a node that is one of the graph's `LOOKUPS`."""
        if node.op == "random":
            return uniform(self.f, self.read("random_keys", [0] * self.runs, INT), *args)
        if node.op == "field":
            return self.field(str(node.value), self.rows[node.args[0]])
        if node.op == "features":
            return self._features(node, self.rows[node.args[0]])
        if node.op == "row":
            self.rows[node] = self._row_of_update(*args)
        else:
            self.rows[node] = self._redrawn(self.rows[node.args[0]], args[1])
        return self.kind(0.0)  # A row is only ever the argument of another lookup.

    def read(self, array: str, positions: list[Code], element: ir.Type) -> Code:
        """Returns one element of each run's part of an array."""
        places = zip(self.by_run[array], positions, strict=True)
        return self.f.joined([self.f.load(*place, element) for place in places])

    def field(self, name: str, row: OutcomeRow) -> Code:
        """Returns one column of a row. Its neighbour is loaded with it, for later use."""
        if name not in row.fields:
            f, k = self.f, COLUMNS.index(name)
            starts = [f.at(f.args["table"], f.index(n, len(COLUMNS))) for n in row.numbers]
            k = min(k - k % 2, len(COLUMNS) - 2)
            row.fields = dict(zip(COLUMNS[k:], self._pair(starts, k), strict=False)) | row.fields
        return row.fields[name]

    def _pair(self, starts: list[Code], k: int | Code) -> list[Code]:
        """Returns elements k and k + 1 after each run's start. Pairs halve the shuffling."""
        f, runs = self.f, self.runs
        if runs == 1:
            return [f.load(starts[0], f.index(1, i, k)) for i in range(2)]

        def end_to_end(parts: list[Code]) -> Code:
            if len(parts) == 1:
                return parts[0]
            halves = end_to_end(parts[: len(parts) // 2]), end_to_end(parts[len(parts) // 2 :])
            return f.shuffled(*halves, range(2 * len(parts)))

        pairs = [f.load(f.at(start, k), 0, _PAIR) for start in starts]
        even, odd = end_to_end(pairs[0::2]), end_to_end(pairs[1::2])
        firsts = [lane - lane % 2 + runs * (lane % 2) for lane in range(runs)]
        return [f.shuffled(even, odd, [first + i for first in firsts]) for i in range(2)]

    def _features(self, node: Node, row: OutcomeRow) -> Stored:
        """Returns a row's x or x′, as the node asks, and notes it for `NonzeroDots`."""
        f, size = self.f, self.layout.size
        is_next = int(node.value == "x_next")
        rows = [f.load(f.args["feature_rows"], f.index(n, 2, is_next), INT) for n in row.numbers]
        if self.runs == 1:
            vector = Stored(f.at(self.by_run["features"][0], f.index(rows[0], size)), 0, FLOAT)
        else:
            vector = self._gathered(node, rows)
        self.feature_rows[node], self.vectors[node] = rows, vector
        return vector

    def _gathered(self, node: Node, rows: list[Code]) -> Stored:
        """Returns each lane's row of the features that `side_by_side` laid out, as vectors."""
        f, length = self.f, feature_record(self.layout)
        starts = [
            f.at(f.at(self.by_run["features"][0], f.index(row, self.runs * length)), lane * length)
            for lane, row in enumerate(rows)
        ]
        if self.layout.fits_a_mask:
            words = [f.ir.bitcast(word, like(self.kind, INT)) for word in self._pair(starts, 0)]
            ones, self.masks[node] = words
            return self._from_bits(ones)
        vector = self.reserve(length)

        def copy(pair: int | Code) -> None:
            for i, values in enumerate(self._pair(starts, f.index(pair, 2))):
                f.store(values, vector.pointer, f.index(pair, 2, i))

        f.loop(0, length // 2, copy, unroll=self.layout.unroll)
        if self.layout.active:
            self.masks[node] = f.load(vector.pointer, length - 1, like(self.kind, INT))
        return vector

    def _from_bits(self, ones: Code) -> Stored:
        """Returns the features that are 1 where these words have a bit, and otherwise 0."""
        f, vector = self.f, self.reserve(self.layout.size)
        for k in range(self.layout.size):
            is_one = f.ir.icmp_signed("!=", f.ir.and_(ones, ones.type(1 << k)), ones.type(0))
            f.store(f.ir.select(is_one, self.kind(1.0), self.kind(0.0)), vector.pointer, k)
        return vector

    def _row_in(self, columns: list[Code]) -> OutcomeRow:
        """Returns the row of the update in each run's column of the stretch."""
        f, places = self.f, zip(self.by_run["outcomes"], columns, strict=True)
        row = OutcomeRow(
            [f.ir.zext(f.load(*place, type_of(self.layout.row_kind)), INT) for place in places]
        )
        if self.layout.has_rewards:
            row.fields["r"] = self.read("rewards", columns, FLOAT)
        return row

    def _row_of_update(self, update: Code, now: Code) -> OutcomeRow:
        """Returns an earlier update's row. Any other number gives the row before the first."""
        f, build = self.f, self.f.ir
        inside = build.and_(
            build.fcmp_ordered(">=", update, self.kind(0.0)), build.fcmp_ordered("<=", update, now)
        )
        updates = f.lanes(build.fptosi(build.select(inside, update, now), like(self.kind, INT)))
        row = self._row_in([build.sub(number, f.args["first_update"]) for number in updates])
        by_run = zip(f.lanes(inside), row.numbers, strict=True)
        return OutcomeRow(
            [build.select(exists, number, f.args["before_first"]) for exists, number in by_run],
            {name: build.select(inside, v, self.kind(0.0)) for name, v in row.fields.items()},
        )

    def _redrawn(self, row: OutcomeRow, draws: Code) -> OutcomeRow:
        """Returns the row that a uniform draw picks among the outcomes of this row's state."""
        f = self.f

        def cell(number: Code, name: str) -> Code:
            return f.load(f.args["table"], f.index(number, len(COLUMNS), COLUMNS.index(name)))

        def search(number: Code, draw: Code) -> Code:
            return f.repeat_while(
                lambda k: f.ir.fcmp_ordered(">=", draw, cell(k, "threshold")),
                lambda k: [f.index(1, 1, k)],
                [f.ir.fptosi(cell(number, "first_outcome"), INT)],
            )[0]

        return OutcomeRow(list(map(search, row.numbers, f.lanes(draws))))


def uniform(f: Function, key: Code, step: Code, draw: Code) -> Code:
    """Emits the hash that `algorithms.random_numbers.uniform` computes, which gives `t.random`."""
    build, word = f.ir, key.type
    bits = key
    for number in (step, draw):
        bits = build.add(bits, build.mul(build.fptosi(number, word), word(INCREMENT)))
        for shift, multiplier in ROUNDS:
            bits = build.mul(build.xor(bits, build.lshr(bits, word(shift))), word(multiplier))
    fraction = build.sitofp(build.lshr(bits, word(64 - FRACTION_BITS)), step.type)
    return build.fmul(fraction, step.type(2.0**-FRACTION_BITS))
