"""Rolls out a Gymnasium environment: runs under the behaviour, and values under the target."""

import bisect
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from offpolicy.common.arrays import Array
from offpolicy.common.blame import explain
from offpolicy.common.errors import InputError, quoted
from offpolicy.tasks.gymnasium.functions import TaskFunctions, fitted
from offpolicy.tasks.gymnasium.pair_features import expected_features, features_of_pairs
from offpolicy.tasks.gymnasium.randomness import drawing_from
from offpolicy.tasks.gymnasium.simulator import NOT_REPEATED, Simulator, are_same, lift_time_limits
from offpolicy.tasks.streams.coverage import OUTSIDE
from offpolicy.tasks.streams.indices import COUNTED_ONCE
from offpolicy.tasks.streams.steps import feature_fields, fill_value, stretch_rows

# A rollout of the target stops once the discount is this small.
_NEGLIGIBLE = 1e-4
LONGEST_ROLLOUT = 100_000
STEPS_AT_ONCE = 4096  # Their observations are all in memory until they are coded.
_STEPS_FOR_EACH_STATE = 50  # Evaluation states are drawn from a run this many times as long.
_PAST_THE_TRUNCATION = (
    "the rollouts that value a state go on past `truncated`, as past any time limit"
)
_TRUNCATION_CURE = (
    "If the episode is over there, return `terminated` instead. If its values are unknown, measure "
    "pbe, which needs no rollouts."
)


class Place(NamedTuple):
    """Holds what it takes to bring the environment to a state again."""

    seed: int  # What its episode was reset with.
    actions: list[int]  # These two are the whole episode's, and grow as it goes on.
    rewards: list[float]
    time: int  # How many steps of the episode came before.
    observation: Any


@dataclass(frozen=True)
class BehaviourStep:
    """Holds one step of the behaviour, and where it was taken."""

    place: Place
    action: int
    next_observation: Any
    reward: float
    terminated: bool
    truncated: bool
    pi: float
    b: float


