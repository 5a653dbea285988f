"""Gives a target's updates a stretch at a time, so that a run of any length fits in memory."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats, Ints
from offpolicy.tasks.mdp.runs import Steps
from offpolicy.tracer.fields import lag_of
from offpolicy.tracer.graph import Graph, ordered
from offpolicy.tracer.simplify import simplify


@dataclass(frozen=True)
class Stretch:
    """Holds consecutive updates of some runs. `with_history` puts earlier ones in front."""

    outcomes: Array  # run × update: each update's row in the table of outcomes.
    rewards: Floats | None  # run × update, if they differ from the table's.
    times: Ints  # For each new update, the number of the last evaluation before it, or else -1.
    evaluations: int  # How many the run has had when the stretch ends.
    is_last: bool
    first_update: int = 0  # The number, within the run, of the update in column 0.

    @property
    def start(self) -> int:
        """Returns the column of the first new update."""
        return int(self.outcomes.shape[1]) - len(self.times)


def stretches_of(pieces: Iterable[Steps], active: Bools | None, rows: int) -> Iterator[Stretch]:
    """Yields each piece of a run as a stretch, without the steps at which the target is inactive.

    The task has `rows` outcomes. `active` marks the target's, and is None if it has them all.
    """
    evaluations = 0
    for steps in pieces:
        outcomes, rewards, evaluated = steps.outcomes, steps.rewards, steps.evaluated
        length = outcomes.shape[1]
        updates = np.arange(length) if active is None else np.flatnonzero(active.take(outcomes[0]))
        if steps.truncations is not None:
            outcomes = outcomes + rows * steps.truncations
        if active is not None:
            outcomes = outcomes.take(updates, axis=1)
            rewards = None if rewards is None else rewards.take(updates, axis=1)
        times = updates if evaluated is None else np.searchsorted(evaluated, updates, "right") - 1
        times += evaluations
        evaluations += length if evaluated is None else len(evaluated)
        yield Stretch(outcomes, rewards, times, evaluations, steps.is_last)


@lru_cache(maxsize=2000)
def reach(graph: Graph) -> float:
    """Returns how many updates back a rule reads, which is inf if the rule computes how far."""
    nodes = ordered(simplify(graph, {}).values())
    return max([0, *(lag_of(node) for node in nodes if node.op == "row")])


def with_history(
    stretches: Iterable[Stretch], back: float, before_first: np.generic
) -> Iterator[Stretch]:
    """Yields each stretch with the `back` updates before it put in front, for `t.past` to read.

    Update -1 has the row `before_first`. The arrays of one stretch are reused for the next.
    """
    outcomes, rewards = _History(before_first, back), _History(np.float64(0), back)
    updates = 0
    for stretch in stretches:
        updates += len(stretch.times)
        joined = outcomes.extend(stretch.outcomes)
        yield replace(
            stretch,
            outcomes=joined,
            rewards=None if stretch.rewards is None else rewards.extend(stretch.rewards),
            first_update=updates - joined.shape[1],
        )


class _History:
    """Keeps the last `back` columns of a run × update array from one stretch to the next."""

    def __init__(self, before_first: np.generic, back: float) -> None:
        self.values: Array = np.full((1, 1), before_first)
        self.back = back

    def extend(self, new: Array) -> Array:
        """Returns the columns that are kept, followed by the new ones."""
        back = self.back
        if not back:
            return np.ascontiguousarray(new, self.values.dtype)
        runs, count = new.shape
        held = self.values.shape[1]
        if runs == 1 and held <= back:
            # In place, since a copy of all of a long run would double the memory.
            self.values.resize((1, held + count), refcheck=False)
        else:
            kept = self.values[:, held - int(min(held, back)) :]
            self.values = np.empty((runs, kept.shape[1] + count), kept.dtype)
            self.values[:, : kept.shape[1]] = kept
        self.values[:, self.values.shape[1] - count :] = new
        return self.values
