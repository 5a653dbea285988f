"""Finds which of a finite task's outcomes each logged step was."""

from dataclasses import dataclass

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats, Ints
from offpolicy.tasks.logs.episodes import Facts
from offpolicy.tasks.logs.log_rows import LogRows
from offpolicy.tasks.mdp.model import END, Model
from offpolicy.tasks.mdp.state_names import UNKNOWN


@dataclass(frozen=True, eq=False)
class LoggedSteps(LogRows):
    """Holds the rows of a finite task's log, with its states and actions as numbers."""

    state: Ints
    action: Ints
    arrival: Ints  # The next state as written, or END if the cell is empty.
    reward: Floats | None


@dataclass(frozen=True, eq=False)
class Match:
    """Holds the outcome that is most like each logged step."""

    outcome: Ints  # The one whose reward is nearest, or UNKNOWN if the task has no such move.
    fits: Bools  # Does it have the logged reward, as far as that can be checked?
    tied: Bools  # Is another outcome as near, though it would give another update?


class Moves:
    """Looks up a task's outcomes by move: a state, an action, and a next state or END."""

    def __init__(self, model: Model) -> None:
        self.model = model
        codes = self._code(model.state, model.action, model.next_state)
        self.order = np.argsort(codes, kind="stable")
        self.codes = codes[self.order]

    def _code(self, state: Array, action: Array, after: Array | int) -> Array:
        """Returns one number for each move. They sort by state, action and next state."""
        return (state * len(self.model.actions) + action) * (len(self.model.states) + 1) + after + 1

    def is_terminal(self, states: Ints) -> Bools:
        return (states >= 0) & self.model.terminal[np.maximum(states, 0)]

    def is_start(self, states: Ints) -> Bools:
        return (states >= 0) & (self.model.start[np.maximum(states, 0)] > 0)

    def next_as_written(self, steps: LoggedSteps) -> Ints:
        """Returns each step's next state or END, before any flag is taken into account."""
        if "next_state" not in steps.columns:
            return np.roll(steps.state, -1)
        return np.where(self.is_terminal(steps.arrival), END, steps.arrival)

    def only_way_on(self, steps: LoggedSteps) -> Ints:
        """Returns the one state that each step can go on to: END for none, UNKNOWN for several."""
        lowest = self._code(steps.state, steps.action, 0)
        first, stop = np.searchsorted(self.codes, [lowest, lowest + len(self.model.states)])
        ahead = self.codes[np.minimum(first, len(self.codes) - 1)]
        only = np.where(ahead == self.codes[stop - 1], ahead - lowest, UNKNOWN)
        return np.where(first == stop, END, only)

    def facts(self, steps: LoggedSteps) -> Facts:
        """Returns what the task's model says of each step, for the reading of episodes."""
        count = len(steps.row)
        # Two facts take a search, and matter only where an episode may stop.
        may_stop = steps.is_flagged | steps.episode_changes | steps.is_last
        at_stops = steps.without(~may_stop)
        can_end, way_on = np.zeros(count, bool), np.full(count, UNKNOWN)
        can_end[may_stop] = self.match(at_stops, np.full(len(at_stops.row), END)).fits
        way_on[may_stop] = self.only_way_on(at_stops)
        return Facts(
            logs_next_state="next_state" in steps.columns,
            last_state_column="final_state",
            may_hide_resets="next_state" in steps.columns and "final_state" not in steps.columns,
            is_rewarded=np.zeros(count, bool) if steps.reward is None else steps.reward != 0,
            leaves_start=self.is_start(steps.state),
            reaches_start=self.is_start(steps.arrival),
            joins_next_row=steps.arrival == np.roll(steps.state, -1),
            next_is_empty=steps.arrival == END,
            is_possible=self.match(steps, self.next_as_written(steps)).fits,
            must_end=self.is_terminal(steps.arrival),
            can_end=can_end,
            ways_on=np.select([way_on == END, way_on == UNKNOWN], [0, 2], default=1),
        )

    def match(self, steps: LoggedSteps, after: Ints) -> Match:
        """Returns the outcomes that lead to `after`, which is a state, END or UNKNOWN."""
        model, codes = self.model, self._code(steps.state, steps.action, after)
        first = np.searchsorted(self.codes, codes)
        count = (np.searchsorted(self.codes, codes, side="right") - first) * (after != UNKNOWN)
        # Noisy rewards tell nothing apart, and need not: they are used in place of the task's.
        logged = None if model.reward_noise else steps.reward
        learned_from = [target.discount for target in model.targets]
        if steps.reward is None or logged is not None:
            learned_from += [target.reward for target in model.targets]
        names_its_end = self.is_terminal(steps.arrival)

        best, gap = np.full(len(codes), UNKNOWN), np.full(len(codes), np.inf)
        tied = np.zeros(len(codes), bool)
        for k in range(count.max(initial=0)):  # Tries the k-th outcome of each step's move.
            rows = np.flatnonzero(count > k)
            outcome = self.order[first[rows] + k]
            arrival = model.arrival[outcome]
            allowed = (arrival == steps.arrival[rows]) | (arrival == END) | ~names_its_end[rows]
            rows, outcome = rows[allowed], outcome[allowed]
            distance = np.zeros(len(rows))
            if logged is not None:
                distance = abs(model.targets[0].reward[outcome] - logged[rows])
            as_near, nearer = distance == gap[rows], distance < gap[rows]
            for values in learned_from:
                tied[rows[as_near]] |= values[outcome[as_near]] != values[best[rows[as_near]]]
            rows = rows[nearer]
            best[rows] = outcome[nearer]
            gap[rows] = distance[nearer]
            tied[rows] = False
        tolerance = 1e-6 + 1e-4 * abs(model.targets[0].reward[np.maximum(best, 0)])
        return Match(best, gap <= tolerance, tied)
