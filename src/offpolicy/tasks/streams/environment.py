"""Rolls out a Gymnasium environment: runs under the behaviour, and values under the target."""

import bisect
import copy
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array, Floats
from offpolicy.common.errors import InputError, quoted
from offpolicy.tasks.streams.coding import Coding, Radial, Tiles
from offpolicy.tasks.streams.steps import (
    MAX_ACTIVE,
    are_listed,
    chunk_rows,
    feature_fields,
    left_packed,
    no_features,
    widened,
)

_SUM_TOLERANCE = 1e-5
# A rollout of the target stops once the discount is this small.
_NEGLIGIBLE = 1e-4
LONGEST_ROLLOUT = 100_000
_STEPS_FOR_EACH_STATE = 50  # Of the run from which evaluation states are drawn.
_NOT_REPEATED = (
    "the environment gave two episodes for one seed and the same actions. Draw its random numbers "
    "from `self.np_random`, call `super().reset(seed=seed)`, and remove any wrapper that keeps "
    "running statistics."
)


@dataclass(frozen=True)
class Step:
    seed: int  # With `actions`, it brings the environment to this step's state again.
    actions: list[int]  # The episode's, which grow as it goes on.
    time: int  # In the episode.
    observation: Any
    following: Any
    reward: float
    terminated: bool
    truncated: bool
    pi: float
    b: float


@dataclass(frozen=True)
class ActiveFeatures:
    """A user's function that lists the active ones of `size` binary features."""

    function: Callable[[Any], Any]
    size: int


