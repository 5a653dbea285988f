"""Steps a copy of an environment, so that seeds decide all its luck and it shares no array."""

import copy
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from offpolicy.common.arrays import plain_array
from offpolicy.common.errors import InputError
from offpolicy.tasks.gymnasium.randomness import generators_in, global_position, position, reseed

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


class Result(NamedTuple):
    """What one step gave."""

    observation: Any
    reward: float
    terminated: bool
    truncated: bool


def copied(observation: Any) -> Any:
    """Returns a copy, since environments reuse their arrays and functions write into theirs."""
    if isinstance(observation, np.ndarray) and observation.dtype != object:
        return observation.copy(order="K")
    return copy.deepcopy(observation)


def contents(value: Any) -> Any:
    """Returns a key that is equal for equal observations, even from copies of their class."""
    if isinstance(value, list | tuple):
        return tuple(map(contents, value))
    if isinstance(value, dict):
        return frozenset((repr(key), contents(part)) for key, part in value.items())
    if hasattr(array := plain_array(value), "__array__"):
        array = np.asarray(array)
        return contents(array.tolist()) if array.dtype == object else array.tobytes()
    text = repr(value)
    return contents(vars(value)) if " at 0x" in text and hasattr(value, "__dict__") else text


def are_same(first: Any, second: Any) -> bool:
    """Says whether two observations, or two lists of them, are exactly equal."""
    return bool(contents(first) == contents(second))


def layers(env: Any) -> list[Any]:
    """Returns the wrappers from the outside in, and then the environment itself."""
    found = [env]
    while found[-1] is not env.unwrapped:
        found.append(found[-1].env)
    return found


def is_gymnasiums(layer: Any) -> bool:
    """Says whether a wrapper is of one of Gymnasium's own classes."""
    return type(layer).__module__.startswith("gymnasium.")


def lift_time_limits(env: Any) -> None:
    """Leaves it to the environment's own code to say `truncated`."""
    for layer in layers(env):
        if is_gymnasiums(layer) and type(layer).__name__ == "TimeLimit":
            layer._max_episode_steps = math.inf


class Simulator:
    """Takes over an environment that nothing else steps. Actions count from 0."""

    def __init__(self, env: Any) -> None:
        self.env = env
        self.first_action = int(getattr(env.action_space, "start", 0))
        self._lasting = generators_in(env)  # reset() may not seed these, so we do.
        self._makes_generators = True
        self._global_position: Any = None
        self._may_seed_globals = True  # Until a reset() after the first leaves them as they are.
        self._resets = resets = [0]
        reset = env.unwrapped.reset

        @functools.wraps(reset)
        def counted_reset(*arguments: Any, **named: Any) -> Any:
            resets[0] += 1
            return reset(*arguments, **named)

        vars(env.unwrapped)["reset"] = counted_reset

    def reset(self, seed: int) -> Any:
        """Starts an episode, and returns its first observation."""
        reseed(self._lasting, seed)
        if not self._may_seed_globals:
            return copied(self.env.reset(seed=seed)[0])
        self.check_global_draws()
        before = global_position()
        observation, _ = self.env.reset(seed=seed)
        self._may_seed_globals = self._global_position is None or global_position() != before
        self._global_position = global_position()
        return copied(observation)

    def step(self, action: int) -> Result:
        """Takes an action."""
        resets = self._resets[0]
        observation, reward, terminated, truncated, _ = self.env.step(self.first_action + action)
        if not math.isfinite(reward):
            raise InputError(f"the environment gives the reward {reward}. Make it finite.")
        if truncated and not terminated and self._resets[0] > resets:
            raise InputError(_RESETS_ITSELF)
        return Result(copied(observation), float(reward), bool(terminated), bool(truncated))

    def check_global_draws(self) -> None:
        """Refuses draws from a global generator, other than those of a reset() that seeds it."""
        if self._global_position not in (None, global_position()):
            raise InputError(_GLOBAL_DRAWS)

    def generators(self) -> list[Any]:
        """Returns the generators that it holds now. `np_random` is first, and may come again."""
        others = generators_in(self.env) if self._makes_generators else self._lasting
        return generators_in(getattr(self.env.unwrapped, "np_random", None)) + others

    def look_for_new_generators(self) -> None:
        """Searches once, so that `generators` need not unless episodes make their own."""
        known = [*self._lasting, self.env.unwrapped.np_random]
        self._makes_generators = any(each not in known for each in generators_in(self.env))

    def fixed_positions(self) -> list[Any]:
        """Returns where reset() puts generators whatever the seed. What they give is no luck."""
        self.reset(0)
        first = [position(generator) for generator in self.generators()]
        self.reset(1)
        second = [position(generator) for generator in self.generators()]
        return [each for each in first if each in second]
