"""Rolls out a Gymnasium environment: runs under the behaviour, and values under the target."""

import bisect
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array
from offpolicy.common.blame import explain
from offpolicy.common.errors import InputError, quoted
from offpolicy.tasks.gymnasium.functions import Functions
from offpolicy.tasks.gymnasium.randomness import position, with_new_luck
from offpolicy.tasks.gymnasium.simulator import NOT_REPEATED, Simulator, are_same, lift_time_limits
from offpolicy.tasks.streams.indices import COUNTED_ONCE
from offpolicy.tasks.streams.steps import (
    are_listed,
    chunk_rows,
    feature_fields,
    no_features,
    widened,
)

# A rollout of the target stops once the discount is this small.
_NEGLIGIBLE = 1e-4
LONGEST_ROLLOUT = 100_000
_STEPS_FOR_EACH_STATE = 50  # Of the run from which evaluation states are drawn.
_PAST_THE_CUT = "the rollouts that value a state go on past `truncated`, as past any time limit"
_CUT_CURE = (
    "If the episode is over there, return `terminated` instead. If its values are unknown, measure "
    "pbe, which needs no rollouts."
)


@dataclass(frozen=True)
class Step:
    """One step of the behaviour, with what it takes to bring the environment there again."""

    seed: int
    actions: list[int]  # The episode's, which grow as it goes on.
    rewards: list[float]  # Likewise.
    time: int  # In the episode.
    observation: Any
    following: Any
    reward: float
    terminated: bool
    truncated: bool
    pi: float
    b: float


