"""Finds the task's outcome that each logged step was."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats, Ints
from offpolicy.tasks.mdp.model import END, Model
from offpolicy.tasks.mdp.state_names import UNKNOWN


@dataclass(frozen=True, eq=False)
class Steps:
    """A log's rows in time order, one run after another."""

    row: Ints  # In the file.
    run: Ints
    state: Ints
    action: Ints
    arrival: Ints  # The next state as written; END if the cell is empty.
    reward: Floats | None

    def take(self, chosen: Array) -> "Steps":
        columns = (getattr(self, field.name) for field in fields(self))
        return Steps(*(None if column is None else column[chosen] for column in columns))  # type: ignore[arg-type]

    @cached_property
    def last(self) -> Bools:
        """Of its run."""
        return np.diff(self.run, append=-1) != 0


class Contradiction(Exception):
    """A row of the file, what is wrong with it, and the cure. {column} stands for its cell."""


def refuse(
    steps: Steps, wrong: Array, problem: str, cure: str = "Check the log, and the task."
) -> None:
    if wrong.any():
        raise Contradiction(steps.row[wrong].min(), problem, cure)


@dataclass(frozen=True, eq=False)
class Match:
    outcome: Ints  # The nearest in reward, or UNKNOWN if the task has no such move.
    fits: Bools  # It has the logged reward, if that can be checked.
    tied: Bools  # Another outcome is as near, and would teach something else.


class Moves:
    """The task's outcomes, grouped by move: a state, an action, and a next state or END."""

    def __init__(self, model: Model) -> None:
        self.model = model
        codes = self.code(model.state, model.action, model.next_state)
        self.order = np.argsort(codes, kind="stable")
        self.codes = codes[self.order]

    def code(self, state: Array, action: Array, after: Array | int) -> Array:
        return (state * len(self.model.actions) + action) * (len(self.model.states) + 1) + after + 1

    def is_terminal(self, states: Ints) -> Bools:
        return (states >= 0) & self.model.terminal[np.maximum(states, 0)]

    def is_start(self, states: Ints) -> Bools:
        return (states >= 0) & (self.model.start[np.maximum(states, 0)] > 0)

    def only_way_on(self, steps: Steps) -> Ints:
        """Where a step leads if the episode goes on: END if it cannot, UNKNOWN if it may vary."""
        lowest = self.code(steps.state, steps.action, 0)
        first, stop = np.searchsorted(self.codes, [lowest, lowest + len(self.model.states)])
        ahead = self.codes[np.minimum(first, len(self.codes) - 1)]
        only = np.where(ahead == self.codes[stop - 1], ahead - lowest, UNKNOWN)
        return np.where(first == stop, END, only)

    def match(self, steps: Steps, after: Ints) -> Match:
        """`after` is each step's next state, or END, or UNKNOWN for no match."""
        model, codes = self.model, self.code(steps.state, steps.action, after)
        first = np.searchsorted(self.codes, codes)
        count = (np.searchsorted(self.codes, codes, side="right") - first) * (after != UNKNOWN)
        # Noisy rewards tell nothing apart, and need not: they are used in place of the task's.
        logged = None if model.reward_noise else steps.reward
        taught = [target.discount for target in model.targets]
        if steps.reward is None or logged is not None:
            taught += [target.reward for target in model.targets]
        names_its_end = self.is_terminal(steps.arrival)

        best, gap = np.full(len(codes), UNKNOWN), np.full(len(codes), np.inf)
        tied = np.zeros(len(codes), bool)
        for k in range(count.max(initial=0)):
            rows = np.flatnonzero(count > k)
            outcome = self.order[first[rows] + k]
            ends_here = (model.arrival[outcome] == steps.arrival[rows]) | (
                model.arrival[outcome] == END
            )
            allowed = ends_here | ~names_its_end[rows]
            rows, outcome = rows[allowed], outcome[allowed]
            distance = np.zeros(len(rows))
            if logged is not None:
                distance = abs(model.targets[0].reward[outcome] - logged[rows])
            level, nearer = distance == gap[rows], distance < gap[rows]
            for values in taught:
                tied[rows[level]] |= values[outcome[level]] != values[best[rows[level]]]
            rows = rows[nearer]
            best[rows], gap[rows], tied[rows] = outcome[nearer], distance[nearer], False
        tolerance = 1e-6 + 1e-4 * abs(model.targets[0].reward[np.maximum(best, 0)])
        return Match(best, gap <= tolerance, tied)
