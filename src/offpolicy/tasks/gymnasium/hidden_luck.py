"""Looks for luck that reset() settles in advance, which all rollouts from a state would share.

A little of it, such as a dealer's card, is part of the state. Noise for step after step is not.
"""

import copy
import gc
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.common.errors import InputError, warn
from offpolicy.tasks.gymnasium.luck import generators_in, held_by, position, reseed
from offpolicy.tasks.gymnasium.simulator import Result, Simulator, are_same

Policy = Callable[[Any, np.random.Generator], int]
_STEPS = 30
_SEEDS_FOR_FUTURES, _SEEDS_FOR_STOCKS = 48, 6
_CUTS = 13  # Enough for three steps that use up four numbers each.
_FEW_FUTURES = 4
_SMALLEST_SEED = 2**20  # A whole number this large, which the seed decides, is taken for a seed.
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


def check_luck(simulator: Simulator, behaviour: Policy, name: str) -> None:
    """Refuses noise that is drawn ahead, and warns of other luck that reset() hides."""
    episodes = _Episodes(simulator, behaviour)
    futures, steps_draw = _most_futures(episodes)
    if futures > _FEW_FUTURES and not steps_draw and not _has_hidden_state(episodes):
        raise InputError(_DRAWN_AHEAD)
    for seed in range(_SMALLEST_SEED, _SMALLEST_SEED + _SEEDS_FOR_STOCKS):
        # A stock may also be drawn by the first step.
        if _uses_stock(episodes, seed, 0) or _uses_stock(episodes, seed, 1):
            raise InputError(_DRAWN_AHEAD)
    if _uses_kept_seed(episodes):
        raise InputError(_DRAWN_AHEAD)
    if futures > 1:
        warn(f"{name}: {_HIDDEN}")


class _Episodes:
    """Plays episodes in which only what reset() leaves behind depends on the seed."""

    def __init__(self, simulator: Simulator, behaviour: Policy) -> None:
        self.simulator, self.behaviour = simulator, behaviour

    def start(self, seed: int, steps: int = 0) -> list[Any]:
        """Starts an episode, takes some steps, and returns all that the environment then holds."""
        self.observation, self.ended = self.simulator.reset(seed), False
        self.choices = np.random.default_rng(0)
        self.generators = generators_in(self.simulator.env)
        reseed(self.generators, seed if steps else 0)
        for _ in range(steps):
            self.step()
        return list(held_by(self.simulator.env))

    def step(self) -> Result:
        result = self.simulator.step(self.behaviour(self.observation, self.choices))
        self.observation, self.ended = result.observation, result.terminated or result.truncated
        return result

    def finish(self) -> list[Result]:
        results: list[Result] = []
        while not self.ended and len(results) < _STEPS:
            results.append(self.step())
        return results

    def first_difference(self, usual: list[Result]) -> int | None:
        """Goes on with an episode that was tampered with, until it departs from the usual one."""
        with suppress(Exception):  # It may now be in a state that it cannot handle.
            for time, result in enumerate(usual):
                if not are_same(self.step(), result):
                    return time
        return None


def _most_futures(episodes: _Episodes) -> tuple[int, bool]:
    """Returns the most ways that episodes with one start went on, and whether steps draw."""
    futures, steps_draw = defaultdict(set), False
    for seed in range(_SEEDS_FOR_FUTURES):
        episodes.start(seed)
        first, before = _text(episodes.observation), list(map(position, episodes.generators))
        futures[first].add(_text(episodes.finish()))
        steps_draw |= before != list(map(position, episodes.generators))
    return max(map(len, futures.values())), steps_draw


def _has_hidden_state(episodes: _Episodes) -> bool:
    """Says whether the seed decides some of its numbers, but not one for each step to come."""
    seeds = range(_SMALLEST_SEED, _SMALLEST_SEED + _SEEDS_FOR_STOCKS)
    starts = [_numbers(episodes.start(seed), seed) for seed in seeds]
    steps = len(episodes.finish())
    end = _numbers(list(held_by(episodes.simulator.env)), seeds[-1])
    if len({len(numbers) for numbers in (*starts, end)}) > 1:
        return True
    by_seed = np.any(np.array(starts) != starts[0], axis=0)
    lasting = by_seed & (end == starts[-1])
    return bool(by_seed.any() and lasting.sum() < max(3, steps))