@dataclass(frozen=True)
class Environment:
    """A policy is a function of the observation, or else the same probabilities everywhere."""

    env: Any
    gamma: float
    behaviour: Any
    target: Any
    features: Callable[[Any], Any] | Coding | ActiveFeatures

    def chances(self, name: str, observation: Any) -> list[float]:
        policy, space = getattr(self, name), self.env.action_space
        if not callable(policy):
            return policy
        given = policy(observation)
        if np.ndim(given) == 0:
            chances = [float(given == space.start + action) for action in range(space.n)]
        else:
            chances = np.asarray(given, float).ravel().tolist()
        if (
            len(chances) != space.n
            or min(chances) < 0
            or not abs(sum(chances) - 1) < _SUM_TOLERANCE
        ):
            raise InputError(
                f"`{name}` gives {quoted(given)} for {quoted(observation)}. Return an action, or "
                f"{space.n} probabilities that sum to 1."
            )
        return chances

    def _act(self, action: int) -> tuple[Any, float, bool, bool]:
        observation, reward, terminated, truncated, _ = self.env.step(
            int(self.env.action_space.start) + action
        )
        if not math.isfinite(reward):
            raise InputError(f"the environment gives the reward {reward}. Make it finite.")
        # An environment may write its next observation over this one.
        return copy.deepcopy(observation), float(reward), bool(terminated), bool(truncated)

    def behave(self, generator: np.random.Generator) -> Iterator[Step]:
        """Without end. Each episode has a seed of its own."""
        while True:
            seed, actions = int(generator.integers(2**31)), list[int]()
            observation, ended = copy.deepcopy(self.env.reset(seed=seed)[0]), False
            while not ended:
                b, pi = self.chances("behaviour", observation), self.chances("target", observation)
                if 0 in b and any(p > 0 and q == 0 for p, q in zip(pi, b, strict=True)):
                    raise InputError(
                        f"for {quoted(observation)} the target takes an action that the behaviour "
                        "never does, so nothing can learn its values. Let the behaviour take it."
                    )
                actions.append(action := _drawn(b, generator))
                following, reward, terminated, truncated = self._act(action)
                result = following, reward, terminated, truncated and not terminated
                yield Step(
                    seed, actions, len(actions) - 1, observation, *result, pi[action], b[action]
                )
                observation, ended = following, terminated or truncated

    def encoded(self, observations: list[Any]) -> Array:
        features = self.features
        if isinstance(features, Tiles | Radial):
            rows = np.reshape(observations, (len(observations), -1)).astype(float)
            return features(_finite(rows))
        if isinstance(features, ActiveFeatures):
            return _listed(features, observations)
        vectors = [np.array(features(each), float).ravel() for each in observations]
        if len(set(map(len, vectors))) > 1:
            raise InputError("`features` gives vectors of several lengths. Give as many each time.")
        return _finite(np.array(vectors))

    def steps(
        self, generator: np.random.Generator, count: int, dtype: np.dtype[Any]
    ) -> Iterator[Array]:
        """A run, in chunks."""
        behaving, rows = self.behave(generator), min(chunk_rows(dtype), 4096)
        for first in range(0, count, rows):
            taken = list(itertools.islice(behaving, min(rows, count - first)))
            steps, (x, x_next) = np.zeros(len(taken), dtype), feature_fields(dtype)
            for name in ("reward", "pi", "b", "truncated"):
                steps[name] = [getattr(step, name) for step in taken]
            going_on = np.array([not step.terminated for step in taken])
            steps["gamma"], steps[x_next] = self.gamma * going_on, no_features(steps[x_next])
            steps[x] = fitted(self.encoded([step.observation for step in taken]), steps[x])
            if following := [step.following for step in taken if not step.terminated]:
                steps[x_next][going_on] = fitted(self.encoded(following), steps[x])
            yield steps

    def visited(self, generator: np.random.Generator, count: int) -> list[Step]:
        """Some steps of one run of the behaviour."""
        run = list(itertools.islice(self.behave(generator), count * _STEPS_FOR_EACH_STATE))
        return [run[k] for k in generator.choice(len(run), count, replace=False)]

    def return_to(self, step: Step) -> None:
        """By playing its episode again, since not every environment can be copied."""
        observation = self.env.reset(seed=step.seed)[0]
        for action in step.actions[: step.time]:
            observation = self._act(action)[0]
        from gymnasium.utils.env_checker import data_equivalence

        if not data_equivalence(observation, step.observation, exact=True):
            raise InputError(_NOT_REPEATED)

    def check_reward(self, step: Step) -> None:
        self.return_to(step)
        if self._act(step.actions[step.time])[1] != step.reward:
            raise InputError(_NOT_REPEATED)

    def sampled_return(self, step: Step, generator: np.random.Generator) -> float:
        """Of the target from a step's state, with no time limit."""
        self.return_to(step)
        self.env.unwrapped.np_random = generator
        observation, total, discount = step.observation, 0.0, 1.0
        for _ in range(LONGEST_ROLLOUT):
            action = _drawn(self.chances("target", observation), generator)
            observation, reward, terminated, _ = self._act(action)
            total, discount = total + discount * reward, discount * self.gamma
            if terminated or discount < _NEGLIGIBLE:
                return total
        raise InputError(
            f"the target has not ended an episode in {LONGEST_ROLLOUT:,} steps, so its values "
            "cannot be sampled. Lower `gamma`."
        )


def _drawn(chances: list[float], generator: np.random.Generator) -> int:
    sums = list(itertools.accumulate(chances))
    return bisect.bisect_right(sums, generator.random() * sums[-1])


def _finite(rows: Floats) -> Floats:
    if not np.isfinite(rows).all():
        raise InputError("an observation or a feature is not finite. Make it so.")
    return rows


def _listed(features: ActiveFeatures, observations: list[Any]) -> Array:
    lists = [np.ravel(features.function(each)).tolist() for each in observations]
    for each in lists:
        is_index = (type(index) is int and 0 <= index < features.size for index in each)
        if len(set(each)) < len(each) or len(each) > MAX_ACTIVE or not all(is_index):
            raise InputError(
                f"`active` gives {quoted(each)}. Return up to {MAX_ACTIVE} different integers "
                f"from 0 to {features.size - 1:,}."
            )
    lengths = np.array([len(each) for each in lists])
    values = np.array([index for each in lists for index in sorted(each)], int)
    return left_packed(values, lengths, max(1, int(lengths.max())))


def fitted(features: Array, like: Array) -> Array:
    """As wide as those that the environment gave when it was tried."""
    if are_listed(features):
        features = widened(features, like.shape[1])
    if features.shape[1] != like.shape[1]:
        raise InputError(
            f"`features` gives {features.shape[1]} numbers where it first gave {like.shape[1]}. "
            "Give as many each time."
        )
    return features
