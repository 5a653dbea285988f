"""Looks for draws that reset() makes in advance, which all rollouts from a state would share.

A little of that, such as a dealer's card, is part of the state. Noise for step after step is not.
To find it, we overwrite the numbers that the environment holds, and see which steps then change.
"""

import bisect
from collections import defaultdict
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.common.errors import InputError, warn
from offpolicy.tasks.gymnasium.held_numbers import HeldNumbers, held_numbers_in
from offpolicy.tasks.gymnasium.player import Player
from offpolicy.tasks.gymnasium.randomness import generator_state, generators_in, held_by, reseed
from offpolicy.tasks.gymnasium.simulator import comparison_key

_STEPS = 30  # How far each episode is played.
_SMALLEST_SEED = 2**20  # An integer this large, which the seed decides, may be a seed itself.
_SEEDS = range(2**30, 2**30 + 48)
_FEW_SEEDS = _SEEDS[:6]
_FEW_FUTURES = 4  # A hidden state may make one start go on in this many ways.
_MOST_TIMES = 5  # How many first changes are looked for in one set of numbers.
_DRAWN_AHEAD = (
    "reset() settles the luck of the steps to come, so all rollouts from a state would have the "
    "same. Draw each number from `self.np_random` in the step() that uses it, or measure pbe, "
    "which needs no rollouts, with rules that take no second sample."
)
_HIDDEN = (
    "reset() draws something that the observation hides, such as a dealer's card. It is part of "
    "the state that is valued, so √VE includes its effect, which no features can predict. To "
    "average over it, draw it in step()."
)
_FIXED_SEED = (
    "step() draws from a generator that reset() always gives the same seed, so all episodes and "
    "rollouts have the same luck. Seed it with the `seed` argument of reset()."
)


def warn_of_fixed_seeds(player: Player, name: str) -> None:
    """Warns if the steps draw from a generator that has a fixed seed."""
    fixed = player.simulator.fixed_states()
    if not fixed:
        return
    episodes = _Episodes(player)
    for seed in _FEW_SEEDS:
        episodes.reset(seed)
        generators = player.simulator.generators_in_states(fixed)
        episodes.play(_STEPS)
        if any(generator_state(generator) not in fixed for generator in generators):
            warn(f"{name}: {_FIXED_SEED}")
            return


def check_hidden_draws(player: Player, name: str) -> None:
    """Refuses noise that is drawn ahead, and warns of other draws that reset() is seen to hide."""
    episodes = _Episodes(player)
    futures, steps_draw = _most_futures(episodes)
    if futures > _FEW_FUTURES and not steps_draw and not _seed_decides_numbers(episodes):
        raise InputError(_DRAWN_AHEAD)  # Its generator is of a kind that cannot be found.
    for seed in _FEW_SEEDS:
        # The first step may draw ahead as well.
        if _has_drawn_ahead(episodes, seed, 0) or _has_drawn_ahead(episodes, seed, 1):
            raise InputError(_DRAWN_AHEAD)
    if futures > 1:
        warn(f"{name}: {_HIDDEN}")


class _Episodes:
    """Plays episodes of the behaviour in which the seed decides only what reset() has drawn."""

    def __init__(self, player: Player) -> None:
        self.player, self.simulator = player, player.simulator

    def reset(self, seed: int) -> None:
        """Starts an episode, and leaves the generators as the environment has set them."""
        self.observation = self.simulator.reset(seed)
        self.ended = False
        self.choices = np.random.default_rng(0)

    def start(self, seed: int, lead: int = 0) -> None:
        """Starts an episode and takes `lead` steps. With none, later draws ignore the seed."""
        self.reset(seed)
        self.generators = generators_in(self.simulator.env)
        reseed(self.generators, seed * lead)
        self.play(lead)

    def play(self, steps: int) -> list[Any]:
        """Returns what each of the next steps gives, as far as the episode goes."""
        results: list[Any] = []
        while not self.ended and len(results) < steps:
            result = self.simulator.step(
                self.player.action("behaviour", self.observation, self.choices)
            )
            self.observation = result.observation
            self.ended = result.terminated or result.truncated
            results.append(comparison_key(result))
        return results

    def held_numbers(self) -> list[HeldNumbers]:
        """Returns the numbers that the environment now holds."""
        return held_numbers_in(list(held_by(self.simulator.env)))


