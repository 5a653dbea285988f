"""Plays an environment for a moment, to tell how long its roll-out will take."""

import time
from collections.abc import Callable
from itertools import cycle

from offpolicy.tasks.gymnasium.player import blaming
from offpolicy.tasks.gymnasium.rolled_out import RolledOut
from offpolicy.tasks.gymnasium.second_player import SecondPlayer
from offpolicy.tasks.streams.steps import unpaired
from offpolicy.tasks.streams.stream import generator_of

_TIMED_SECONDS = 0.1
_STEPS_AT_ONCE, _FEW_STATES = 100, 8


def rollout_seconds(stream: RolledOut) -> float:
    """Estimates the CPU time of the runs, and of valuing the evaluation states."""
    generator = generator_of(stream.seed)
    with blaming(stream.name):
        player = stream.new_player()
        playing = _mean_seconds(lambda: list(player.steps(generator, _STEPS_AT_ONCE, stream.dtype)))
        seconds = playing * stream.runs * stream.length / _STEPS_AT_ONCE
        if stream.has_second_samples:
            seconds += _second_sample_seconds(stream) * stream.runs * stream.length
        if stream.states:
            start = time.process_time()
            states = cycle(player.visited(generator, _FEW_STATES))
            choosing = (time.process_time() - start) / _FEW_STATES
            valuing = _mean_seconds(lambda: player.sampled_returns(next(states), generator, 2))
            seconds += stream.states * (choosing + valuing * stream.rollouts / 2)
    return 2 * seconds if stream.keeps_state else seconds  # All is then done twice.


def _second_sample_seconds(stream: RolledOut) -> float:
    """Returns the mean time of a second sample, over the steps of the trial."""
    player = SecondPlayer(stream.new_player(), generator_of(1), stream.copies_from)
    start = time.process_time()
    next(player.second_samples(generator_of(0), iter([unpaired(stream.head)])))
    return (time.process_time() - start) / len(stream.head)


def _mean_seconds(work: Callable[[], object]) -> float:
    start, count = time.process_time(), 0
    while not count or time.process_time() - start < _TIMED_SECONDS:
        work()
        count += 1
    return (time.process_time() - start) / count
