"""Looks for luck that reset() settles in advance, which all rollouts from a state would share.

A little of it, such as a dealer's card, is part of the state. Noise for step after step is not.
"""

import bisect
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.common.errors import InputError, warn
from offpolicy.tasks.gymnasium.held_numbers import Nest, nests_in
from offpolicy.tasks.gymnasium.randomness import generators_in, held_by, position, reseed
from offpolicy.tasks.gymnasium.simulator import Simulator, contents

Policy = Callable[[Any, np.random.Generator], int]
_STEPS = 30
_SMALLEST_SEED = 2**20  # A whole number this large, which the seed decides, may be a seed itself.
_SEEDS = range(2**30, 2**30 + 48)
_SEEDS_FOR_STOCKS = _SEEDS[:6]
_FEW_FUTURES = 4
_MOST_TIMES = 5
_DRAWN_AHEAD = (
    "reset() settles the luck of the steps to come, so all rollouts from a state would have the "
    "same. Draw each number from `self.np_random` in the step() that uses it, or measure pbe, "
    "which needs no rollouts."
)
_HIDDEN = (
    "reset() draws something that the observation hides, such as a dealer's card. It is part of "
    "the state that is valued, so √VE includes its effect, which no features can predict. To "
    "average over it, draw it in step()."
)
_SAME_LUCK = (
    "step() draws from a generator that reset() always gives the same seed, so all episodes and "
    "rollouts have the same luck. Seed it with the `seed` argument of reset()."
)


def warn_of_fixed_luck(simulator: Simulator, behaviour: Policy, name: str) -> None:
    """Warns if the steps draw from a generator that has a fixed seed."""
    fixed = simulator.fixed_positions()
    if not fixed:
        return
    episodes = _Episodes(simulator, behaviour)
    for seed in _SEEDS_FOR_STOCKS:
        episodes.reset(seed)
        generators = [each for each in simulator.generators() if position(each) in fixed]
        episodes.play(_STEPS)
        if any(position(each) not in fixed for each in generators):
            warn(f"{name}: {_SAME_LUCK}")
            return


def check_luck(simulator: Simulator, behaviour: Policy, name: str) -> None:
    """Refuses noise that is drawn ahead, and warns of other luck that reset() is seen to hide."""
    episodes = _Episodes(simulator, behaviour)
    futures, steps_draw = _most_futures(episodes)
    if futures > _FEW_FUTURES and not steps_draw and not _seed_decides_numbers(episodes):
        raise InputError(_DRAWN_AHEAD)  # Its generator is of a kind that cannot be found.
    for seed in _SEEDS_FOR_STOCKS:
        # The first step may draw ahead as well.
        if _has_drawn_ahead(episodes, seed, 0) or _has_drawn_ahead(episodes, seed, 1):
            raise InputError(_DRAWN_AHEAD)
    if futures > 1:
        warn(f"{name}: {_HIDDEN}")


class _Episodes:
    """Plays episodes in which only what they have started with depends on the seed."""

    def __init__(self, simulator: Simulator, behaviour: Policy) -> None:
        self.simulator, self.behaviour = simulator, behaviour

    def reset(self, seed: int) -> None:
        """Starts an episode, and leaves the generators as the environment has set them."""
        self.observation, self.ended = self.simulator.reset(seed), False
        self.choices = np.random.default_rng(0)

    def start(self, seed: int, lead: int = 0) -> None:
        """Starts an episode, and takes `lead` steps with luck that the seed decides."""
        self.reset(seed)
        self.generators = generators_in(self.simulator.env)
        reseed(self.generators, seed * lead)
        self.play(lead)

    def play(self, steps: int) -> list[Any]:
        """Returns what each of the next steps gives, as far as the episode goes."""
        results: list[Any] = []
        while not self.ended and len(results) < steps:
            result = self.simulator.step(self.behaviour(self.observation, self.choices))
            self.observation, self.ended = result.observation, result.terminated or result.truncated
            results.append(contents(result))
        return results

    def nests(self) -> list[Nest]:
        """Returns the numbers that the environment now holds."""
        return nests_in(list(held_by(self.simulator.env)))


