"""Tries an environment and its functions for a few steps, before any job starts."""

import itertools
import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from offpolicy.common.arrays import Array
from offpolicy.common.errors import InputError, warn
from offpolicy.tasks.gymnasium.functions import RecordedCall, TaskFunctions
from offpolicy.tasks.gymnasium.hidden_randomness import check_hidden_draws, warn_of_fixed_seeds
from offpolicy.tasks.gymnasium.pair_features import block_count
from offpolicy.tasks.gymnasium.player import Player
from offpolicy.tasks.gymnasium.randomness import held_by
from offpolicy.tasks.gymnasium.rolled_out import RolledOut
from offpolicy.tasks.gymnasium.second_player import LONGEST_REPLAY, SecondPlayer
from offpolicy.tasks.gymnasium.simulator import NOT_REPEATED
from offpolicy.tasks.streams.steps import MAX_STREAM_FEATURES, WIDEST_DENSE, are_indices, paired
from offpolicy.tasks.streams.stream import HEAD_STEPS, generator_of

_NOT_COPIED = (
    "it cannot be copied within an episode, so each second sample replays its episode so far. The "
    "time grows with the square of an episode's length: if those are long, add a time limit."
)
_READS_ANOTHER = (
    "a function reads the state of an environment object, but it is a copy that is stepped. Let "
    "policies and features use the observation alone. A wrapper can add to it from `self.env`."
)


def tried(stream: RolledOut) -> RolledOut:
    """Runs every check, and returns the stream with its number of features and its first steps."""
    player, generator = stream.new_player(), generator_of(0)
    functions = player.functions
    functions.sample_size = HEAD_STEPS
    steps = list(itertools.islice(player.behave(generator), HEAD_STEPS))
    features = player.features(steps)
    functions.check_answers(answers := functions.take_answers())
    player.simulator.check_global_draws()
    if stream.action_values:
        stream = replace(stream, blocks=block_count(functions, steps[0].place.observation))
    stream = _with_width(stream, features, functions.size)
    if stream.action_values and stream.size <= WIDEST_DENSE and _target_may_mix(functions, answers):
        stream = replace(stream, active=0, listed=stream.active)

    head = _head(stream, stream.new_player())
    if head.tobytes() != _head(stream, stream.new_player()).tobytes():
        raise InputError(NOT_REPEATED)
    _check_that_no_other_environment_is_read(stream, head)
    warn_of_fixed_seeds(stream.new_player(), stream.name)
    if stream.states:
        player.check_repeats(steps)  # It may remember its earlier episodes.
        player.sampled_returns(steps[-1], generator, 1)
        player.simulator.check_global_draws()
        check_hidden_draws(stream.new_player(), stream.name)
    if functions.coverage and (too_wide := functions.coverage.too_wide_words()):
        warn(f"{stream.name}: {too_wide} Set `low` and `high` in `features`.")
    for warning in player.warnings:
        warn(f"{stream.name}: {warning}")
    return replace(stream, head=head, warnings=tuple(player.warnings))


def with_second_samples(stream: RolledOut) -> RolledOut:
    """Returns a tried stream with second samples, or refuses one that cannot draw them."""
    if not stream.states:  # Otherwise these checks were made for the sake of its values.
        player = stream.new_player()
        player.check_repeats(list(itertools.islice(player.behave(generator_of(0)), HEAD_STEPS)))
        check_hidden_draws(stream.new_player(), stream.name)
    try:
        samples, copies_from = _second_samples_of_head(stream, copies_from=0), LONGEST_REPLAY
    except Exception:  # An environment can hold anything. A fault of its own comes again here.
        samples, copies_from = _second_samples_of_head(stream, math.inf), math.inf
        warn(f"{stream.name}: {_NOT_COPIED}")
    head = paired(stream.head, samples)
    return replace(stream, has_second_samples=True, head=head, copies_from=copies_from)


def _second_samples_of_head(stream: RolledOut, copies_from: float) -> Array:
    player = SecondPlayer(stream.new_player(), generator_of(1), copies_from)
    (samples,) = player.second_samples(generator_of(0), iter([stream.head]))
    player.simulator.check_global_draws()
    return samples


def _with_width(stream: RolledOut, features: Array, count: int) -> RolledOut:
    """Returns the stream with the width of these features. Lists point into `count` a block."""
    counted = ", with a block for each action" if stream.blocks else ""
    if are_indices(features):
        size = count * (stream.blocks or 1)
        if size > MAX_STREAM_FEATURES:
            raise InputError(
                f"`features` makes {size:,} features{counted}. Use at most {MAX_STREAM_FEATURES:,}."
            )
        return replace(stream, size=size, active=features.shape[1])
    size = features.shape[1]
    if not 0 < size <= WIDEST_DENSE:
        raise InputError(
            f"`features` gives {size:,} numbers{counted}. Give from 1 to the limit of "
            f"{WIDEST_DENSE:,}, or list the active ones: {{active: function, count: …}}."
        )
    return replace(stream, size=size)


def _target_may_mix(functions: TaskFunctions, answers: list[RecordedCall]) -> bool:
    """Tells whether the target may give two actions a chance, so that x′ has to be dense.

    A function that returns probabilities may, even if the trial has seen only 0s and 1s.
    """
    if callable(functions.target):
        return any(answer.value.ndim for answer in answers if answer.key == "target")
    return bool(np.count_nonzero(functions.target) > 1)


def _head(stream: RolledOut, player: Player) -> Array:
    """Returns the first steps of a run with a fixed seed."""
    return np.concatenate(list(player.steps(generator_of(0), HEAD_STEPS, stream.dtype)))


def _check_that_no_other_environment_is_read(stream: RolledOut, head: Array) -> None:
    """Refuses a function that reads an environment object other than the one that is stepped."""
    player = stream.new_player()
    env = player.simulator.env
    held = held_by((env, player.functions.given))
    cores = [part for part in held if hasattr(type(part), "unwrapped") and part.unwrapped is part]
    others = [core for core in cores if core is not env.unwrapped]
    for other in others:
        with suppress(Exception):  # It was never meant to be stepped here.
            other.reset(seed=1)
            for _ in range(3):
                other.step(int(other.action_space.start))
    if others and _head(stream, player).tobytes() != head.tobytes():
        raise InputError(_READS_ANOTHER)
