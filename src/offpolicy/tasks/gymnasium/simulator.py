"""Steps a copy of an environment, so that seeds decide all its draws and it shares no array."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from offpolicy.common.arrays import plain_array
from offpolicy.common.errors import InputError
from offpolicy.tasks.gymnasium.randomness import (
    generator_state,
    generators_in,
    global_state,
    reseed,
)

NOT_REPEATED = (
    "the environment gave two episodes for one seed and the same actions. Draw its random numbers "
    "from `self.np_random`, call `super().reset(seed=seed)`, and remove any wrapper that keeps "
    "running statistics or numbers what it meets."
)
_GLOBAL_DRAWS = (
    "numbers are drawn from the global generator of np.random or random, so results could not be "
    "repeated. In an environment, call `super().reset(seed=seed)` and draw from `self.np_random`. "
    "A policy draws nothing: it returns probabilities."
)
_RESETS_ITSELF = (
    "the environment resets itself when it says `truncated`, which hides the episode's last state. "
    "Let step() return that state, and leave reset() to the caller."
)


class StepResult(NamedTuple):
    """Holds what one step of an environment gave."""

    observation: Any
    reward: float
    terminated: bool
    truncated: bool


def copied(observation: Any) -> Any:
    """Returns a copy, since environments reuse their arrays and functions write into theirs."""
    if isinstance(observation, np.ndarray) and observation.dtype != object:
        return observation.copy(order="K")
    return copy.deepcopy(observation)


def comparison_key(value: Any) -> Any:
    """Returns a key that is equal for equal observations, even from copies of their class."""
    if isinstance(value, list | tuple):
        return tuple(map(comparison_key, value))
    if isinstance(value, dict):
        return frozenset((repr(key), comparison_key(part)) for key, part in value.items())
    if hasattr(array := plain_array(value), "__array__"):
        array = np.asarray(array)
        return comparison_key(array.tolist()) if array.dtype == object else array.tobytes()
    text = repr(value)
    return comparison_key(vars(value)) if " at 0x" in text and hasattr(value, "__dict__") else text


def are_same(first: Any, second: Any) -> bool:
    """Tells whether two observations, or two lists of them, are exactly equal."""
    return bool(comparison_key(first) == comparison_key(second))


def layers(env: Any) -> list[Any]:
    """Returns the wrappers from the outside in, and then the environment itself."""
    chain = [env]
    while chain[-1] is not env.unwrapped:
        chain.append(chain[-1].env)
    return chain


def numbers_of(space: Any) -> range:
    """Returns the numbers in a Discrete space, which need not start at 0."""
    first = int(getattr(space, "start", 0))
    return range(first, first + int(space.n))


def is_gymnasiums(layer: Any) -> bool:
    """Tells whether a wrapper is of one of Gymnasium's own classes."""
    return type(layer).__module__.startswith("gymnasium.")


def lift_time_limits(env: Any) -> None:
    """Turns off Gymnasium's time limits, so that only the environment's code says `truncated`."""
    for layer in layers(env):
        if is_gymnasiums(layer) and type(layer).__name__ == "TimeLimit":
            layer._max_episode_steps = math.inf


class _CountedCalls:
    """Counts the calls of an environment's reset(), also those from its own step()."""

    def __init__(self, reset: Callable[..., Any]) -> None:
        functools.update_wrapper(self, reset)
        self.reset, self.count = reset, 0

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        self.count += 1
        return self.reset(*arguments, **named)


class Simulator:
    """Steps an environment that nothing else does, with actions that count from 0."""

    def __init__(self, env: Any) -> None:
        self.env = env
        self.first_action = int(getattr(env.action_space, "start", 0))
        self._lasting = generators_in(env)  # reset() may not seed these, so we do.
        self._makes_generators = True
        self._global_state: Any = None
        self._may_seed_globals = True  # Until a reset() after the first leaves them as they are.
        self._resets = vars(env.unwrapped)["reset"] = _CountedCalls(env.unwrapped.reset)

    def reset(self, seed: int) -> Any:
        """Starts an episode, and returns its first observation."""
        reseed(self._lasting, seed)
        if not self._may_seed_globals:
            return copied(self.env.reset(seed=seed)[0])
        self.check_global_draws()
        before = global_state()
        observation, _ = self.env.reset(seed=seed)
        self._may_seed_globals = self._global_state is None or global_state() != before
        self._global_state = global_state()
        return copied(observation)

    def step(self, action: int) -> StepResult:
        """Takes an action, and returns what follows. Refuses an environment that resets itself."""
        resets = self._resets.count
        observation, reward, terminated, truncated, _ = self.env.step(self.first_action + action)
        if not math.isfinite(reward):
            raise InputError(f"the environment gives the reward {reward}. Make it finite.")
        if truncated and not terminated and self._resets.count > resets:
            raise InputError(_RESETS_ITSELF)
        return StepResult(copied(observation), float(reward), bool(terminated), bool(truncated))

    def check_global_draws(self) -> None:
        """Refuses draws from a global generator, other than those of a reset() that seeds it."""
        if self._global_state not in (None, global_state()):
            raise InputError(_GLOBAL_DRAWS)

    def generators(self) -> list[Any]:
        """Returns the environment's generators. `np_random` is first, and may come again."""
        others = generators_in(self.env) if self._makes_generators else self._lasting
        return generators_in(getattr(self.env.unwrapped, "np_random", None)) + others

    def look_for_new_generators(self) -> None:
        """Searches once, so that `generators` need not unless episodes make their own."""
        known = [*self._lasting, self.env.unwrapped.np_random]
        self._makes_generators = any(rng not in known for rng in generators_in(self.env))

    def fixed_states(self) -> list[Any]:
        """Returns the states that reset() gives to some generators whatever the seed."""
        self.reset(0)
        first = [generator_state(generator) for generator in self.generators()]
        self.reset(1)
        second = [generator_state(generator) for generator in self.generators()]
        return [state for state in first if state in second]

    def generators_in_states(self, states: list[Any]) -> list[Any]:
        """Returns the environment's generators that are now in one of these states."""
        if not states:
            return []
        return [
            generator for generator in self.generators() if generator_state(generator) in states
        ]