def _numbers(held: list[Any], seed: int) -> Floats:
    """Returns all the numbers that some objects hold, but for the seed itself."""
    parts = []
    for each in held:
        if isinstance(each, np.ndarray) and each.dtype.kind in "biuf":
            parts.append(each.ravel())
        else:
            parts.append(
                np.array([x for x in gc.get_referents(each) if isinstance(x, Real)], float)
            )
    numbers = np.nan_to_num(np.concatenate(parts))
    return numbers[numbers != seed]


def _text(value: Any) -> Any:
    """Returns something that can be a key, and is equal for equal observations."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.tobytes()
    if isinstance(value, list | tuple | np.ndarray):
        return tuple(map(_text, value))
    if isinstance(value, dict):
        return tuple((key, _text(part)) for key, part in value.items())
    return (
        _text(vars(value))
        if hasattr(value, "__dict__") and " at 0x" in repr(value)
        else repr(value)
    )


def _sequences(held: list[Any]) -> Iterator[tuple[bytes, Any]]:
    """Yields the arrays, lists and queues of numbers that could be changed, with their contents."""
    for each in held:
        if not isinstance(each, np.ndarray | list | deque):
            continue
        if isinstance(each, np.ndarray) and not each.flags.writeable:
            continue
        with suppress(Exception):  # A list can hold anything.
            if len(each) > 2 and np.asarray(each).dtype.kind in "biuf":
                yield _contents(each), each


def _contents(numbers: Any) -> bytes:
    return np.asarray(numbers, float).tobytes()


def _uses_stock(episodes: _Episodes, seed: int, lead: int) -> bool:
    """Says whether some numbers that the seed decides are used up in order, step by step."""
    of_another = dict(_sequences(episodes.start(seed + _SEEDS_FOR_STOCKS, lead)))
    stocks = dict(_sequences(episodes.start(seed, lead))).keys() - of_another.keys()
    if not stocks or episodes.ended:
        return False
    usual = [episodes.step()]
    left = dict(_sequences(list(held_by(episodes.simulator.env))))
    usual += episodes.finish()
    for stock in stocks:
        # A step rewrites its state, but it leaves a stock alone or takes from one end.
        kept = [rest for rest in left if stock.startswith(rest) or stock.endswith(rest)]
        if kept and _lasts_step_by_step(episodes, seed, lead, stock, usual):
            return True
    return False


def _lasts_step_by_step(
    episodes: _Episodes, seed: int, lead: int, stock: bytes, usual: list[Result]
) -> bool:
    """Overwrites less and less of the stock. Does the episode then change later and later?"""

    def first_change(cut: int, direction: int, extreme: Any) -> int:
        found = dict(_sequences(episodes.start(seed, lead))).get(stock)
        if found is None:
            return len(usual)
        original = copy.deepcopy(list(found))
        filler = original[extreme(np.reshape(original, (len(found), -1)).sum(axis=1))]
        for place in range(len(found))[::direction][cut:]:
            found[place] = copy.copy(filler)
        time = episodes.first_difference(usual)
        return len(usual) if time is None else time

    for direction in (1, -1):
        times = set()
        for cut in range(_CUTS):
            time = min(first_change(cut, direction, extreme) for extreme in (np.argmin, np.argmax))
            if time == len(usual):
                break
            times.add(time)
        if any({time + 1, time + 2} <= times for time in times):
            return True
    return False


def _kept_seeds(held: list[Any]) -> dict[tuple[str, int], Any]:
    """Returns the objects that have a large whole number as an attribute, by its name and value."""
    found = {}
    for each in held:
        attributes = getattr(each, "__dict__", None)
        for name, value in attributes.items() if type(attributes) is dict else ():
            if isinstance(value, int | np.integer) and value >= _SMALLEST_SEED:
                found[name, int(value)] = each
    return found


def _uses_kept_seed(episodes: _Episodes) -> bool:
    """Says whether steps work their luck out from a number that reset() has kept."""
    seed = 2 * _SMALLEST_SEED
    of_another = _kept_seeds(episodes.start(seed + 1))
    kept = _kept_seeds(episodes.start(seed)).keys() - of_another.keys()
    usual = episodes.finish()
    for name, value in kept:
        for change in range(1, 9):
            if owner := _kept_seeds(episodes.start(seed)).get((name, value)):
                vars(owner)[name] ^= change
                if episodes.first_difference(usual) is not None:
                    return True
    return False
