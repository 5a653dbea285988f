"""Says what a job can ask of a task that has no model."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from offpolicy.common.arrays import Array, Floats
from offpolicy.common.digests import logic_digest
from offpolicy.tasks.streams.coding import Coding
from offpolicy.tasks.streams.steps import are_indices, step_type

HEAD_STEPS = 300
# Past these, a run goes through a kernel in stretches and the error is taken now and then.
_NARROW = 64
_WHOLE_RUN_BYTES = 500 << 20


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Holds the states, or with action values the pairs, on which the error is measured."""

    features: Array
    values: Floats
    weights: Floats  # How much each state counts, in any unit.
    stderrs: Floats  # The standard error of each value.

    @property
    def shares(self) -> Floats:
        """Returns the weights scaled to sum to 1."""
        return self.weights / self.weights.sum()


def save_evaluations(file: Path, by_run: list[Evaluation]) -> None:
    """Saves the states as a table that a user could have written."""
    tables = []
    for run, states in enumerate(by_run):
        x = "active" if are_indices(states.features) else "x"
        columns = {x: states.features, "value": states.values, "weight": states.weights}
        columns["stderr"] = states.stderrs
        if len(by_run) > 1:
            columns["run"] = np.full(len(states.values), run)
        table = np.zeros(
            len(states.values), [(k, v.dtype, v.shape[1:]) for k, v in columns.items()]
        )
        for name, values in columns.items():
            table[name] = values
        tables.append(table)
    np.save(file, np.concatenate(tables))


def generator_of(seed: int, *purpose: int) -> np.random.Generator:
    """Returns a random generator that is independent of those for other purposes."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=purpose))


@dataclass(frozen=True, eq=False, kw_only=True)
class Stream(ABC):
    """Gives the runs of a task with no model. Its large data stay in the result folder."""

    name: str
    size: int
    active: int  # The most features that a step lists, or 0 if they are dense.
    head: Array  # Some steps, on which rules are tried before any job starts.
    coding: Coding | None = None  # What made the features of states, if one did.
    action_values: bool = False  # x is a pair's features, and x′ the target's expected next ones.
    blocks: int = 0  # The number of actions, if each has a block of the state's features.
    initial_weights: Floats | None = None  # They are 0 unless the task sets them.
    has_only_ratios: bool = False  # The log has ρ alone, which is stored as π, with b = 1.
    is_on_policy: bool = False  # It is known that every ρ is 1.
    has_second_samples: bool = False  # Its stretches and its head are paired with them.
    outside_box: int = 0  # How many states of its runs are outside the coding's box.
    held_out: int = 0  # The steps after a run's last, which nothing learns from.
    folder: Path = Path()  # Each job says where it finds the folder.
    is_stored: ClassVar[bool] = True  # Its steps are read from there.

    @property
    def dtype(self) -> np.dtype[Any]:
        return step_type(self.size, self.active)

    @property
    def is_wide(self) -> bool:
        return self.size > _NARROW

    def whole_run_bytes(self, steps: int) -> int:
        """Returns the memory that a run takes with dense features, copies included."""
        return self._own_bytes(steps) * (2 if self.has_second_samples else 1)

    def _own_bytes(self, steps: int) -> int:
        return steps * (250 + 80 * self.size)

    def is_long(self, steps: int) -> bool:
        """Says whether a run of so many steps is too large to hold whole."""
        # Second samples do not count, so that one rule never changes the route of another.
        return self._own_bytes(steps) > _WHOLE_RUN_BYTES

    @property
    @abstractmethod
    def key(self) -> str:
        """Returns a digest of all that decides the runs and the evaluation states, but our code."""

    @property
    def code_key(self) -> str:
        """Returns a digest of our code that makes the runs."""
        return logic_digest(type(self).__module__)

    @abstractmethod
    def stretches(self, run: int) -> Iterator[Array]:
        """Yields a run's steps in order, and maybe more after its last."""

    def stretches_after(self, run: int, skipped: int) -> Iterator[Array]:
        """Yields a run's steps in order, without the first `skipped` of them."""
        for steps in self.stretches(run):
            if skipped < len(steps):
                yield steps[skipped:]
            skipped = max(0, skipped - len(steps))

    def at_hand(self, steps: int) -> "Stream":
        """Returns a stream like this one that needs no folder, for runs of so many steps."""
        return self

    @abstractmethod
    def evaluation(self, run: int) -> Evaluation: ...

    @abstractmethod
    def max_pi_b_range(self) -> tuple[float, float]:
        """Returns the lowest and highest max(π, b), which are ABTD's 1/ψ_max and 1/ψ_0."""
