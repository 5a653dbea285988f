"""Emits the code of a step's expressions, once for all lanes or for one group of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from llvmlite import ir

from offpolicy.engine.native import FLOAT, Code, Function
from offpolicy.tracer.graph import REDUCTIONS, Node, ordered

Index = tuple[int | Code, ...]
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "exp": "exp", "log": "log", "pow": "pow"}
_ARITHMETIC = {"add": "fadd", "mul": "fmul", "div": "fdiv", "neg": "fneg"}


@dataclass(frozen=True)
class Stored:
    """A value in memory, as elements of type `kind` from `offset` on."""

    pointer: Code
    offset: int
    kind: ir.Type


class Expressions:
    """Computes nodes in values of type `kind`: one float, or a vector of lanes.

    `known` holds the nodes that need no computing: scalars as code, arrays as `Stored`.
    `reserve` gives memory for a number of elements. `shortcut` may compute a dot product itself.
    """

    def __init__(
        self,
        function: Function,
        kind: ir.Type,
        size: int,
        unroll: bool,
        known: dict[Node, Code | Stored],
        reserve: Callable[[int], Stored],
        shortcut: Callable[[Node], Code | None] = lambda node: None,
    ) -> None:
        self.function = function
        self.kind = kind
        self.size = size
        self.known = dict(known)
        self.reserve = reserve
        self.shortcut = shortcut
        self.loop = partial(function.loop, unroll=unroll)

    def prepare(self, outputs: list[Node]) -> None:
        """Computes scalars and reductions, so that the rest can go element by element."""
        needed = set(outputs)
        nodes = ordered(outputs)
        for node in reversed(nodes):
            if node in needed and node not in self.known:
                needed.update(node.args)
        for node in (node for node in nodes if node in needed):
            if node.rank == 0:
                self.known[node] = self.element(node, (), {})
            elif node.op in REDUCTIONS:
                self.keep(node)

    def keep(self, node: Node) -> Code | Stored:
        """The value of a prepared node, in a form that later writes to the state leave alone."""
        if node.rank and (node not in self.known or node.op == "state"):
            copy = self.reserve(self.size**node.rank)
            self._write([(copy, node)], ())
            self.known[node] = copy
        return self.known[node]

    def assign(self, updates: list[tuple[Stored, Node]]) -> None:
        """Overwrites state. Matrices go first: their elements read vectors at other indices."""
        for rank in (2, 1, 0):
            if batch := [(place, node) for place, node in updates if node.rank == rank]:
                self._write(batch, ())

    def _write(self, batch: list[tuple[Stored, Node]], index: Index) -> None:
        if len(index) < batch[0][1].rank:
            self.loop(0, self.size, lambda i: self._write(batch, (*index, i)))
            return
        memo: dict[object, Code] = {}
        values = [self.element(node, index, memo) for _, node in batch]
        for (place, _), value in zip(batch, values, strict=True):
            self.function.store(value, place.pointer, self._position(place, index))

    def _position(self, place: Stored, index: Index) -> int | Code:
        flat: int | Code = 0
        for i in index:
            flat = self.function.index(flat, self.size, i)
        return self.function.index(place.offset, 1, flat)

    def element(self, node: Node, index: Index, memo: dict[object, Code]) -> Code:
        index = index[len(index) - node.rank :]
        key = node, *(i if isinstance(i, int) else i.name for i in index)
        if key not in memo:
            memo[key] = self.function.splat(self._compute(node, index, memo), self.kind)
        return memo[key]

    def _compute(self, node: Node, index: Index, memo: dict[object, Code]) -> Code:
        if node in self.known:
            place = self.known[node]
            if isinstance(place, Stored):
                return self.function.load(place.pointer, self._position(place, index), place.kind)
            return place
        if node.op == "const":
            return FLOAT(node.value)
        if node.op == "column":
            return self.element(node.args[0], index[:1], memo)
        if node.op == "transpose":
            return self.element(node.args[0], index[::-1], memo)
        if node.op in REDUCTIONS:
            return self.shortcut(node) or self._reduce(node, index)
        return self._operate(node.op, *(self.element(arg, index, memo) for arg in node.args))

    def _reduce(self, node: Node, index: Index) -> Code:
        def terms(i: int | Code) -> list[Code]:
            memo: dict[object, Code] = {}
            return [self.element(arg, (*index, i), memo) for arg in node.args]

        op = {"dot": "fma", "sum": "add", "amax": "max"}[node.op]
        first = self._operate("mul", *terms(0)) if node.op == "dot" else terms(0)[0]
        (total,) = self.loop(
            1, self.size, lambda i, so_far: [self._operate(op, *terms(i), so_far)], [first]
        )
        return total

    def _operate(self, op: str, *args: Code) -> Code:
        function, build = self.function, self.function.ir
        if op in _ARITHMETIC:
            return getattr(build, _ARITHMETIC[op])(*args)
        if op in _INTRINSICS:
            return function.intrinsic(_INTRINSICS[op], *args)
        if op == "fma":
            return function.fma(*args)
        if op == "where":
            return build.select(build.fcmp_unordered("!=", args[0], self.kind(0.0)), *args[1:])
        a, b = args
        if op in ("min", "max"):
            # NaN wins from either side, as in NumPy, so that divergence stays visible.
            chosen = build.select(build.fcmp_ordered("<" if op == "min" else ">", a, b), a, b)
            return build.select(build.fcmp_unordered("uno", a, a), a, chosen)
        if op == "ne":
            holds = build.fcmp_unordered("!=", a, b)
        else:
            holds = build.fcmp_ordered(_COMPARISONS[op], a, b)
        return build.select(holds, self.kind(1.0), self.kind(0.0))