def _most_futures(episodes: _Episodes) -> tuple[int, bool]:
    """Returns the most ways that episodes with one start went on, and whether steps draw."""
    futures, steps_draw = defaultdict(set), False
    for seed in _SEEDS:
        episodes.start(seed)
        first, before = contents(episodes.observation), list(map(position, episodes.generators))
        futures[first].add(tuple(episodes.play(_STEPS)))
        steps_draw |= before != list(map(position, episodes.generators))
    return max(map(len, futures.values())), steps_draw


def _seed_decides_numbers(episodes: _Episodes) -> bool:
    """Says whether the seed decides any number that could be a hidden state."""
    held = set()
    for seed in _SEEDS_FOR_STOCKS:
        episodes.start(seed)
        held.add(tuple(nest.contents for nest in episodes.nests() if not _has_seed(nest.numbers)))
    return len(held) > 1


def _has_seed(numbers: Floats) -> bool:
    return bool(np.any((numbers >= _SMALLEST_SEED) & (numbers == np.floor(numbers))))


def _has_drawn_ahead(episodes: _Episodes, seed: int, lead: int) -> bool:
    """Says whether the steps after the `lead` take their luck from numbers that are there now."""
    episodes.start(seed + len(_SEEDS), lead)
    of_another = {nest.contents for nest in episodes.nests()}
    episodes.start(seed, lead)
    by_seed = [nest for nest in episodes.nests() if nest.contents not in of_another]
    usual = episodes.play(1)
    left = [nest.contents for nest in episodes.nests()]
    usual += episodes.play(_STEPS - 1)
    for nest in by_seed:
        stock = _Stock(episodes, seed, lead, nest, usual)
        # A step rewrites its state, but it leaves a stock alone or takes from one end.
        lasts = any(nest.contents.startswith(rest) or nest.contents.endswith(rest) for rest in left)
        if (lasts or seed in nest.numbers) and stock.seeds_the_steps():
            return True
        if lasts and stock.is_used_step_by_step():
            return True
    return False


class _Stock:
    """Some numbers that the seed decides, which are tampered with to see when they matter."""

    def __init__(
        self, episodes: _Episodes, seed: int, lead: int, nest: Nest, usual: list[Any]
    ) -> None:
        self.episodes, self.seed, self.lead = episodes, seed, lead
        self.nest, self.numbers, self.usual = nest, nest.numbers, usual
        self.never = len(usual)

    def first_change(self, numbers: Floats) -> int:
        """Returns the first step that other numbers in their place change, or else `never`."""
        self.episodes.start(self.seed, self.lead)
        nests = self.episodes.nests()
        # They may make a state that the environment cannot handle.
        with suppress(Exception), ExitStack() as afterwards:
            for nest in nests:
                if nest.name == self.nest.name and nest.contents == self.nest.contents:
                    nest.overwrite(numbers)
                    if isinstance(nest.value, np.ndarray):  # It may be a view of lasting data.
                        afterwards.callback(nest.overwrite, nest.numbers)
            for time, result in enumerate(self.usual):
                if self.episodes.play(1) != [result]:
                    return time
        return self.never

    def seeds_the_steps(self) -> bool:
        """Says whether the numbers are a seed that the steps work their luck out from."""
        if len(self.numbers) > 4 or not _has_seed(self.numbers):
            return False
        others = (self.numbers + k * (self.numbers >= _SMALLEST_SEED) for k in (1, 2))
        return any(self.first_change(numbers) < self.never for numbers in others)

    def is_used_step_by_step(self) -> bool:
        """Says whether three steps in a row are each the first to depend on more of the numbers."""
        if len(self.numbers) < 3:
            return False
        for direction in (1, -1):
            times = self._times(direction)
            if any({time + 1, time + 2} <= times for time in times):
                return True
        return False

    def _times(self, direction: int) -> set[int]:
        """Returns when the episode first changes, as less and less of the stock is overwritten."""

        def time_with(spared: int) -> int:
            times = []
            for extreme in (self.numbers.min(), self.numbers.max()):
                numbers = self.numbers.copy()
                numbers[::direction][spared:] = extreme
                times.append(self.first_change(numbers))
            return min(times)

        times, spared = set[int](), 0
        while len(times) < _MOST_TIMES and (time := time_with(spared)) < self.never:
            times.add(time)
            spared = bisect.bisect_right(range(len(self.numbers)), time, spared + 1, key=time_with)
        return times
