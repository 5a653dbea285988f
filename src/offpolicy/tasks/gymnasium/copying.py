"""Copies a user's environment, and checks that copies act as the user's own objects do.

A pickled copy can lose links between objects, and then give other numbers. So we step the copy and
the original, and compare. Each is stepped in a forked process, so that neither is changed.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from offpolicy.common.arrays import plain_array
from offpolicy.common.errors import InputError, warn
from offpolicy.common.parallel import in_a_fork
from offpolicy.tasks.gymnasium.functions import takes_an_action
from offpolicy.tasks.gymnasium.held_numbers import numbers_in
from offpolicy.tasks.gymnasium.randomness import generators_in, reseed, with_global_seed
from offpolicy.tasks.gymnasium.simulator import comparison_key, copied

NamedFunctions = Mapping[str, Callable[..., Any]]
_STEPS = 100
_MOST_SECONDS = 20  # Some libraries hang in a forked process.
_ROUNDING = 1e-5  # A copy may add float32 numbers in another order.
LOST_LINK = (
    "Jobs run a pickled copy, in which weak references, `self.__dict__ = self` and comparisons "
    "with `is` may stop working. Keep the state in plain attributes."
)


@dataclass
class Responses:
    """Holds an environment's steps for fixed seeds and actions, and the functions' answers."""

    steps: list[Any] = field(default_factory=list)
    answers: dict[str, list[Any]] = field(default_factory=dict)  # By the function's key.

    def differences(self, other: "Responses") -> list[str]:
        """Returns "env" if the steps differ, or else the keys of the functions that do."""
        if not _agree(self.steps, other.steps):
            return ["env"]
        shared = (key for key in self.answers if key in other.answers)
        return [key for key in shared if not _agree(self.answers[key], other.answers[key])]


def responses_of(env: Any, functions: NamedFunctions) -> Responses | None:
    """Steps an environment and calls the functions on its observations, in a forked process.

    If that process crashes or hangs, it warns and returns None.
    """
    responses = in_a_fork(lambda: _played(env, functions), _MOST_SECONDS)
    if responses is None:
        warn(
            "an environment and its functions crash or take too long in a forked process, so "
            "their copies are not compared with them. Check a few steps in resolved/stream.npy."
        )
    return responses


def _played(env: Any, functions: NamedFunctions) -> Responses:
    """Does the work of `responses_of` in this process, which changes the environment."""
    responses, observations = Responses(), []
    # All generators get the same seed, since a copy may hold them in another order.
    for generator in generators_in(env):
        reseed([generator])
    space = env.action_space
    ended = True
    with with_global_seed(), suppress(Exception):  # Not every action is allowed everywhere.
        for seed, move in enumerate(np.random.default_rng(0).integers(space.n, size=_STEPS)):
            if ended:
                observations.append(copied(env.reset(seed=seed)[0]))
                responses.steps.append(_comparable(observations[-1]))
            observation, reward, terminated, truncated, _ = env.step(int(space.start + move))
            responses.steps += map(_comparable, (observation, reward, terminated, truncated))
            if not (ended := terminated or truncated):
                observations.append(copied(observation))
    for key, function in functions.items():
        with suppress(Exception):  # What it needs may not be defined yet.
            action = [int(space.start)] if takes_an_action(function) else []
            answers = (function(copied(seen), *action) for seen in observations)
            responses.answers[key] = list(map(_comparable, answers))
    return responses


def checked_copy(env: Any, original: Responses | None) -> Any:
    """Returns a copy of an environment, or refuses one whose responses are not `original`."""
    from offpolicy.usercode.copies import whole_copy  # Jobs that only read steps never need it.

    try:
        copy, made_anew = whole_copy(env)
    except Exception as fault:  # An environment can hold anything.
        raise InputError(
            f"cannot be copied ({fault}). Make that object in reset(), and give an environment "
            "that has not been reset yet."
        ) from None
    if original is None:
        return copy
    first = responses_of(copy, {})
    if first is None or not first.differences(original):
        return copy
    second = responses_of(copy, {})
    if second is None or second.differences(first):
        return copy  # It does not even repeat itself, and the trial says why.
    cure = LOST_LINK
    if names := ", ".join(f"`{name}`" for name in dict.fromkeys(made_anew)):
        cure = (
            f"A copy has to make {names} anew, so changes to that are lost. Make them in "
            "__init__() or reset()."
        )
    raise InputError(f"acts differently once it is copied. {cure}")


def _comparable(value: Any) -> Any:
    """Returns a value's numbers in one row, or else a key that is equal for equal values."""
    numbers = numbers_in(plain_array(value))
    return comparison_key(value) if numbers is None else numbers


def _agree(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(map(_are_close, first, second))


def _are_close(a: Any, b: Any) -> bool:
    if not (isinstance(a, np.ndarray) and isinstance(b, np.ndarray)):
        return type(a) is type(b) and a == b
    largest = np.max(abs(a), where=np.isfinite(a), initial=0)
    return a.shape == b.shape and np.allclose(a, b, 0, _ROUNDING * largest, equal_nan=True)
