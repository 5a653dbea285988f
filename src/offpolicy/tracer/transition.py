"""The transition that a rule is traced with."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from offpolicy.algorithms.chance import DRAWS_PER_CALL
from offpolicy.algorithms.contract import OWN, PREVIOUS, Size, Transition, Value
from offpolicy.algorithms.counts import Count
from offpolicy.common.blame import Untraceable
from offpolicy.tracer.calls import Traced, as_operand, tensor_of
from offpolicy.tracer.graph import ZERO, Node, apply
from offpolicy.tracer.paths import bounds, current_path
from offpolicy.tracer.stops import gives_up_if
from offpolicy.tracer.symbols import Symbol, content_of, symbol_of
from offpolicy.tracer.tensors import constant

_NOW = Node("step", (), 0, "step")
_FEATURES = ("x", "x_next")


def _node(scalar: Value) -> Node:
    return tensor_of(as_operand(content_of(scalar))).nodes[0]


def _row(update: Value) -> Node:
    """The row of the table of outcomes that an update had."""
    return apply("row", _node(update), _NOW)


def _field(row: Node, name: str) -> Symbol:
    op, rank = ("features", 1) if name in _FEATURES else ("field", 0)
    return symbol_of(Traced.of(Node(op, (row,), rank, name)))


def _outcome(row: Node) -> dict[str, Any]:
    return {name: _field(row, name) for name in (*_FEATURES, *OWN)}


@dataclass(frozen=True, slots=True)
class TracedTransition(Transition):
    @staticmethod
    def now() -> "TracedTransition":
        leaves = (Node("step", (), int(f.name in _FEATURES), f.name) for f in fields(Transition))
        traced = (Traced.of(leaf, Count if leaf == _NOW else np.float64) for leaf in leaves)
        return TracedTransition(*map(symbol_of, traced))

    def _earlier(self, k: Value) -> Transition:
        if np.ndim(k):
            raise Untraceable("t.past takes one number.")
        step = symbol_of(Traced.of(_node(self.step - np.floor(1.0 * k)), Count))
        before = {name: _field(_row(step - 1), source) for name, source in PREVIOUS.items()}  # type: ignore[operator]
        earlier = TracedTransition(step=step, **_outcome(_row(step)), **before)
        lag = bounds(_node(k))
        if lag.low < 0:
            gives_up_if(apply("lt", _node(k), ZERO), "t.past is given a negative number.")
        if lag.low < 1:  # It may be this very transition, with the same arrays.
            for features in (self.x, self.x_next, earlier.x, earlier.x_next):
                if features.is_written:
                    raise Untraceable("t.past cannot be compiled after a write to the features.")
                features.freeze()
        return earlier

    def _redrawn(self, draw: Value) -> tuple[Transition, Value]:
        row = apply("redraw", _row(self.step), _node(draw))
        return replace(self, **_outcome(row)), _field(row, "reward_noise")

    def random(self, size: Size = None) -> Value:
        path = current_path()
        first = path.draws * DRAWS_PER_CALL
        path.draws += 1
        shape = () if size is None else np.empty(size, []).shape
        numbers = constant(np.reshape(first + np.arange(np.prod(shape)), shape))
        draws = numbers.map(lambda number: apply("random", _NOW, number))
        return symbol_of(Traced(draws, frozenset([np.float64]), is_array=size is not None))
