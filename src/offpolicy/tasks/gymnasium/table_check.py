"""Plays an environment that has a table `P`, to see that step() and reset() do as it says."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from offpolicy.common.arrays import Bools, Floats, Ints
from offpolicy.common.errors import InputError
from offpolicy.tasks.gymnasium.randomness import with_global_seed
from offpolicy.tasks.gymnasium.simulator import is_gymnasiums, layers, lift_time_limits
from offpolicy.tasks.mdp.model import END, reachable
from offpolicy.tasks.mdp.plausibility import least_plausible

_RESETS = 2000
_FEWEST_STEPS, _MOST_STEPS, _STEPS_FOR_A_PAIR = 30_000, 300_000, 10
_STEPS_AVOIDING_ENDINGS = 5000
_PLANS = 150  # How often the way to the untried actions is worked out anew.
_MOST_PLANNED_ROWS = 2_000_000  # In all the sweeps of one plan.
_DEVIATIONS = 10  # Noise never takes a reward, or a mean of rewards, this far.
_CURE = "Make the two agree. Without its `P`, the environment would be rolled out as a stream."


@dataclass(frozen=True)
class ListedOutcomes:
    """Holds the outcomes that `P` lists, a row for each. States and actions count from 0."""

    states: range  # As the environment numbers them.
    actions: range
    pair: Ints  # State × number of actions + action.
    arrival: Ints  # END where the episode ends.
    probability: Floats
    reward: Floats

    def called(self, pair: int) -> str:
        """Names a state and an action for a message."""
        state, action = divmod(pair, len(self.actions))
        return f"action {self.actions[action]} in state {self.states[state]}"


def plays_its_table(env: Any) -> bool:
    """Tells whether an environment runs only Gymnasium's code, which is known to follow `P`."""
    core = env.unwrapped
    return not hasattr(core, "step") or (_has_plain_wrappers(env) and _steps_as_shipped(core))


def _has_plain_wrappers(env: Any) -> bool:
    """Tells whether all of an environment's wrappers are Gymnasium's, unchanged."""
    return all(is_gymnasiums(layer) and _steps_as_shipped(layer) for layer in layers(env)[:-1])


def _steps_as_shipped(layer: Any) -> bool:
    """Tells whether a layer's step() and reset() are Gymnasium's, not overridden or patched."""
    methods = [getattr(layer, name, None) for name in ("step", "reset")]
    homes = [getattr(method, "__globals__", {}).get("__name__", "") for method in methods]
    return all(home.startswith("gymnasium.") for home in homes)


def check_table(env: Any, table: ListedOutcomes, start: Floats | None, noise: float) -> int:
    """Refuses an environment that departs from its table. Returns how many pairs it never tried.

    `start` is None if reset() does not matter, and `noise` is the deviation of the rewards.
    """
    if _has_plain_wrappers(env):
        env = env.unwrapped  # They only check, record or limit the time.
    lift_time_limits(env)
    vars(env.unwrapped)["render_mode"] = None
    tester = _TableTester(env, table, noise)
    with with_global_seed():
        starts = np.bincount([tester.reset() for _ in range(_RESETS)], None, len(table.states))
        if start is not None:
            _check_starts(table, starts, start)
        tester.explore()
        tester.avoid_endings()
    tester.check_frequencies()
    return tester.untried(starts > 0)


def _check_starts(table: ListedOutcomes, starts: Ints, start: Floats) -> None:
    """Refuses counts of first states, `starts`, that the probabilities `start` rule out."""
    impossible = np.flatnonzero((starts > 0) & (start == 0))
    odd = impossible[0] if len(impossible) else least_plausible(0 * starts, starts, start)
    if odd is not None:
        raise InputError(
            f"reset() starts in state {table.states[odd]} {starts[odd]:,} times in {_RESETS:,}, "
            f"but `initial_state_distrib` gives it {start[odd]:.3g}. Make the two agree, or give "
            "the task a `start`."
        )


