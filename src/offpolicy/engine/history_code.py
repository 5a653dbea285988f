"""Emits the code behind `t.past`, `t.again` and `t.random`, which all lanes share."""

from offpolicy.algorithms.chance import FRACTION_BITS, INCREMENT, ROUNDS
from offpolicy.engine.expressions import Stored
from offpolicy.engine.native import FLOAT, INT, Code, Function
from offpolicy.engine.trajectory import FIELDS
from offpolicy.tracer.graph import Node


class HistoryCode:
    """Reads the run at one step. `feature_rows` collects where each vector of features is."""

    def __init__(self, f: Function, size: int) -> None:
        self.f, self.size = f, size
        self.table_rows: dict[Node, Code] = {}
        self.feature_rows: dict[Node, Code] = {}

    def field(self, name: str, row: Code) -> Code:
        return self.f.load(self.f.args["table"], self.f.index(row, len(FIELDS), FIELDS.index(name)))

    def features(self, node: Node, row: Code) -> Stored:
        f = self.f
        self.feature_rows[node] = self._integer("rows", f.index(row, 2, int(node.value != "x")))
        start = f.index(self.feature_rows[node], self.size)
        return Stored(f.at(f.args["features"], start), 0, FLOAT)

    def emit(self, node: Node, args: list[Code]) -> Code | Stored:
        if node.op == "random":
            return self._uniform(*args)
        if node.op == "field":
            return self.field(str(node.value), self.table_rows[node.args[0]])
        if node.op == "features":
            return self.features(node, self.table_rows[node.args[0]])
        if node.op == "row":
            self.table_rows[node] = self._row_of_update(*args)
        else:
            self.table_rows[node] = self._redrawn(self.table_rows[node.args[0]], args[1])
        return self.f.ir.sitofp(self.table_rows[node], FLOAT)

    def _integer(self, array: str, index: int | Code) -> Code:
        return self.f.load(self.f.args[array], index, INT)

    def _row_of_update(self, update: Code, now: Code) -> Code:
        """Any number is safe: one that is no update so far gives the row before the first."""
        build = self.f.ir
        inside = build.and_(
            build.fcmp_ordered(">=", update, FLOAT(0)), build.fcmp_ordered("<=", update, now)
        )
        position = build.fptosi(build.select(inside, update, FLOAT(0)), INT)
        row = self._integer("outcomes", position)
        return build.select(inside, row, self.f.args["before_first"])

    def _redrawn(self, row: Code, draw: Code) -> Code:
        f = self.f
        first = f.ir.fptosi(self.field("first_outcome", row), INT)
        return f.repeat_while(
            lambda k: f.ir.fcmp_ordered(">=", draw, self.field("threshold", k)),
            lambda k: [f.index(1, 1, k)],
            [first],
        )[0]

    def _uniform(self, step: Code, draw: Code) -> Code:
        """`algorithms.chance.uniform`"""
        build, bits = self.f.ir, self.f.args["chance_key"]
        for number in (step, draw):
            bits = build.add(bits, build.mul(build.fptosi(number, INT), INT(INCREMENT)))
            for shift, multiplier in ROUNDS:
                bits = build.mul(build.xor(bits, build.lshr(bits, INT(shift))), INT(multiplier))
        fraction = build.sitofp(build.lshr(bits, INT(64 - FRACTION_BITS)), FLOAT)
        return build.fmul(fraction, FLOAT(2.0**-FRACTION_BITS))
