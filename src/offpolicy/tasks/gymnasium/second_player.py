"""Plays a run of an environment once more, and takes a second sample before each of its steps.

After the sample, the environment has to be put back. Early in an episode that is done as for the
evaluation states, by a replay from the seed. Later a copy is quicker, if it can be made.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array
from offpolicy.common.errors import InputError
from offpolicy.tasks.gymnasium.player import BehaviourStep, Place, Player, drawn
from offpolicy.tasks.gymnasium.randomness import drawing_from
from offpolicy.tasks.gymnasium.simulator import NOT_REPEATED
from offpolicy.usercode.copies import whole_copy

# A copy takes about as long as this many steps of a simple environment.
LONGEST_REPLAY: float = 200


class SecondPlayer(Player):
    """Takes the steps that `player` would, and their second samples with the numbers of `luck`.

    It puts the environment back by a copy once an episode has had `copies_from` steps.
    """

    def __init__(self, player: Player, luck: np.random.Generator, copies_from: float) -> None:
        super().__init__(player.simulator, player.gamma, player.functions, player.action_values)
        self.luck, self.copies_from = luck, copies_from
        self._fixed = self.simulator.fixed_states()
        self._spared: list[Any] = []  # The generators that reset() has given a fixed seed.
        self._samples: list[BehaviourStep] = []

    def second_samples(
        self, generator: np.random.Generator, run: Iterator[Array]
    ) -> Iterator[Array]:
        """Yields the second samples for each stretch of the run that `generator` has played."""
        behaving = self.behave(generator)
        for steps in run:
            repeated = self.records(list(itertools.islice(behaving, len(steps))), steps.dtype)
            repeated["run"] = steps["run"]
            if repeated.tobytes() != steps.tobytes():
                raise InputError(NOT_REPEATED)
            samples, self._samples = self._samples, []
            yield self.records(samples, steps.dtype)

    def _take(self, place: Place, action: int, pi: list[float], b: list[float]) -> BehaviourStep:
        """Takes a second sample, puts the environment back, and then takes the run's own step."""
        if place.time == 0:
            self._spared = self.simulator.generators_in_states(self._fixed)
        copy = None
        if place.time >= self.copies_from:
            copy, _ = whole_copy((self.simulator, self._spared))

        other = action if self.action_values else drawn(b, self.luck)
        # They are looked for at each step, since any step may make a new one.
        renewed = [rng for rng in self.simulator.generators() if rng not in self._spared]
        with drawing_from(renewed, self.luck, int(self.luck.integers(2**63))):
            self._samples.append(super()._take(place, other, pi, b))

        # The run goes on in the copy, so that a faulty one shows in its steps.
        if copy:
            self.simulator, self._spared = copy
        else:
            start = self.simulator.reset(place.seed)
            self._spared = self.simulator.generators_in_states(self._fixed)
            self._replay(place, start)
        return super()._take(place, action, pi, b)
