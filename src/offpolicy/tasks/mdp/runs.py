"""Holds the runs that instances learn from: one run whole, or several that come in pieces."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Steps:
    """Holds consecutive steps of some runs, as run × step."""

    outcomes: Array  # Which of the task's outcomes happened.
    rewards: Floats | None  # Noisy rewards, which take the place of the task's.
    truncations: Bools | None  # The episode stops after this step, though it has not ended.
    evaluated: Ints | None  # The steps before which the error is taken, if not all of them.
    is_last: bool  # No steps of these runs follow.

    def of(self, runs: Ints) -> "Steps":
        """Returns the steps of the runs at these positions."""
        return replace(
            self,
            outcomes=self.outcomes[runs],
            rewards=None if self.rewards is None else self.rewards[runs],
            truncations=None if self.truncations is None else self.truncations[runs],
        )


@dataclass(frozen=True, eq=False)
class Runs:
    """Describes a batch of runs, whose steps are made when they are asked for."""

    features: Floats  # run × item × feature, with a single run if all have the same
    seed: int
    numbers: range
    # Gives the steps of the runs at some positions: of one run at a time, unless `in_step`.
    steps: Callable[[Ints], Iterable[Steps]]
    in_step: bool  # The runs are equally long, and are evaluated at the same steps.
    is_long: bool  # A run's steps come in more than one piece.
    skips: bool  # The error is not taken before every step.
    evaluated: float  # About what share of the steps the error is taken before.
    has_rewards: bool
    has_truncations: bool
    study_steps: int = 0  # What a rule sees as `t.steps`.


@dataclass(frozen=True, eq=False)
class Run:
    """Holds one whole run. Its arrays are by step, and mean what they do in `Steps`."""

    features: Floats  # item × feature
    outcomes: Ints
    seed: int = 0
    number: int = 0
    rewards: Floats | None = None
    truncations: Bools | None = None
    study_steps: int = 0

    def first(self, steps: int) -> "Run":
        """Returns the run cut down to its first steps."""
        return replace(
            self,
            outcomes=self.outcomes[:steps],
            rewards=None if self.rewards is None else self.rewards[:steps],
            truncations=None if self.truncations is None else self.truncations[:steps],
        )

    def as_runs(self) -> Runs:
        """Returns a batch of this run alone, whose error is taken before every step."""
        rewards = None if self.rewards is None else self.rewards[np.newaxis]
        truncations = None if self.truncations is None else self.truncations[np.newaxis]
        steps = Steps(self.outcomes[np.newaxis], rewards, truncations, evaluated=None, is_last=True)
        return Runs(
            self.features[np.newaxis],
            self.seed,
            range(self.number, self.number + 1),
            lambda runs: [steps.of(runs)],
            in_step=True,
            is_long=False,
            skips=False,
            evaluated=1,
            has_rewards=rewards is not None,
            has_truncations=truncations is not None,
            study_steps=self.study_steps,
        )
