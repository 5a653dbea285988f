"""A target's updates, a stretch at a time, so that a run of any length fits in memory."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats, Ints
from offpolicy.tasks.mdp.runs import Steps
from offpolicy.tracer.graph import Graph, Node, ordered
from offpolicy.tracer.simplify import simplify


@dataclass(frozen=True)
class Stretch:
    """Consecutive updates of some runs. The first two arrays may start with earlier updates."""

    outcomes: Array  # run × update: rows of the table of outcomes.
    rewards: Floats | None  # run × update, in place of the table's.
    times: Ints  # The last evaluation before each new update, which is -1 before the first.
    evaluations: int  # How many there have been when the stretch ends.
    is_last: bool
    first_update: int = 0  # The number of the one in column 0.

    @property
    def start(self) -> int:
        """The column of the first new update."""
        return int(self.outcomes.shape[1]) - len(self.times)


def stretches_of(pieces: Iterable[Steps], active: Bools | None, rows: int) -> Iterator[Stretch]:
    """The updates of a target that is `active` at some of `rows` outcomes, or else at all."""
    evaluations = 0
    for steps in pieces:
        outcomes, rewards, evaluated = steps.outcomes, steps.rewards, steps.evaluated
        length = outcomes.shape[1]
        updates = np.arange(length) if active is None else np.flatnonzero(active.take(outcomes[0]))
        if steps.cuts is not None:
            outcomes = outcomes + rows * steps.cuts
        if active is not None:
            outcomes = outcomes.take(updates, axis=1)
            rewards = None if rewards is None else rewards.take(updates, axis=1)
        times = updates if evaluated is None else np.searchsorted(evaluated, updates, "right") - 1
        times += evaluations
        evaluations += length if evaluated is None else len(evaluated)
        yield Stretch(outcomes, rewards, times, evaluations, steps.is_last)


@lru_cache(maxsize=2000)
def reach(graph: Graph) -> float:
    """How many updates back a rule reads. It is inf if the rule computes how far."""

    def lag(update: Node) -> float:
        if update.op == "add" and update.args[1].op == "const":
            return lag(update.args[0]) - float(update.args[1].value)
        return 0 if update == Node("step", (), 0, "step") else math.inf

    rows = (node for node in ordered(simplify(graph, {}).values()) if node.op == "row")
    return max([0, *(lag(row.args[0]) for row in rows)])


def with_history(
    stretches: Iterable[Stretch], back: float, before_first: np.generic
) -> Iterator[Stretch]:
    """Each after the `back` updates before it. Update -1 has the row `before_first`.

    The arrays of one stretch are reused for the next.
    """
    outcomes, rewards, updates = _History(before_first), _History(np.float64(0)), 0
    for stretch in stretches:
        updates += len(stretch.times)
        joined = outcomes.then(stretch.outcomes, back)
        yield replace(
            stretch,
            outcomes=joined,
            rewards=None if stretch.rewards is None else rewards.then(stretch.rewards, back),
            first_update=updates - joined.shape[1],
        )


class _History:
    def __init__(self, before_first: np.generic) -> None:
        self.values: Array = np.full((1, 1), before_first)

    def then(self, new: Array, back: float) -> Array:
        if not back:
            return np.ascontiguousarray(new, self.values.dtype)
        held, (runs, count) = self.values.shape[1], new.shape
        if runs == 1 and held <= back:
            # In place, since a copy of all of a long run would double the memory.
            self.values.resize((1, held + count), refcheck=False)
        else:
            kept = self.values[:, held - int(min(held, back)) :]
            self.values = np.empty((runs, kept.shape[1] + count), kept.dtype)
            self.values[:, : kept.shape[1]] = kept
        self.values[:, self.values.shape[1] - count :] = new
        return self.values
