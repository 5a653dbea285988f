"""Describes an environment's stream, which is rolled out and stored once for all instances."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array
from offpolicy.common.digests import digest, logic_digest
from offpolicy.tasks.gymnasium.functions import TaskFunctions
from offpolicy.tasks.gymnasium.player import Player
from offpolicy.tasks.gymnasium.simulator import Simulator
from offpolicy.tasks.streams.logged import (
    EVALUATION_FILE,
    SECOND_SAMPLES_FILE,
    STEPS_FILE,
    Signal,
    stored_stretches,
)
from offpolicy.tasks.streams.stand_in import StandIn
from offpolicy.tasks.streams.steps import feature_fields, max_pi_b_range, read_steps
from offpolicy.tasks.streams.stream import Evaluation, Stream
from offpolicy.usercode.packed import PackedCode


@dataclass(frozen=True, eq=False, kw_only=True)
class RolledOut(Stream):
    """Holds all that it takes to roll out an environment, and reads the stored steps back."""

    code: PackedCode[tuple[Any, TaskFunctions]]  # The environment, with its policies and features.
    gamma: float
    seed: int
    runs: int  # The sweep's and the rerun's together.
    length: int  # The steps of one run, including those that are held out.
    states: int  # How many states get a true value. It is 0 if no measure needs one.
    rollouts: int  # How many rollouts of the target start from each such state.
    listed: int = 0  # What `active` would be, where only the target's x′ makes the steps dense.
    keeps_state: bool = False  # The code of a policy or the features shows that it keeps state.
    copies_from: float = math.inf  # The step of an episode from which second samples take a copy.
    warnings: tuple[str, ...] = ()  # The trial gave these, so the rollout need not.

    @property
    def key(self) -> str:
        sizes = self.runs, self.length, self.held_out, self.states, self.rollouts
        key = digest(self.code.digest, self.gamma, self.seed, sizes)
        return digest(key, "action values") if self.action_values else key

    @property
    def code_key(self) -> str:
        return logic_digest("offpolicy.tasks.gymnasium.rolling_out")

    @property
    def files(self) -> list[str]:
        files = [STEPS_FILE, EVALUATION_FILE] if self.states else [STEPS_FILE]
        return [*files, SECOND_SAMPLES_FILE] if self.has_second_samples else files

    def stretches(self, run: int) -> Iterator[Array]:
        return stored_stretches(self, run * self.length, (run + 1) * self.length, Signal(), None)

    def at_hand(self, steps: int) -> Stream:
        return StandIn.of(self, steps, self.states, codes_states=False)

    def evaluation(self, run: int) -> Evaluation:
        """Returns the evaluation states and their values, which all runs share."""
        table = np.load(self.folder / EVALUATION_FILE)
        features = table[feature_fields(self.dtype)[0]]
        return Evaluation(features, table["value"], table["weight"], table["stderr"])

    def max_pi_b_range(self) -> tuple[float, float]:
        """Returns the least and the greatest max(π, b) of any stored step."""
        stretches = read_steps(self.folder / STEPS_FILE, 0, self.runs * self.length)
        ends = [end for steps in stretches for end in max_pi_b_range(steps)]
        return min(ends), max(ends)

    def new_player(self) -> Player:
        """Returns a player of new copies, so that no run can see what another did."""
        env, functions = self.code.copy()
        return Player(Simulator(env), self.gamma, functions, self.action_values)