class _TableTester:
    """Counts the outcomes that an environment gives, and refuses one that the table lacks."""

    def __init__(self, env: Any, table: ListedOutcomes, noise: float) -> None:
        self.env, self.table, self.noise = env, table, noise
        self.seed = self.state = 0
        self.shape = len(table.states), len(table.actions)
        self.sweeps = min(self.shape[0], 1 + _MOST_PLANNED_ROWS // len(table.pair))
        self.is_listed = np.bincount(table.pair, None, math.prod(self.shape)) > 0
        self.tries = np.where(self.is_listed, 0, np.inf)  # By pair.
        self.counts = np.zeros(len(table.pair))  # By row, how often that outcome came.
        self.excess = np.zeros(len(table.pair))  # The sum of the rewards above the table's.
        # By pair and arrival, the rows with different rewards. Rows that repeat are the first.
        self.rows: dict[tuple[int, int], dict[float, int]] = defaultdict(dict)
        self.probabilities = np.zeros(len(table.pair))
        listed = zip(table.pair.tolist(), table.arrival.tolist(), table.reward, strict=True)
        for row, (pair, arrival, reward) in enumerate(listed):
            first = self.rows[pair, arrival].setdefault(float(reward), row)
            self.probabilities[first] += table.probability[row]

    def _state(self, observation: Any) -> int:
        if np.size(observation) != 1 or np.ravel(observation)[0] not in self.table.states:
            raise InputError(f"the observation {observation} is no state of `P`. {_CURE}")
        return int(np.ravel(observation)[0]) - self.table.states.start

    def reset(self) -> int:
        """Starts an episode with the next seed, and returns its first state."""
        self.seed += 1
        if (started := self.env.reset(seed=self.seed)) is None:
            raise NotImplementedError  # Gymnasium's base class only seeds.
        self.state = self._state(started[0])
        return self.state

    def explore(self) -> None:
        """Heads for the untried actions, so that those far from the start are reached too."""
        steps = np.clip(_STEPS_FOR_A_PAIR * self.is_listed.sum(), _FEWEST_STEPS, _MOST_STEPS)
        tries = self.tries.reshape(self.shape)
        for _ in range(_PLANS):
            worth = self._worth(self.tries == 0)
            if worth.any() and not worth[self.state].any():
                self.reset()
            for _ in range(steps // _PLANS):
                state, action = self.state, int(tries[self.state].argmin())
                if tries[state, action] == np.inf:  # The table has no way on from here.
                    self.reset()
                    continue
                # Where the plan's goal is done, or there is none, all actions take turns.
                if 0 < worth[state].max() < 1:
                    action = int(worth[state].argmax())
                self._step(state * self.shape[1] + action)

    def avoid_endings(self) -> None:
        """Keeps episodes going for as long as it can, to find an end that comes with time."""
        survival = self.is_listed.astype(float)
        for _ in range(self.sweeps):
            survival = self._worth_after(survival)
        safest = survival.reshape(self.shape).argmax(axis=1)
        self.reset()
        for _ in range(_STEPS_AVOIDING_ENDINGS):
            if self.is_listed[pair := self.state * self.shape[1] + int(safest[self.state])]:
                self._step(pair)
            else:
                self.reset()

    def _worth(self, is_wanted: Bools) -> Floats:
        """Returns, by state and action, the discounted probability of reaching a wanted action."""
        worth = is_wanted.astype(float)
        for _ in range(self.sweeps):
            before, worth = worth, np.maximum(is_wanted, 0.99 * self._worth_after(worth))
            if np.allclose(before, worth, rtol=0.01, atol=0):
                break
        return worth.reshape(self.shape)

    def _worth_after(self, worth: Floats) -> Floats:
        """Returns, for each pair, the expected worth of the best action after it."""
        table = self.table
        best = np.append(worth.reshape(self.shape).max(axis=1), 0)  # END is the extra one.
        sums = np.bincount(table.pair, table.probability * best[table.arrival], len(worth))
        return sums.astype(float)

    def _step(self, pair: int) -> None:
        """Takes the action of a pair in the present state, and counts or refuses the outcome."""
        table = self.table
        observation, reward, ends, is_truncated, _ = self.env.step(
            table.actions[pair % self.shape[1]]
        )
        arrival = END if ends else self._state(observation)
        reward = float(reward)
        rows = self.rows.get((pair, arrival), {}).values()
        row = min(rows, key=lambda row: abs(table.reward[row] - reward), default=None)
        tolerance = 1e-6 * abs(reward) + 1e-12 + _DEVIATIONS * self.noise  # It may be a float32.
        if row is None or not abs(table.reward[row] - reward) <= tolerance:
            to = "ends the episode" if ends else f"leads to state {observation}"
            limit = (
                "If that is a time limit, return it as `truncated`. " if ends and not rows else ""
            )
            raise InputError(
                f"in step(), {table.called(pair)} {to} with reward {reward:g}, which `P` does not "
                f"list. {limit}{_CURE}"
            )
        self.tries[pair] += 1
        self.counts[row] += 1
        self.excess[row] += reward - table.reward[row]
        self.state = self.reset() if ends or is_truncated else arrival

    def check_frequencies(self) -> None:
        """Refuses outcomes that come too often or too seldom, and noisy rewards that are off."""
        if self.noise and any(len(rows) > 1 for rows in self.rows.values()):
            return  # A noisy reward does not tell which of two such outcomes came.
        if (odd := least_plausible(self.table.pair, self.counts, self.probabilities)) is not None:
            pair = int(self.table.pair[odd])
            share = f"{self.counts[odd]:,.0f} times in {self.tries[pair]:,.0f}"
            raise InputError(
                f"in step(), {self.table.called(pair)} has one outcome {share}, but `P` gives it "
                f"{self.probabilities[odd]:.3g}. {_CURE}"
            )
        is_biased = abs(self.excess) > _DEVIATIONS * self.noise * np.sqrt(self.counts)
        if self.noise and is_biased.any():
            pair = int(self.table.pair[is_biased.argmax()])
            raise InputError(
                f"in step(), {self.table.called(pair)} pays otherwise than `P` says, beyond the "
                f"`reward_noise`. {_CURE}"
            )

    def untried(self, is_start: Bools) -> int:
        """Counts the actions that were never tried, in the states that episodes can reach."""
        table, size = self.table, self.shape[0]
        goes_on = table.arrival != END
        leads = np.zeros((size, size), bool)
        leads[table.pair[goes_on] // self.shape[1], table.arrival[goes_on]] = True
        return int(np.sum(self.tries.reshape(self.shape)[reachable(leads, is_start)] == 0))
