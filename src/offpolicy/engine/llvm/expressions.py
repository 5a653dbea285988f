"""Emits the code of a step's expressions, once for all lanes or for one group of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from llvmlite import ir

from offpolicy.engine.llvm.inverse_code import invert
from offpolicy.engine.llvm.native import FLOAT, INT, Code, Function, like
from offpolicy.tracer.graph import BITWISE, LIBRARY_CALLS, LOOKUPS, REDUCTIONS, Node, ordered

Index = tuple[int | Code, ...]
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_INTRINSICS = {"abs": "fabs"} | {
    name: name for name in ("sqrt", "exp", "log", "pow", "floor", "ceil", "trunc", "rint")
}
_BITWISE = dict(zip(BITWISE, (ir.IRBuilder.and_, ir.IRBuilder.or_, ir.IRBuilder.xor), strict=True))
_LONGEST_CHAIN = 120  # Of operations on one element, which are emitted by recursion.
_ARITHMETIC = {"add": "fadd", "mul": "fmul", "div": "fdiv", "neg": "fneg"}


@dataclass(frozen=True)
class Stored:
    """Points at a value in memory, whose elements of type `kind` start at `offset`."""

    pointer: Code
    offset: int
    kind: ir.Type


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
        self.loop = partial(function.loop, unroll=unroll)

    def prepare(self, outputs: list[Node]) -> None:
        """Computes scalars and reductions, so that the rest can go element by element."""
        needed = set(outputs)
        nodes = ordered(outputs)
        for node in reversed(nodes):
            if node in needed and node not in self.known:
                needed.update(node.args)
        nodes = [node for node in nodes if node in needed]
        # An update in place must not read a transpose of what it is writing.
        by_element = {*outputs, *(a for n in nodes if n.op not in REDUCTIONS for a in n.args)}
        chain: dict[Node, int] = {}
        for node in nodes:
            length = 1 + max((chain.get(arg, 0) for arg in node.args), default=0)
            if node.rank == 0:
                self.known[node] = self.element(node, (), {})
            elif node in self.known:
                continue
            elif node.op == "features":
                self.known[node] = self._compute(node, (), {})
            elif node.op == "inverse":
                self.known[node] = self._inverse(node.args[0])
            elif (
                node.op in (*REDUCTIONS, "matmul", "element")
                or (node.op == "transpose" and node in by_element)
                or length > _LONGEST_CHAIN
            ):
                self.keep(node)
            else:
                chain[node] = length

    def _inverse(self, matrix: Node) -> Stored:
        """Returns a matrix's inverse, in scratch memory."""
        f, size = self.function, self.size
        work, result = self.reserve(2 * size * size), self.reserve(size * size)

        def each_element(visit: Callable[[Code, Code], None]) -> None:
            f.loop(0, size, lambda i: f.loop(0, size, partial(visit, i)))

        def right_half(i: Code, j: Code) -> Code:
            return f.index(i, 2 * size, f.index(1, size, j))

        def fill(i: Code, j: Code) -> None:
            f.store(self.element(matrix, (i, j), {}), work.pointer, f.index(i, 2 * size, j))
            identity = f.ir.select(f.ir.icmp_signed("==", i, j), self.kind(1.0), self.kind(0.0))
            f.store(identity, work.pointer, right_half(i, j))

        def copy(i: Code, j: Code) -> None:
            value = f.load(work.pointer, right_half(i, j), self.kind)
            f.store(value, result.pointer, f.index(i, size, j))

        each_element(fill)
        invert(f, work.pointer, size, self.kind)
        each_element(copy)
        return result

    def keep(self, node: Node) -> Code | Stored:
        """Returns a prepared node's value, in a form that later writes to the state leave alone."""
        if node.rank and (node not in self.known or node.op == "state"):
            copy = self.reserve(self.size**node.rank)
            self._write([(copy, node)], ())
            self.known[node] = copy
        return self.known[node]

    def in_registers(self, vector: Node) -> list[Code]:
        """Returns a prepared vector's elements as a list, without storing them."""
        memo: dict[object, Code] = {}
        return [self.element(vector, (i,), memo) for i in range(self.size)]

    def assign(self, updates: list[tuple[Stored, Node]]) -> None:
        """Overwrites state. Matrices go first: their elements read vectors at other indices."""
        for rank in (2, 1, 0):
            if batch := [(place, node) for place, node in updates if node.rank == rank]:
                self._write(batch, ())

    def _write(self, batch: list[tuple[Stored, Node]], index: Index) -> None:
        """Stores each node in its place, by one loop over the axes that `index` leaves open."""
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
        """Returns one element of a node, broadcast as in NumPy. `memo` holds those computed."""
        index = index[len(index) - node.rank :]
        key = node, *(i if isinstance(i, int) else i.name for i in index)
        if key not in memo:
            memo[key] = self.function.splat(self._compute(node, index, memo), self.kind)
        return memo[key]

    def _compute(self, node: Node, index: Index, memo: dict[object, Code]) -> Code:
        """Returns one element of a node, from memory or from its arguments' elements."""
        if node in self.known:
            place = self.known[node]
            if isinstance(place, Stored):
                return self.function.load(place.pointer, self._position(place, index), place.kind)
            return place[index[0]] if isinstance(place, list) else place
        if node.op == "const":
            return FLOAT(node.value)
        if node.op == "column":
            return self.element(node.args[0], index[:1], memo)
        if node.op == "transpose":
            return self.element(node.args[0], index[::-1], memo)
        if node.op == "element":
            return self.element(node.args[0], (int(node.value), *index), memo)
        if node.op in (*REDUCTIONS, "matmul"):
            return self.shortcut(node) or self._reduce(node, index)
        args = [self.element(arg, index, memo) for arg in node.args]
        if node.op in LOOKUPS:
            assert self.look_up is not None
            return self.look_up(node, args)
        return self._operate(node.op, *args)

    def _reduce(self, node: Node, index: Index) -> Code:
        """Returns one element of a dot product, a matrix product, a sum or a maximum."""

        def terms(i: int | Code) -> list[Code]:
            memo: dict[object, Code] = {}
            at = [(index[0], i), (i, index[1])] if node.op == "matmul" else [(*index, i)] * 2
            return [self.element(arg, k, memo) for arg, k in zip(node.args, at, strict=False)]

        op = {"dot": "fma", "matmul": "fma", "sum": "add", "amax": "max"}[node.op]
        first = self._operate("mul", *terms(0)) if op == "fma" else terms(0)[0]
        (total,) = self.loop(
            1, self.size, lambda i, so_far: [self._operate(op, *terms(i), so_far)], [first]
        )
        return total

    def _operate(self, op: str, *args: Code) -> Code:
        """Returns the result of an operation that works element by element."""
        function, build = self.function, self.function.ir
        if op in _ARITHMETIC:
            return getattr(build, _ARITHMETIC[op])(*args)
        if op in _INTRINSICS:
            return function.intrinsic(_INTRINSICS[op], *args)
        if op in LIBRARY_CALLS:
            return function.library_call(op, *args)
        if op == "fma":
            return function.fma(*args)
        if op == "where":
            return build.select(build.fcmp_unordered("!=", args[0], self.kind(0.0)), *args[1:])
        a, b = args
        if op in BITWISE:
            integers = (build.fptosi(arg, like(self.kind, INT)) for arg in args)
            return build.sitofp(_BITWISE[op](build, *integers), self.kind)
        if op in ("min", "max"):
            # NaN wins from either side, as in NumPy, so that divergence stays visible.
            chosen = build.select(build.fcmp_ordered("<" if op == "min" else ">", a, b), a, b)
            return build.select(build.fcmp_unordered("uno", a, a), a, chosen)
        if op == "ne":
            holds = build.fcmp_unordered("!=", a, b)
        else:
            holds = build.fcmp_ordered(_COMPARISONS[op], a, b)
        return build.select(holds, self.kind(1.0), self.kind(0.0))
