"""Emits the elements of a step's expressions, once for all lanes or for one group of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

from llvmlite import ir

from offpolicy.engine.llvm.native import FLOAT, INT, LINE, Code, Function, like, register_width
from offpolicy.tracer.graph import BITWISE, LIBRARY_CALLS, LOOKUPS, REDUCTIONS, Node

_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_INTRINSICS = {"abs": "fabs"} | {
    name: name for name in ("sqrt", "exp", "log", "pow", "floor", "ceil", "trunc", "rint")
}
_BITWISE = dict(zip(BITWISE, (ir.IRBuilder.and_, ir.IRBuilder.or_, ir.IRBuilder.xor), strict=True))
_ARITHMETIC = {"add": "fadd", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_LEAST_PADDED = 64
# The operation that takes in each term of a reduction.
_TAKES_IN = {"dot": "fma", "sum": "add", "amax": "max"}


@dataclass(frozen=True)
class Stored:
    """Points at a value in memory, whose elements of type `kind` start at `offset`."""

    pointer: Code
    offset: int
    kind: ir.Type
    row_length: int = 0  # From one row of a matrix to the next, if not the number of features.


@dataclass(frozen=True)
class Span:
    """Stands for consecutive places on an axis, whose elements go side by side in one vector."""

    start: int | Code
    count: int


Index = tuple[int | Code | Span, ...]
Memo = dict[object, Code]


def span(start: int | Code, count: int) -> int | Code | Span:
    """Returns the index of `count` consecutive places."""
    return start if count == 1 else Span(start, count)


def row_length(size: int) -> int:
    """Returns how far apart the rows of a matrix are kept.

    Wide rows get an odd number of cache lines. Rows that are a power of two apart would compete for
    the same few places in each cache.
    """
    return size if size < _LEAST_PADDED else LINE * (math.ceil(size / LINE) | 1)


def _key(i: int | Code | Span) -> object:
    """Returns what tells one index from another, and is quick to hash."""
    if isinstance(i, Span):
        return _key(i.start), i.count
    return i if isinstance(i, int) else i.name


class Expressions:
    """Computes nodes in values of type `kind`: one float, or a vector of lanes.

    `known` holds the nodes that need no computing: scalars as code, arrays as `Stored` or lists.
    `reserve` gives memory for a number of elements. `shortcut` may compute a dot product itself.
    `look_up` reads the run, given a node and its arguments.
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
        look_up: Callable[[Node, list[Code]], Code | Stored] | None = None,
    ) -> None:
        self.function = function
        self.kind = kind
        self.size = size
        self.known = dict(known)
        self.reserve = reserve
        self.shortcut = shortcut
        self.look_up = look_up
        self.unroll = unroll
        # Without lanes to fill them, the CPU's vectors take neighbouring elements of an array.
        self.has_spans = kind == FLOAT

    def reserve_matrix(self, rows: int, columns: int) -> Stored:
        """Returns scratch memory for a matrix of any shape."""
        length = row_length(columns)
        return replace(self.reserve(rows * length), row_length=length)

    def kind_at(self, index: Index) -> ir.Type:
        """Returns the type of the element at an index."""
        spans = [i for i in index if isinstance(i, Span)]
        return ir.VectorType(FLOAT, spans[0].count) if spans else self.kind

    def each_span(self, visit: Callable[[int | Code | Span], None]) -> None:
        """Emits a loop over one axis, which takes as many places at a time as it can."""
        if self.has_spans and not self.unroll:
            count = 2 * register_width()
            self.function.in_blocks(self.size, count, lambda *places: visit(span(*places)))
        else:
            self.function.loop(0, self.size, visit, unroll=self.unroll)

    def load(self, place: Stored, index: Index) -> Code:
        """Returns an array's element, or those of a span."""
        f = self.function
        if len(index) == 2 and isinstance(rows := index[0], Span):
            # Two spans go together, down the diagonal.
            down = [f.index(rows.start, 1, k) for k in range(rows.count)]
            across = down if isinstance(index[1], Span) else [index[1]] * rows.count
            return f.joined([self.load(place, each) for each in zip(down, across, strict=True)])
        is_span = bool(index) and isinstance(index[-1], Span)
        return f.load(self.address(place, index), 0, self.kind_at(index) if is_span else place.kind)

    def store(self, value: Code, place: Stored, index: Index) -> None:
        """Writes an array's element, or a span of one row."""
        self.function.store(value, self.address(place, index), 0)

    def store_all(self, writes: list[tuple[Stored, Node]], index: Index, memo: Memo) -> None:
        """Writes one element of each node to its place, after all of them have been computed."""
        values = [self.element(node, index, memo) for _, node in writes]
        for (place, _), value in zip(writes, values, strict=True):
            self.store(value, place, index)

    def address(self, place: Stored, index: Index) -> Code:
        """Returns the address of an array's element, or of the first in a span."""
        f, length = self.function, place.row_length or self.size
        flat: int | Code = 0
        for i in index:
            flat = f.index(flat, length, i.start if isinstance(i, Span) else i)
        return f.at(place.pointer, f.index(place.offset, 1, flat), place.kind)

    def element(self, node: Node, index: Index, memo: Memo) -> Code:
        """Returns one element of a node, broadcast as in NumPy. `memo` holds those computed."""
        index = index[len(index) - node.rank :]
        key = node, *map(_key, index)
        if key not in memo:
            memo[key] = self.function.splat(self.compute(node, index, memo), self.kind_at(index))
        return memo[key]

    def compute(self, node: Node, index: Index, memo: Memo) -> Code:
        """Returns one element of a node, from memory or from its arguments' elements."""
        if node in self.known:
            place = self.known[node]
            if isinstance(place, Stored):
                return self.load(place, index)
            return place[cast(int, index[0])] if isinstance(place, list) else place
        if node.op == "const":
            return FLOAT(node.value)
        if node.op == "column":
            return self.element(node.args[0], index[:1], memo)
        if node.op == "transpose":
            return self.element(node.args[0], index[::-1], memo)
        if node.op == "line":
            return self.element(node.args[0], self.on_line(node, *index), memo)
        if node.op == "element":
            return self.element(node.args[0], (int(node.value), *index), memo)
        if node.op == "entry":
            return self._entry(node, index, memo)
        if node.op in REDUCTIONS:
            return self.shortcut(node) or self.reduce([node], index)[0]
        f, kind = self.function, self.kind_at(index)
        args = [f.splat(self.element(arg, index, memo), kind) for arg in node.args]
        if node.op not in LOOKUPS:
            return self._operate(node.op, *args)
        assert self.look_up is not None
        if kind == self.kind:
            return self.look_up(node, args)
        # A span of random numbers is drawn one at a time.
        by_place = zip(*map(f.lanes, args), strict=True)
        return f.joined([self.look_up(node, list(scalars)) for scalars in by_place])

    def _entry(self, node: Node, index: Index, memo: Memo) -> Code:
        """Returns one element of a read of a constant table, which never leaves the table."""
        f, build, numbers = self.function, self.function.ir, node.value.numbers
        if (key := (node, "starts")) not in memo:
            # An index may be anything in a branch that is not taken, or once it has failed.
            start, last = self.element(node.args[0], (), memo), len(numbers) - self.size**node.rank
            is_inside = build.and_(
                build.fcmp_ordered(">=", start, self.kind(0.0)),
                build.fcmp_ordered("<=", start, self.kind(float(last))),
            )
            start = build.select(is_inside, start, self.kind(0.0))
            table = f.constant_array(repr(node.value), numbers)
            memo[key] = [f.at(table, k) for k in f.lanes(build.fptosi(start, like(self.kind, INT)))]
        return f.joined([self.load(Stored(start, 0, FLOAT), index) for start in memo[key]])

    def on_line(self, line: Node, k: int | Code | Span) -> Index:
        """Returns where in its matrix a line's k-th element is. `dense/lines.py` defines lines."""
        if line.value == "diagonal":
            return k, k
        place = self.function.ir.fptosi(self.element(line.args[1], (), {}), INT)
        return (place, k) if line.value == "row" else (k, place)

    def reduce(self, nodes: list[Node], index: Index) -> list[Code]:
        """Returns one element of each dot product, sum or maximum, by one loop."""

        def add(k: int | Code, *totals: Code) -> list[Code]:
            memo: Memo = {}
            pairs = zip(nodes, totals, strict=True)
            return [self.add_term(n, self.factors(n, index, k, memo), total) for n, total in pairs]

        def first_term(node: Node) -> Code:
            factors = self.factors(node, index, 0, {})
            return self._operate("mul", *factors) if len(factors) == 2 else factors[0]

        return self.function.loop(1, self.size, add, list(map(first_term, nodes)), self.unroll)

    def factors(self, node: Node, index: Index, k: int | Code, memo: Memo) -> list[Code]:
        """Returns the one or two factors of term k, in one element of a reduction."""
        return [self.element(arg, (*index, k), memo) for arg in node.args]

    def add_term(self, node: Node, factors: Sequence[Code], total: Code) -> Code:
        """Returns a reduction's total after one more term."""
        factors = [self.function.splat(factor, total.type) for factor in factors]
        return self._operate(_TAKES_IN[node.op], *factors, total)

    def empty_sum(self, node: Node, kind: ir.Type) -> Code:
        """Returns the total of no terms, which leaves all the bits of the first one as they are."""
        return kind(float("-inf") if node.op == "amax" else -0.0)

    def _operate(self, op: str, *args: Code) -> Code:
        """Returns the result of an operation that works element by element."""
        function, build, kind = self.function, self.function.ir, args[0].type
        if op in _ARITHMETIC:
            return getattr(build, _ARITHMETIC[op])(*args)
        if op in _INTRINSICS:
            return function.intrinsic(_INTRINSICS[op], *args)
        if op in LIBRARY_CALLS:
            return function.library_call(op, *args)
        if op == "fma":
            return function.fma(*args)
        if op == "where":
            return build.select(build.fcmp_unordered("!=", args[0], kind(0.0)), *args[1:])
        a, b = args
        if op in BITWISE:
            integers = (build.fptosi(arg, like(kind, INT)) for arg in args)
            return build.sitofp(_BITWISE[op](build, *integers), kind)
        if op in ("min", "max"):
            # NaN wins from either side, as in NumPy, so that divergence stays visible.
            chosen = build.select(build.fcmp_ordered("<" if op == "min" else ">", a, b), a, b)
            return build.select(build.fcmp_unordered("uno", a, a), a, chosen)
        if op == "ne":
            holds = build.fcmp_unordered("!=", a, b)
        else:
            holds = build.fcmp_ordered(_COMPARISONS[op], a, b)
        return build.select(holds, kind(1.0), kind(0.0))
