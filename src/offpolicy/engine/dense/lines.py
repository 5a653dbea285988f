"""Rewrites updates so that a row, a column or the diagonal of a matrix costs no pass over it.

The tracer has no index that is known only at run time. It writes M[i] as the sum of the rows once
all others are made 0, and M[i] = v as a choice between v and M at every element. Two operations of
the dense kernel's own take their place:

    line     A vector, which is one *line* of its first argument. Its value says what kind of line,
             and its second argument which one.
    patched  A matrix of the state in which only some lines change. They are its arguments.
"""

from typing import NamedTuple

import numpy as np

from offpolicy.engine.data.kernel_layout import Layout
from offpolicy.tracer.graph import ZERO, Node, apply, const, ordered
from offpolicy.tracer.simplify import rebuilt

_MOST_PATCHES = 8  # Each has a loop of its own, which takes time to compile.


class _Line(NamedTuple):
    """Says which line of a matrix a mask picks."""

    kind: str  # "row", "column" or "diagonal".
    place: Node


def by_lines(updates: dict[Node, Node], layout: Layout, width: int) -> dict[Node, Node]:
    """Returns updates with the same bits, for groups of so many lanes."""
    if layout.unroll or all(node.rank < 2 for node in updates.values()):
        return updates
    finder = _LineFinder(layout.size, has_lanes=width > 1)
    new = rebuilt(updates, finder.read)
    return {leaf: finder.patched(leaf, node) for leaf, node in new.items()}


class _LineFinder:
    """Recognises the masks that pick one line of a matrix."""

    def __init__(self, size: int, has_lanes: bool) -> None:
        self.size, self.has_lanes = size, has_lanes
        self.places = Node("array", (), 1, np.arange(size, dtype=float).tobytes())

    def read(self, node: Node, args: list[Node]) -> Node:
        """Returns the node with new arguments, as a line if it sums a mask's only line."""
        if not args:
            return node
        if node.op == "sum" and node.rank == 1:
            sums_columns = args[0].op == "transpose"
            masked = args[0].args[0] if sums_columns else args[0]
            line = self._picked_by(masked.args[0]) if masked.op == "where" else None
            crosses = line is not None and line.kind != ("column" if sums_columns else "row")
            if line and crosses and masked.args[2] == ZERO:
                # The zeros in the sum would have turned −0 into 0.
                values = apply("add", self._of(masked.args[1], line), ZERO)
                return apply("where", self._exists(line), values, ZERO)
        return node.with_args(args)

    def patched(self, leaf: Node, new: Node) -> Node:
        """Returns a variable's new value, as patches if only a few lines of a matrix change."""
        if leaf.rank < 2:
            return new
        changed: dict[Node, list[_Line]] = {leaf: []}  # The nodes that equal it off some lines.
        for node in ordered([new]):
            if node.op == "where" and node.args[2] in changed:
                condition, chosen, otherwise = node.args
                if line := self._picked_by(condition):
                    changed[node] = list(dict.fromkeys([line, *changed[otherwise]]))
                elif chosen in changed:
                    changed[node] = list(dict.fromkeys(changed[chosen] + changed[otherwise]))
        if not 0 < len(changed.get(new, [])) <= _MOST_PATCHES:
            return new
        return Node("patched", tuple(self._of(new, line) for line in changed[new]), 2)

    def _picked_by(self, mask: Node) -> _Line | None:
        """Returns the line of a matrix outside which a mask is 0, or None if it finds none."""
        if mask == apply("eq", apply("column", self.places), self.places):
            return _Line("diagonal", ZERO)
        if self.has_lanes:  # Each could pick a different row.
            return None
        kind, test = ("row", mask.args[0]) if mask.op == "column" else ("column", mask)
        if test.op == "eq" and test.args[0] == self.places and test.args[1].rank == 0:
            return _Line(kind, test.args[1])
        return None

    def _exists(self, line: _Line) -> Node:
        """Returns 1 if a line's place is one of the matrix's. It may be any number, or NaN."""
        within = apply("min", apply("max", line.place, ZERO), const(self.size - 1))
        return apply("eq", line.place, apply("trunc", within))

    def _of(self, matrix: Node, line: _Line) -> Node:
        """Returns a line of a matrix, or else its first if there is no such line."""
        place = apply("where", self._exists(line), line.place, ZERO)
        return Node("line", (matrix, place), 1, line.kind)
