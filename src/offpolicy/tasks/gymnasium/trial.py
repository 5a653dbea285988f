"""Tries an environment and its functions for a few steps, before any job starts."""

import itertools
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from offpolicy.common.arrays import Array
from offpolicy.common.errors import InputError, warn
from offpolicy.tasks.gymnasium.hidden_randomness import check_luck, warn_of_fixed_luck
from offpolicy.tasks.gymnasium.player import Environment, Step
from offpolicy.tasks.gymnasium.randomness import held_by
from offpolicy.tasks.gymnasium.rolled_out import RolledOut
from offpolicy.tasks.gymnasium.simulator import NOT_REPEATED, are_same
from offpolicy.tasks.streams.steps import WIDEST_DENSE, are_listed
from offpolicy.tasks.streams.stream import HEAD_STEPS, generator_of

_READS_ANOTHER = (
    "a function reads the state of an environment object, but it is a copy that is stepped. Let "
    "policies and features use the observation alone. A wrapper can add to it from `self.env`."
)


def tried(stream: RolledOut) -> RolledOut:
    """Returns the stream with its width and its head, which only a trial can tell."""
    environment, generator = stream.environment(), generator_of(0)
    functions = environment.functions
    functions.sample_size = HEAD_STEPS
    steps = list(itertools.islice(environment.behave(generator), HEAD_STEPS))
    features = functions.encoded([step.observation for step in steps])
    functions.check_answers(functions.take_answers())
    environment.simulator.check_global_draws()
    stream = _with_width(stream, features, int(getattr(functions.features, "size", 0)))

    head = _head(stream, stream.environment())
    if head.tobytes() != _head(stream, stream.environment()).tobytes():
        raise InputError(NOT_REPEATED)
    _check_that_no_other_environment_is_read(stream, head)
    spare = stream.environment()
    warn_of_fixed_luck(spare.simulator, partial(spare.action, "behaviour"), stream.name)
    if stream.states:
        _try_values(stream, environment, steps, generator)
    for doubt in environment.doubts:
        warn(f"{stream.name}: {doubt}")
    return replace(stream, head=head, doubts=tuple(environment.doubts))


def _with_width(stream: RolledOut, features: Array, count: int) -> RolledOut:
    size = count or features.shape[1]
    if are_listed(features):
        return replace(stream, size=size, active=features.shape[1])
    if not 0 < size <= WIDEST_DENSE:
        raise InputError(
            f"`features` gives {size:,} numbers. Give from 1 to the limit of {WIDEST_DENSE:,}, or "
            "list the active ones: {active: function, count: …}."
        )
    return replace(stream, size=size)


def _head(stream: RolledOut, environment: Environment) -> Array:
    return np.concatenate(list(environment.steps(generator_of(0), HEAD_STEPS, stream.dtype)))


def _check_that_no_other_environment_is_read(stream: RolledOut, head: Array) -> None:
    """A function may hold the user's own environment object, which then stands still."""
    environment = stream.environment()
    env = environment.simulator.env
    held = held_by((env, environment.functions.given))
    environments = [each for each in held if hasattr(type(each), "unwrapped")]
    others = [each for each in environments if each.unwrapped is each and each is not env.unwrapped]
    for other in others:
        with suppress(Exception):  # It was never meant to be stepped here.
            other.reset(seed=1)
            for _ in range(3):
                other.step(int(other.action_space.start))
    if others and _head(stream, environment).tobytes() != head.tobytes():
        raise InputError(_READS_ANOTHER)


def _check_that_earlier_episodes_are_forgotten(environment: Environment, steps: list[Step]) -> None:
    """Refuses an environment that has taken the trial's steps, and does not take them again."""
    for step, again in zip(steps, environment.behave(generator_of(0)), strict=False):
        seen = step.observation, step.reward, step.following
        if not are_same(seen, (again.observation, again.reward, again.following)):
            raise InputError(NOT_REPEATED)


def _try_values(
    stream: RolledOut, environment: Environment, steps: list[Step], generator: np.random.Generator
) -> None:
    _check_that_earlier_episodes_are_forgotten(environment, steps)
    environment.sampled_returns(steps[-1], generator, 1)
    environment.simulator.check_global_draws()
    spare = stream.environment()
    check_luck(spare.simulator, partial(spare.action, "behaviour"), stream.name)