class Environment:
    """A copy of an environment, with the discount, the policies and the features of a task."""

    def __init__(self, env: Any, gamma: float, functions: Functions) -> None:
        self.simulator, self.gamma, self.functions = Simulator(env), gamma, functions
        self._passed_own_cut = False

    @property
    def doubts(self) -> list[str]:
        """Warnings about what has happened so far."""
        doubts = []
        if self.functions.has_repeats:
            doubts.append(f"`active` {COUNTED_ONCE}")
        if self._passed_own_cut:
            doubts.append(
                f"the environment cuts its own episodes, and {_PAST_THE_CUT}. That is right if "
                f"step() carries on as before. {_CUT_CURE}"
            )
        return doubts

    def action(self, policy: str, observation: Any, generator: np.random.Generator) -> int:
        """Draws an action of the behaviour or the target."""
        return _drawn(self.functions.chances(policy, observation), generator)

    def behave(self, generator: np.random.Generator) -> Iterator[Step]:
        """Yields the behaviour's steps without end. Each episode has a seed of its own."""
        while True:
            seed, actions, rewards = int(generator.integers(2**31)), list[int](), list[float]()
            observation, ended = self.simulator.reset(seed), False
            while not ended:
                b = self.functions.chances("behaviour", observation)
                pi = self.functions.chances("target", observation)
                if 0 in b and any(p > 0 and q == 0 for p, q in zip(pi, b, strict=True)):
                    raise InputError(
                        f"for {quoted(observation)} the target takes an action that the behaviour "
                        "never does, so nothing can learn its values. Let the behaviour take it."
                    )
                time, action = len(actions), _drawn(b, generator)
                following, reward, terminated, truncated = self.simulator.step(action)
                actions.append(action)
                rewards.append(reward)
                result = following, reward, terminated, truncated and not terminated
                yield Step(
                    seed, actions, rewards, time, observation, *result, pi[action], b[action]
                )
                observation, ended = following, terminated or truncated

    def steps(
        self, generator: np.random.Generator, count: int, dtype: np.dtype[Any]
    ) -> Iterator[Array]:
        """Yields a run, in chunks."""
        behaving, rows = self.behave(generator), min(chunk_rows(dtype), 4096)
        encoded = self.functions.encoded
        for first in range(0, count, rows):
            taken = list(itertools.islice(behaving, min(rows, count - first)))
            steps, (x, x_next) = np.zeros(len(taken), dtype), feature_fields(dtype)
            for name in ("reward", "pi", "b", "truncated"):
                steps[name] = [getattr(step, name) for step in taken]
            going_on = np.array([not step.terminated for step in taken])
            steps["gamma"], steps[x_next] = self.gamma * going_on, no_features(steps[x_next])
            steps[x] = fitted(encoded([step.observation for step in taken]), steps[x])
            if following := [step.following for step in taken if not step.terminated]:
                steps[x_next][going_on] = fitted(encoded(following), steps[x])
            yield steps

    def visited(self, generator: np.random.Generator, count: int) -> list[Step]:
        """Returns some steps of one run of the behaviour."""
        run = list(itertools.islice(self.behave(generator), count * _STEPS_FOR_EACH_STATE))
        return [run[k] for k in generator.choice(len(run), count, replace=False)]

    def _replay(self, step: Step, observation: Any) -> Any:
        """Plays an episode up to a step, since not every state can be copied, and observes."""
        for action, reward in zip(step.actions[: step.time], step.rewards, strict=False):
            result = self.simulator.step(action)
            if result.reward != reward or result.terminated:
                raise InputError(NOT_REPEATED)
            observation = result.observation
        if not are_same(observation, step.observation):
            raise InputError(NOT_REPEATED)
        return observation

    def check_repeats(self, step: Step) -> None:
        """Refuses the environment unless it takes a step again as it first did."""
        self._replay(step, self.simulator.reset(step.seed))
        result = self.simulator.step(step.actions[step.time])
        if result.reward != step.reward or not are_same(result.observation, step.following):
            raise InputError(NOT_REPEATED)

    def sampled_returns(
        self, step: Step, generator: np.random.Generator, count: int
    ) -> list[float]:
        """Returns independent returns of the target from a step's state, with no time limit."""
        simulator = self.simulator
        lift_time_limits(simulator.env)
        self._replay(step, simulator.reset(step.seed))
        simulator.look_for_new_generators()
        fixed = simulator.fixed_positions()
        returns = []
        for rollout in range(count):
            observation = simulator.reset(step.seed)
            spared = []
            if fixed:
                spared = [each for each in simulator.generators() if position(each) in fixed]
            observation = self._replay(step, observation)
            renewed = [each for each in simulator.generators() if each not in spared]
            with with_new_luck(renewed, generator, step.seed, step.time, rollout):
                returns.append(self._return(observation, generator))
        return returns

    def _return(self, observation: Any, generator: np.random.Generator) -> float:
        total, discount, was_cut = 0.0, 1.0, False
        for _ in range(LONGEST_ROLLOUT):
            self._passed_own_cut |= was_cut
            try:
                result = self.simulator.step(self.action("target", observation, generator))
            except Exception as fault:  # Users' code can fail in any way.
                if not was_cut:
                    raise
                raise InputError(
                    f"{_PAST_THE_CUT}, and then fail. {_CUT_CURE}\n{explain(fault, 'step()')}"
                ) from None
            total, discount = total + discount * result.reward, discount * self.gamma
            if result.terminated or discount < _NEGLIGIBLE:
                return total
            observation, was_cut = result.observation, was_cut or result.truncated
        cure = f"Note that {_PAST_THE_CUT}. {_CUT_CURE}" if was_cut else "Lower `gamma`."
        raise InputError(
            f"the target has not ended an episode in {LONGEST_ROLLOUT:,} steps, so its values "
            f"cannot be sampled. {cure}"
        )


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Turns whatever goes wrong in a user's environment or function into a refusal."""
    try:
        yield
    except InputError as fault:
        raise InputError(f"{place}: {fault}") from None
    except (OSError, MemoryError):
        raise
    except Exception as fault:  # Users' code can fail in any way.
        raise InputError(explain(fault, place)) from None


def _drawn(chances: list[float], generator: np.random.Generator) -> int:
    sums = list(itertools.accumulate(chances))
    return bisect.bisect_right(sums, generator.random() * sums[-1])


def fitted(features: Array, like: Array) -> Array:
    """Returns the features as wide as those that the environment gave when it was tried."""
    if are_listed(features):
        features = widened(features, like.shape[1])
    if features.shape[1] != like.shape[1]:
        raise InputError(
            f"`features` gives {features.shape[1]} numbers where it first gave {like.shape[1]}. "
            "Give as many each time."
        )
    return features
