"""Emits whole arrays: those that a step stores on its way, and the new values of the state."""

from functools import partial

from offpolicy.engine.dense.pass_code import PassCode
from offpolicy.engine.dense.passes import Pass, plan
from offpolicy.engine.llvm.expressions import Expressions, Index, Memo, Stored
from offpolicy.engine.llvm.inverse_code import InverseCode
from offpolicy.engine.llvm.native import Code
from offpolicy.engine.llvm.product_code import multiply
from offpolicy.tracer.graph import Node


class ArrayCode:
    """Emits the loops around the elements that `code` computes. `places` has the state, by leaf."""

    def __init__(self, code: Expressions, places: dict[Node, Stored]) -> None:
        self.code, self.places = code, places
        self.known, self.size = code.known, code.size
        self.written: set[Node] = set()  # The leaves that have their new value.

    def prepare(self, updates: dict[Node, Node], others: list[Node]) -> None:
        """Computes enough for the updates and some other nodes to go element by element.

        It may already overwrite a matrix whose old value none of them needs any more.
        """
        for leaf in self.places:
            if leaf.rank == 0:
                self.known[leaf] = self.code.element(leaf, (), {})
        for step in plan([*others, *updates.values()], self.known, updates, self.code.unroll):
            if isinstance(step, Pass):
                self._make_pass(step)
            elif step.rank == 0:
                self.known[step] = self.code.element(step, (), {})
            elif step.op == "features":
                self.known[step] = self.code.compute(step, (), {})
            elif step.op == "inverse":
                self.known[step] = InverseCode(self.code).emit(step.args[0])
            elif step.op == "matmul":
                self.known[step] = multiply(self.code, *step.args)
            else:
                self.keep(step)

    def _make_pass(self, step: Pass) -> None:
        if step.sums[0].rank == 0:
            quick = {node: total for node in step.sums if (total := self.code.shortcut(node))}
            rest = [node for node in step.sums if node not in quick]
            self.known |= quick | dict(zip(rest, self.code.reduce(rest, ()), strict=True))
            return
        sums = {node: self.code.reserve(self.size) for node in step.sums}
        writes = [(self.places[leaf], node) for leaf, node in step.writes.items()]
        PassCode(self.code, sums, writes).emit()
        self.known |= sums | {node: place for place, node in writes}
        self.written.update(step.writes)

    def keep(self, node: Node) -> Code | Stored:
        """Returns a prepared node's value, in a form that later writes to the state leave alone."""
        if node.rank and (node not in self.known or node.op == "state"):
            copy = self.code.reserve_matrix(self.size ** (node.rank - 1), self.size)
            self._write([(copy, node)], ())
            self.known[node] = copy
        return self.known[node]

    def in_registers(self, vector: Node) -> list[Code]:
        """Returns a prepared vector's elements as a list, without storing them."""
        memo: Memo = {}
        return [self.code.element(vector, (i,), memo) for i in range(self.size)]

    def assign(self, updates: dict[Node, Node]) -> None:
        """Overwrites state. Matrices go first: their elements read vectors at other indices."""
        patched = [leaf for leaf, node in updates.items() if node.op == "patched"]
        whole = [leaf for leaf in updates if leaf not in self.written and leaf not in patched]
        for rank in (2, 1, 0):
            if batch := [(self.places[leaf], updates[leaf]) for leaf in whole if leaf.rank == rank]:
                self._write(batch, ())
        for leaf in patched:
            for line in updates[leaf].args:
                self.code.function.loop(0, self.size, partial(self._patch, self.places[leaf], line))

    def _patch(self, matrix: Stored, line: Node, k: Code) -> None:
        self.code.store(self.code.element(line, (k,), {}), matrix, self.code.on_line(line, k))

    def _write(self, batch: list[tuple[Stored, Node]], index: Index) -> None:
        """Stores each node in its place, by one loop over the axes that `index` leaves open."""
        code, open_axes = self.code, batch[0][1].rank - len(index)
        if open_axes == 0:
            code.store_all(batch, index, {})
        elif open_axes == 2 and not code.unroll:
            PassCode(code, {}, batch).emit()
        else:
            code.each_span(partial(self._write_at, batch, index))

    def _write_at(self, batch: list[tuple[Stored, Node]], index: Index, last: Code) -> None:
        self._write(batch, (*index, last))
