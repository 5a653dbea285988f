"""Simulates Mountain Car with Gymnasium's dynamics and no time limit, many episodes at once."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats, Ints
from offpolicy.common.digests import digest
from offpolicy.tasks.streams.coding import Box, Coding
from offpolicy.tasks.streams.steps import (
    feature_fields,
    fill_value,
    in_action_block,
    paired,
    stretch_rows,
)
from offpolicy.tasks.streams.stream import HEAD_STEPS, Evaluation, Stream, generator_of

NAME = "mountain_car"
BOX = Box(low=(-1.2, -0.07), high=(0.6, 0.07))  # Position and velocity.
_GOAL, _FORCE, _GRAVITY = 0.5, 0.001, 0.0025
ACTIONS = 3  # Push left, coast, push right.
_EPISODES_AT_ONCE = 512
_EVALUATION_STATES = 500
_SECOND_SAMPLES = 1  # Sets their random numbers apart from those of the run.
_Coded = tuple[Floats, Array]  # Some states, and the features that the coding gives them.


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


def _behaviour_action(velocity: Floats, epsilon: float, generator: np.random.Generator) -> Ints:
    """Draws the target's action, or with probability `epsilon` any action."""
    action, draw = target_action(velocity), generator.random(len(velocity))
    action[draw < epsilon] = draw[draw < epsilon] / epsilon * ACTIONS
    return action


def drive(
    position: Floats, velocity: Floats, epsilon: float, generator: np.random.Generator
) -> tuple[Floats, Ints, Ints]:
    """Drives an episode from each start, and puts the episodes end to end.

    Returns each step's state and action, and each episode's length.
    """
    episode, ticks = np.arange(len(position)), []
    while len(episode):
        action = _behaviour_action(velocity, epsilon, generator)
        ticks.append((episode, position, velocity, action))
        position, velocity, arrived = move(position, velocity, action)
        if arrived.any():
            episode, position, velocity = episode[~arrived], position[~arrived], velocity[~arrived]
    episode, position, velocity, action = map(np.concatenate, zip(*ticks, strict=True))
    order = np.argsort(episode.astype(np.int16), kind="stable")
    states = np.column_stack([position[order], velocity[order]])
    return states, action[order], np.bincount(episode)


def _episodes(epsilon: float, generator: np.random.Generator) -> tuple[Floats, Ints, Ints]:
    """Drives a batch of episodes from random starts, and returns what `drive` does."""
    position = generator.uniform(-0.6, -0.4, _EPISODES_AT_ONCE)
    return drive(position, np.zeros(_EPISODES_AT_ONCE), epsilon, generator)


def _target_returns(states: Floats, gamma: float) -> Floats:
    """Returns each state's exact value: the target draws nothing, and every step pays −1."""
    lengths = drive(states[:, 0], states[:, 1], 0, generator_of(0))[2]
    return -np.cumsum(gamma ** np.arange(lengths.max(), dtype=float))[lengths - 1]


@lru_cache(maxsize=4)
def valued_states(epsilon: float, seed: int, gamma: float = 1.0) -> tuple[Floats, Floats]:
    """Returns states from the behaviour's long run, and their exact values under the target."""
    generator = generator_of(seed)
    states = generator.choice(_episodes(epsilon, generator)[0], _EVALUATION_STATES, replace=False)
    return states, _target_returns(states, gamma)


@lru_cache(maxsize=4)
def valued_pairs(epsilon: float, seed: int, gamma: float) -> tuple[Floats, Ints, Floats]:
    """Returns each of the `valued_states` with each action, and the exact values of those pairs."""
    states = np.repeat(valued_states(epsilon, seed, gamma)[0], ACTIONS, axis=0)
    actions = np.arange(len(states)) % ACTIONS
    following, arrived = _moved(states, actions)
    return states, actions, -1 + gamma * ~arrived * _target_returns(following, gamma)


def _moved(states: Floats, actions: Ints) -> tuple[Floats, Bools]:
    """Returns the next states, and whether each is the goal."""
    position, velocity, arrived = move(states[:, 0], states[:, 1], actions)
    return np.column_stack([position, velocity]), arrived


