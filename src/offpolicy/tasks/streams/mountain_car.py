"""Simulates Mountain Car with Gymnasium's dynamics and no time limit, many episodes at once."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats, Ints
from offpolicy.common.digests import digest
from offpolicy.tasks.streams.coding import Box, Coding
from offpolicy.tasks.streams.steps import chunk_rows, fill_value, step_type
from offpolicy.tasks.streams.stream import Evaluation, Stream, generator_of

NAME = "mountain_car"
BOX = Box(low=(-1.2, -0.07), high=(0.6, 0.07))  # Position and velocity.
_GOAL, _FORCE, _GRAVITY = 0.5, 0.001, 0.0025
_ACTIONS = 3  # Push left, coast, push right.
_EPISODES_AT_ONCE = 512
_EVALUATION_STATES = 500


def move(position: Floats, velocity: Floats, action: Ints) -> tuple[Floats, Floats, Bools]:
    """Returns the next position and velocity, and whether that is the goal."""
    velocity = velocity + ((action - 1) * _FORCE - _GRAVITY * np.cos(3 * position))
    velocity = np.minimum(np.maximum(velocity, BOX.low[1]), BOX.high[1])
    position = np.minimum(np.maximum(position + velocity, BOX.low[0]), BOX.high[0])
    velocity[(position == BOX.low[0]) & (velocity < 0)] = 0
    return position, velocity, (position >= _GOAL) & (velocity >= 0)


def target_action(velocity: Floats) -> Ints:
    """Returns the action that pushes along the velocity, or coasts if that is 0."""
    return 1 + np.sign(velocity).astype(np.int64)


def drive(
    position: Floats, velocity: Floats, epsilon: float, generator: np.random.Generator
) -> tuple[Floats, Bools, Ints]:
    """Drives an episode from each start, and puts the episodes end to end.

    Returns each step's state, whether its action was the target's, and each episode's length.
    """
    episode, ticks = np.arange(len(position)), []
    while len(episode):
        wanted, draw = target_action(velocity), generator.random(len(episode))
        action = wanted.copy()
        action[draw < epsilon] = draw[draw < epsilon] / epsilon * _ACTIONS
        ticks.append((episode, position, velocity, action == wanted))
        position, velocity, arrived = move(position, velocity, action)
        if arrived.any():
            episode, position, velocity = episode[~arrived], position[~arrived], velocity[~arrived]
    episode, position, velocity, followed = map(np.concatenate, zip(*ticks, strict=True))
    order = np.argsort(episode.astype(np.int16), kind="stable")
    states = np.column_stack([position[order], velocity[order]])
    return states, followed[order], np.bincount(episode)


def _episodes(epsilon: float, generator: np.random.Generator) -> tuple[Floats, Bools, Ints]:
    """Drives a batch of episodes from random starts, and returns what `drive` does."""
    position = generator.uniform(-0.6, -0.4, _EPISODES_AT_ONCE)
    return drive(position, np.zeros(_EPISODES_AT_ONCE), epsilon, generator)


def driven_steps(coding: Coding, epsilon: float, generator: np.random.Generator) -> Iterator[Array]:
    """Yields the behaviour's steps in chunks, without end."""
    dtype = step_type(coding.size, coding.active)
    name = "active" if coding.active else "x"
    while True:
        states, followed, lengths = _episodes(epsilon, generator)
        states = np.vstack([states, states[:1]])  # The last step needs some next state.
        gamma = np.ones(len(followed))
        gamma[np.cumsum(lengths) - 1] = 0
        rows = chunk_rows(dtype)
        for first in range(0, len(followed), rows):
            features = coding(states[first : first + rows + 1])
            chunk = slice(first, first + rows)
            steps = np.zeros(len(features) - 1, dtype)
            steps["reward"] = -1
            steps["gamma"] = gamma[chunk]
            steps["pi"] = followed[chunk]
            steps["b"] = epsilon / _ACTIONS + (1 - epsilon) * followed[chunk]
            steps[name], steps[f"{name}_next"] = features[:-1], features[1:]
            steps[f"{name}_next"][gamma[chunk] == 0] = fill_value(features)
            yield steps


@lru_cache(maxsize=4)
def valued_states(epsilon: float, seed: int) -> tuple[Floats, Floats]:
    """Returns states from the behaviour's long run, and their exact values under the target."""
    generator = generator_of(seed)
    states = generator.choice(_episodes(epsilon, generator)[0], _EVALUATION_STATES, replace=False)
    return states, -drive(states[:, 0], states[:, 1], 0, generator)[2].astype(float)


@dataclass(frozen=True, eq=False, kw_only=True)
class MountainCar(Stream):
    """Drives each run anew when it is asked for, which is quicker than storing it."""

    coding: Coding = field()  # It has no default, unlike that of other streams.
    epsilon: float
    seed: int
    is_stored = False

    @property
    def key(self) -> str:
        return digest(repr(self.coding), self.epsilon, self.seed, self.held_out)

    def chunks(self, run: int) -> Iterator[Array]:
        return driven_steps(self.coding, self.epsilon, generator_of(self.seed, run))

    def evaluation(self, run: int) -> Evaluation:
        states, values = valued_states(self.epsilon, self.seed)
        return Evaluation(self.coding(states), values, np.ones(len(values)), np.zeros(len(values)))

    def max_pi_b_range(self) -> tuple[float, float]:
        return self.epsilon / _ACTIONS or 1, 1
