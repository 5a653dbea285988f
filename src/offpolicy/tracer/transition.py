"""Makes the transition of symbols that a rule is traced with."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from offpolicy.algorithms.contract import Size, Transition, Value
from offpolicy.algorithms.counts import Count
from offpolicy.algorithms.random_numbers import DRAWS_PER_CALL
from offpolicy.common.blame import Untraceable
from offpolicy.tracer.calls import as_operand
from offpolicy.tracer.fields import COUNTS, CURRENT, FEATURES, NOW, PREVIOUS
from offpolicy.tracer.graph import ZERO, Node, apply
from offpolicy.tracer.paths import bounds, current_path
from offpolicy.tracer.stops import gives_up_if
from offpolicy.tracer.symbols import Symbol, content_of, symbol_of
from offpolicy.tracer.tensors import constant
from offpolicy.tracer.traced import Traced, tensor_of


def _node(scalar: Value) -> Node:
    return tensor_of(as_operand(content_of(scalar))).nodes[0]


def _row(update: Value) -> Node:
    """Returns the node for an update's row in the table of outcomes."""
    return apply("row", _node(update), NOW)


def _symbol(field: Node) -> Symbol:
    """Returns the symbol for a node that reads a field or features, with the type that it has."""
    return symbol_of(Traced.of(field, Count if field.value in COUNTS else np.float64))


def _field(row: Node, name: str) -> Symbol:
    """Returns the symbol for one field or feature vector of a row."""
    op, rank = ("features", 1) if name in FEATURES else ("field", 0)
    return _symbol(Node(op, (row,), rank, name))


def _outcome(row: Node) -> dict[str, Any]:
    """Returns a symbol for each attribute of `t` that comes from this row."""
    return {name: _field(row, name) for name in (*FEATURES, *CURRENT)}


@dataclass(frozen=True, slots=True)
class TracedTransition(Transition):
    """Holds a symbol for each field, and turns `past`, `again` and `random` into nodes."""

    @staticmethod
    def now() -> "TracedTransition":
        """Returns the transition of the update that is being made."""
        symbols = {"step": symbol_of(Traced.of(NOW, Count))}
        for name in (*FEATURES, *CURRENT, *PREVIOUS):
            symbols[name] = _symbol(Node("step", (), int(name in FEATURES), name))
        return TracedTransition(**symbols)

    def _earlier(self, k: Value) -> Transition:
        """Returns `t.past(k)`, for a k that may be a symbol."""
        if np.ndim(k):
            raise Untraceable("t.past takes one number.")
        step = symbol_of(Traced.of(_node(self.step - np.floor(1.0 * k)), Count))
        previous = {name: _field(_row(step - 1), source) for name, source in PREVIOUS.items()}  # type: ignore[operator]
        earlier = TracedTransition(step=step, **_outcome(_row(step)), **previous)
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
        """Returns a symbol for uniform draws, numbered by the calls so far on this path."""
        path = current_path()
        first = path.draws * DRAWS_PER_CALL
        path.draws += 1
        shape = () if size is None else np.empty(size, []).shape
        numbers = constant(np.reshape(first + np.arange(np.prod(shape)), shape))
        draws = numbers.map(lambda number: apply("random", NOW, number))
        return symbol_of(Traced(draws, frozenset([np.float64]), is_array=size is not None))