@dataclass(frozen=True, eq=False, kw_only=True)
class MountainCar(Stream):
    """Drives each run anew when it is asked for, which is quicker than storing it."""

    coding: Coding = field()  # It has no default, unlike that of other streams.
    epsilon: float
    gamma: float
    seed: int
    is_stored = False

    @property
    def key(self) -> str:
        usual = repr(self.coding), self.epsilon, self.seed, self.held_out
        if self.gamma == 1 and not self.action_values and self.initial_weights is None:
            return digest(*usual)  # Stored results have this key.
        return digest(*usual, self.gamma, self.action_values, self.initial_weights)

    def with_head(self) -> "MountainCar":
        """Returns the stream with the start of its first run as its `head`."""
        return replace(self, head=next(self.stretches(0))[:HEAD_STEPS].copy())

    def stretches(self, run: int) -> Iterator[Array]:
        generator, rows = generator_of(self.seed, run), stretch_rows(self.dtype)
        luck = generator_of(self.seed, run, _SECOND_SAMPLES)
        while True:
            states, actions, lengths = _episodes(self.epsilon, generator)
            arrived = np.zeros(len(actions), bool)
            arrived[np.cumsum(lengths) - 1] = True
            states = np.vstack([states, states[:1]])  # The last step needs some next state.
            for first in range(0, len(actions), rows):
                stretch, visited = slice(first, first + rows), states[first : first + rows + 1]
                coded = self.coding(visited)
                before, after = (visited[:-1], coded[:-1]), (visited[1:], coded[1:])
                steps = self._steps(before, actions[stretch], after, arrived[stretch])
                if self.has_second_samples:
                    steps = paired(steps, self._second_samples(steps, before, luck))
                yield steps

    def _second_samples(self, steps: Array, before: _Coded, luck: np.random.Generator) -> Array:
        """Returns another step of the behaviour from the state of each of these."""
        if self.action_values:  # The action stays, and the car itself draws nothing.
            return steps
        states, _ = before
        actions = _behaviour_action(states[:, 1], self.epsilon, luck)
        following, arrived = _moved(states, actions)
        return self._steps(before, actions, (following, self.coding(following)), arrived)

    def _steps(self, before: _Coded, actions: Ints, after: _Coded, arrived: Bools) -> Array:
        """Returns the records of steps that take these actions from some states to others."""
        (states, coded), (next_states, next_coded) = before, after
        x, x_next = feature_fields(self.dtype)
        steps = np.zeros(len(actions), self.dtype)
        steps["reward"] = -1
        steps["gamma"] = self.gamma * ~arrived
        steps["pi"], steps["b"] = self._probabilities(states, actions)
        if self.action_values:
            coded = self._of_pairs(coded, actions)
            next_coded = self._of_pairs(next_coded, target_action(next_states[:, 1]))
        steps[x], steps[x_next] = coded, next_coded
        steps[x_next][arrived] = fill_value(coded)
        return steps

    def _probabilities(self, states: Floats, actions: Ints) -> tuple[Bools, Floats]:
        """Returns π and b of each action in its state."""
        pi = actions == target_action(states[:, 1])
        return pi, self.epsilon / ACTIONS + (1 - self.epsilon) * pi

    def _of_pairs(self, coded: Array, actions: Ints) -> Array:
        return in_action_block(coded, actions, self.coding.size, ACTIONS)

    def evaluation(self, run: int) -> Evaluation:
        if self.action_values:
            states, actions, values = valued_pairs(self.epsilon, self.seed, self.gamma)
            _, b = self._probabilities(states, actions)
            features, taken = self._of_pairs(self.coding(states), actions), b > 0
            return Evaluation(features[taken], values[taken], b[taken], np.zeros(taken.sum()))
        states, values = valued_states(self.epsilon, self.seed, self.gamma)
        return Evaluation(self.coding(states), values, np.ones(len(values)), np.zeros(len(values)))

    def max_pi_b_range(self) -> tuple[float, float]:
        return self.epsilon / ACTIONS or 1, 1