def _most_futures(episodes: _Episodes) -> tuple[int, bool]:
    """Returns the most ways that episodes with one start went on, and whether steps draw."""
    futures = defaultdict(set)
    steps_draw = False
    for seed in _SEEDS:
        episodes.start(seed)
        first = comparison_key(episodes.observation)
        before = list(map(generator_state, episodes.generators))
        futures[first].add(tuple(episodes.play(_STEPS)))
        steps_draw |= before != list(map(generator_state, episodes.generators))
    return max(map(len, futures.values())), steps_draw


def _seed_decides_numbers(episodes: _Episodes) -> bool:
    """Tells whether the seed decides any number that could be a hidden state."""
    held = set()
    for seed in _FEW_SEEDS:
        episodes.start(seed)
        held.add(
            tuple(
                group.as_bytes for group in episodes.held_numbers() if not _has_seed(group.numbers)
            )
        )
    return len(held) > 1


def _has_seed(numbers: Floats) -> bool:
    """Tells whether any of the numbers is an integer large enough to be a seed."""
    return bool(np.any((numbers >= _SMALLEST_SEED) & (numbers == np.floor(numbers))))


def _has_drawn_ahead(episodes: _Episodes, seed: int, lead: int) -> bool:
    """Tells whether the steps after the `lead` take their noise from numbers already held."""
    episodes.start(seed + len(_SEEDS), lead)
    with_another_seed = {group.as_bytes for group in episodes.held_numbers()}
    episodes.start(seed, lead)
    by_seed = [
        group for group in episodes.held_numbers() if group.as_bytes not in with_another_seed
    ]
    usual = episodes.play(1)
    left = [group.as_bytes for group in episodes.held_numbers()]
    usual += episodes.play(_STEPS - 1)
    for group in by_seed:
        stock = _Stock(episodes, seed, lead, group, usual)
        # A step rewrites its state, but it leaves a stock of noise alone or takes from one end.
        lasts = any(
            group.as_bytes.startswith(rest) or group.as_bytes.endswith(rest) for rest in left
        )
        if (lasts or seed in group.numbers) and stock.seeds_the_steps():
            return True
        if lasts and stock.is_used_step_by_step():
            return True
    return False


class _Stock:
    """Overwrites some numbers that the seed decides, to see at which steps they matter."""

    def __init__(
        self, episodes: _Episodes, seed: int, lead: int, group: HeldNumbers, usual: list[Any]
    ) -> None:
        self.episodes, self.seed, self.lead = episodes, seed, lead
        self.group, self.numbers, self.usual = group, group.numbers, usual
        self.never = len(usual)  # `usual` is what the steps give if nothing is overwritten.

    def first_change(self, numbers: Floats) -> int:
        """Returns the first step that differs when the stock holds `numbers`, or else `never`."""
        self.episodes.start(self.seed, self.lead)
        groups = self.episodes.held_numbers()
        # They may make a state that the environment cannot handle.
        with suppress(Exception), ExitStack() as afterwards:
            for group in groups:
                if group.name == self.group.name and group.as_bytes == self.group.as_bytes:
                    group.overwrite(numbers)
                    if isinstance(group.value, np.ndarray):  # It may be a view of lasting data.
                        afterwards.callback(group.overwrite, group.numbers)
            for time, result in enumerate(self.usual):
                if self.episodes.play(1) != [result]:
                    return time
        return self.never

    def seeds_the_steps(self) -> bool:
        """Tells whether the numbers are a seed that the steps work their noise out from."""
        if len(self.numbers) > 4 or not _has_seed(self.numbers):
            return False
        others = (self.numbers + k * (self.numbers >= _SMALLEST_SEED) for k in (1, 2))
        return any(self.first_change(numbers) < self.never for numbers in others)

    def is_used_step_by_step(self) -> bool:
        """Tells whether three steps in a row each depend on numbers that no earlier one did."""
        if len(self.numbers) < 3:
            return False
        for direction in (1, -1):
            times = self._times_of_change(direction)
            if any({time + 1, time + 2} <= times for time in times):
                return True
        return False

    def _times_of_change(self, direction: int) -> set[int]:
        """Returns when the episode first changes, as less and less of the stock is overwritten.

        The numbers that are spared are the first ones, or with a `direction` of -1 the last.
        """

        def time_with(spared: int) -> int:
            times = []
            for extreme in (self.numbers.min(), self.numbers.max()):
                numbers = self.numbers.copy()
                numbers[::direction][spared:] = extreme
                times.append(self.first_change(numbers))
            return min(times)

        times: set[int] = set()
        spared = 0
        while len(times) < _MOST_TIMES and (time := time_with(spared)) < self.never:
            times.add(time)
            spared = bisect.bisect_right(range(len(self.numbers)), time, spared + 1, key=time_with)
        return times
