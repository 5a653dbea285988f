"""A stream that one step of the workflow rolls out and stores, for all instances to read."""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array
from offpolicy.common.digests import digest, logic_digest
from offpolicy.tasks.gymnasium.functions import Functions
from offpolicy.tasks.gymnasium.player import Environment
from offpolicy.tasks.streams.logged import EVALUATION_FILE, STEPS_FILE
from offpolicy.tasks.streams.steps import feature_fields, likelier_range, read_steps
from offpolicy.tasks.streams.stream import Evaluation, Stream


@dataclass(frozen=True, eq=False, kw_only=True)
class RolledOut(Stream):
    pickled: bytes  # A rule that gives the `parts`.
    code: str  # A digest of the environment and the functions, with all that they reach.
    seed: int
    runs: int  # The rerun's too.
    length: int  # Of a run, with its held-out steps.
    states: int  # To evaluate on; 0 if no measure needs values.
    rollouts: int  # From each of them.
    keeps_state: bool = False  # The code of a policy or the features says so.
    doubts: tuple[str, ...] = ()  # What the trial has warned of.

    @property
    def key(self) -> str:
        sizes = self.runs, self.length, self.held_out, self.states, self.rollouts
        return digest(
            self.code, self.seed, sizes, logic_digest("offpolicy.tasks.gymnasium.rolling_out")
        )

    @property
    def files(self) -> list[str]:
        return [STEPS_FILE, EVALUATION_FILE] if self.states else [STEPS_FILE]

    def chunks(self, run: int) -> Iterator[Array]:
        return read_steps(self.folder / STEPS_FILE, run * self.length, (run + 1) * self.length)

    def evaluation(self, run: int) -> Evaluation:
        table = np.load(self.folder / EVALUATION_FILE)
        features = table[feature_fields(self.dtype)[0]]
        return Evaluation(features, table["value"], table["weight"], table["stderr"])

    def likelier_range(self) -> tuple[float, float]:
        chunks = read_steps(self.folder / STEPS_FILE, 0, self.runs * self.length)
        ends = [end for steps in chunks for end in likelier_range(steps)]
        return min(ends), max(ends)

    def parts(self) -> tuple[Any, ...]:
        """Returns a new copy of the environment, the discount, and the fields of `Functions`."""
        return pickle.loads(self.pickled).rule()

    def environment(self) -> Environment:
        """Returns a new copy each time, so that no run can see what another did."""
        env, gamma, *given = self.parts()
        return Environment(env, gamma, Functions(*given))
