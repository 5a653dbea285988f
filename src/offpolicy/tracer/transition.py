"""The transition that a rule is traced with."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from offpolicy.algorithms.blame import Untraceable
from offpolicy.algorithms.chance import DRAWS_PER_CALL
from offpolicy.algorithms.contract import OWN, PREVIOUS, Size, Transition, Value
from offpolicy.tracer.graph import Node, apply
from offpolicy.tracer.paths import current_path
from offpolicy.tracer.symbols import Symbol, as_node, boxed

_NOW = Node("step", (), 0, "step")
_FEATURES = ("x", "x_next")


def _row(update: Value) -> Node:
    """The row of the table of outcomes that an update had."""
    return apply("row", as_node(update), _NOW)


def _field(row: Node, name: str) -> Symbol:
    op, rank = ("features", 1) if name in _FEATURES else ("field", 0)
    return Symbol(Node(op, (row,), rank, name))


def _outcome(row: Node) -> dict[str, Symbol]:
    return {name: _field(row, name) for name in (*_FEATURES, *OWN)}


@dataclass(frozen=True, slots=True)
class TracedTransition(Transition):
    @staticmethod
    def now() -> "TracedTransition":
        names = (field.name for field in fields(Transition))
        return TracedTransition(*(Symbol(Node("step", (), int(n in _FEATURES), n)) for n in names))

    def _earlier(self, k: Value) -> Transition:
        if np.ndim(k):
            raise Untraceable("t.past takes one number.")
        step = self.step - np.floor(k)
        before = {name: _field(_row(step - 1), source) for name, source in PREVIOUS.items()}
        return TracedTransition(step=step, **_outcome(_row(step)), **before)

    def _redrawn(self, draw: Value) -> tuple[Transition, Value]:
        row = apply("redraw", _row(self.step), draw.node)
        return replace(self, **_outcome(row)), _field(row, "reward_noise")

    def random(self, size: Size = None) -> Value:
        def drawn(number: Any) -> Symbol:
            return Symbol(apply("random", _NOW, as_node(number)))

        path = current_path()
        first = path.draws * DRAWS_PER_CALL
        path.draws += 1
        if size is None:
            return drawn(first)
        numbers = first + np.arange(np.empty(size).size).reshape(size)
        if set(numbers.shape) == {path.size}:
            return drawn(numbers)
        return boxed([drawn(number) for number in numbers.flat]).reshape(numbers.shape)