class Player:
    """Plays a task's policies in a copy of its environment."""

    def __init__(
        self, simulator: Simulator, gamma: float, functions: TaskFunctions, action_values: bool
    ) -> None:
        self.simulator = simulator
        self.gamma = gamma
        self.functions = functions
        self.action_values = action_values
        self._went_past_a_truncation = False

    @property
    def warnings(self) -> list[str]:
        """Returns what the user should be warned of, given the steps so far."""
        warnings = []
        if self.functions.has_repeats:
            warnings.append(f"`active` {COUNTED_ONCE}")
        # These have no counts, so that all runs give the same words, and the user sees them once.
        if (coverage := self.functions.coverage) and coverage.outside:
            warnings.append(f"some observations are outside the box of `features`. {OUTSIDE}")
        if self._went_past_a_truncation:
            warnings.append(
                f"the environment cuts its own episodes, and {_PAST_THE_TRUNCATION}. That is right "
                f"if step() carries on as before. {_TRUNCATION_CURE}"
            )
        return warnings

    def action(self, policy: str, observation: Any, generator: np.random.Generator) -> int:
        """Draws an action of the policy "behaviour" or "target"."""
        return drawn(self.functions.probabilities(policy, observation), generator)

    def behave(self, generator: np.random.Generator) -> Iterator[BehaviourStep]:
        """Yields the behaviour's steps without end. Each episode has a seed of its own."""
        while True:
            seed = int(generator.integers(2**31))
            actions: list[int] = []
            rewards: list[float] = []
            observation = self.simulator.reset(seed)
            ended = False
            while not ended:
                b = self.functions.probabilities("behaviour", observation)
                pi = self.functions.probabilities("target", observation)
                if 0 in b and any(p > 0 and q == 0 for p, q in zip(pi, b, strict=True)):
                    raise InputError(
                        f"for {quoted(observation)} the target takes an action that the behaviour "
                        "never does, so nothing can learn its values. Let the behaviour take it."
                    )
                place = Place(seed, actions, rewards, len(actions), observation)
                step = self._take(place, drawn(b, generator), pi, b)
                actions.append(step.action)
                rewards.append(step.reward)
                yield step
                observation = step.next_observation
                ended = step.terminated or step.truncated

    def _take(self, place: Place, action: int, pi: list[float], b: list[float]) -> BehaviourStep:
        """Takes an action in the present state, which is at `place`."""
        following, reward, terminated, truncated = self.simulator.step(action)
        result = following, reward, terminated, truncated and not terminated
        return BehaviourStep(place, action, *result, pi[action], b[action])

    def steps(
        self, generator: np.random.Generator, count: int, dtype: np.dtype[Any]
    ) -> Iterator[Array]:
        """Yields `count` steps of the behaviour in stretches, as a stream's records of `dtype`."""
        behaving = self.behave(generator)
        rows = min(stretch_rows(dtype), STEPS_AT_ONCE)
        for first in range(0, count, rows):
            yield self.records(list(itertools.islice(behaving, min(rows, count - first))), dtype)

    def records(self, taken: list[BehaviourStep], dtype: np.dtype[Any]) -> Array:
        """Returns some steps as a stream's records of `dtype`."""
        x, x_next = feature_fields(dtype)
        steps = np.zeros(len(taken), dtype)
        for name in ("reward", "pi", "b", "truncated"):
            steps[name] = [getattr(step, name) for step in taken]
        going_on = np.array([not step.terminated for step in taken])
        steps["gamma"] = self.gamma * going_on
        steps[x_next] = fill_value(steps[x_next])
        steps[x] = fitted(self.features(taken), steps[x])
        if following := [step.next_observation for step in taken if not step.terminated]:
            steps[x_next][going_on] = self._next_features(following, like=steps[x])
        return steps

    def features(self, steps: list[BehaviourStep]) -> Array:
        """Returns each step's x: the features of its state, or with action values of its pair."""
        observations = [step.place.observation for step in steps]
        if not self.action_values:
            return self.functions.encoded(observations)
        actions = np.array([step.action for step in steps])
        return features_of_pairs(self.functions, observations, actions)

    def _next_features(self, observations: list[Any], like: Array) -> Array:
        """Returns x′ for the steps that lead to these observations."""
        if self.action_values:
            return expected_features(self.functions, observations, like)
        return fitted(self.functions.encoded(observations), like)

    def visited(self, generator: np.random.Generator, count: int) -> list[BehaviourStep]:
        """Returns `count` steps, drawn at random from one run of the behaviour."""
        run = list(itertools.islice(self.behave(generator), count * _STEPS_FOR_EACH_STATE))
        return [run[k] for k in generator.choice(len(run), count, replace=False)]

    def _replay(self, place: Place, observation: Any) -> Any:
        """Repeats an episode from its first observation up to a place, and returns the last one.

        That is how a state is restored, since not every environment can be copied in mid-episode.
        """
        for action, reward in zip(place.actions[: place.time], place.rewards, strict=False):
            result = self.simulator.step(action)
            if result.reward != reward or result.terminated:
                raise InputError(NOT_REPEATED)
            observation = result.observation
        if not are_same(observation, place.observation):
            raise InputError(NOT_REPEATED)
        return observation

    def check_repeats(self, steps: list[BehaviourStep]) -> None:
        """Refuses the environment unless it takes some consecutive steps as it first did."""
        for step in steps:
            if step is steps[0] or step.place.time == 0:
                self._replay(step.place, self.simulator.reset(step.place.seed))
            result = self.simulator.step(step.action)
            again = result.observation, result.reward, result.terminated
            if not are_same(again, (step.next_observation, step.reward, step.terminated)):
                raise InputError(NOT_REPEATED)

    def sampled_returns(
        self, step: BehaviourStep, generator: np.random.Generator, count: int
    ) -> list[float]:
        """Returns independent returns of the target from a step's state, with no time limit.

        With action values, each starts with the step's action.
        """
        simulator, place = self.simulator, step.place
        lift_time_limits(simulator.env)
        self._replay(place, simulator.reset(place.seed))
        simulator.look_for_new_generators()
        fixed = simulator.fixed_states()
        first_action = step.action if self.action_values else None
        returns = []
        for rollout in range(count):
            observation = simulator.reset(place.seed)
            spared = simulator.generators_in_states(fixed)
            observation = self._replay(place, observation)
            renewed = [rng for rng in simulator.generators() if rng not in spared]
            with drawing_from(renewed, generator, place.seed, place.time, rollout):
                returns.append(self._return(observation, first_action, generator))
        return returns

    def _return(
        self, observation: Any, action: int | None, generator: np.random.Generator
    ) -> float:
        """Takes any `action` and then follows the target. Returns the discounted sum of rewards."""
        total, discount = 0.0, 1.0
        was_truncated = False
        for _ in range(LONGEST_ROLLOUT):
            self._went_past_a_truncation |= was_truncated
            try:
                if action is None:
                    action = self.action("target", observation, generator)
                result = self.simulator.step(action)
            except Exception as fault:  # Users' code can fail in any way.
                if not was_truncated:
                    raise
                raise InputError(
                    f"{_PAST_THE_TRUNCATION}, and then fail. {_TRUNCATION_CURE}\n"
                    f"{explain(fault, 'step()')}"
                ) from None
            total += discount * result.reward
            discount *= self.gamma
            if result.terminated or discount < _NEGLIGIBLE:
                return total
            observation, action = result.observation, None
            was_truncated |= result.truncated
        cure = (
            f"Note that {_PAST_THE_TRUNCATION}. {_TRUNCATION_CURE}"
            if was_truncated
            else "Lower `gamma`."
        )
        raise InputError(
            f"the target has not ended an episode in {LONGEST_ROLLOUT:,} steps, so its values "
            f"cannot be sampled. {cure}"
        )


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Turns whatever goes wrong in a user's environment or function into an InputError."""
    try:
        yield
    except InputError as fault:
        raise InputError(f"{place}: {fault}") from None
    except (OSError, MemoryError):
        raise
    except Exception as fault:  # Users' code can fail in any way.
        raise InputError(explain(fault, place)) from None


def drawn(probabilities: list[float], generator: np.random.Generator) -> int:
    """Draws an action with these probabilities."""
    sums = list(itertools.accumulate(probabilities))
    return bisect.bisect_right(sums, generator.random() * sums[-1])
