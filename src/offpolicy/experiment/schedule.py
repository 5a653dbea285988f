"""Says how long a run is, and when its error is taken."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from offpolicy.common.arrays import Ints

# The two scores of a run: its mean error over all evaluations, and over the last few.
CRITERIA = ("auc", "final")
CURVE_BINS = 100
FINAL_SHARE = 0.05


@dataclass(frozen=True)
class Schedule:
    """Takes the error before steps 0, `every`, 2·`every` …, or after each of `episodes`."""

    steps: int  # With `episodes`, only what a run is expected to take.
    episodes: int | None = None
    every: int = 1
    final_share: float = FINAL_SHARE
    cut_from: int | None = None  # The study's steps, if these runs are only the start of its runs.

    @property
    def study_steps(self) -> int:
        """Returns what a rule sees as `t.steps`."""
        return self.cut_from or self.steps

    @property
    def keys(self) -> dict[str, float]:
        """Returns the schedule as the keys of an experiment file, without the defaults."""
        keys: dict[str, float] = (
            {"episodes": self.episodes} if self.episodes else {"steps": self.steps}
        )
        if self.every != 1:
            keys["evaluate_every"] = self.every
        if self.final_share != FINAL_SHARE:
            keys["final_share"] = self.final_share
        return keys

    def __str__(self) -> str:
        return f"{self.episodes:,} episodes" if self.episodes else f"{self.steps:,} steps"

    @property
    def remark(self) -> str:
        """Returns words to follow the run's length, if the error is not taken at every step."""
        return f" (evaluate_every: {self.every})" if self.every > 1 else ""

    @property
    def unit(self) -> str:
        return "episode" if self.episodes else "step"

    @property
    def length(self) -> int:
        """Returns the length of a run, in its `unit`."""
        return self.episodes or self.steps

    @property
    def evaluations(self) -> int:
        return self.episodes or -(-self.steps // self.every)

    @property
    def skips(self) -> bool:
        """Says whether there are steps before which the error is not taken."""
        return bool(self.episodes) or self.every > 1

    def time_of(self, evaluations: Ints) -> Ints:
        """Returns the step of each evaluation, or how many episodes are over by then."""
        return evaluations + 1 if self.episodes else evaluations * self.every

    @property
    def bin_edges(self) -> Ints:
        """Returns the evaluations at which the bins of a learning curve begin and end."""
        bins = min(self.evaluations, CURVE_BINS)
        return np.arange(bins + 1) * self.evaluations // bins

    @property
    def final_start(self) -> int:
        """Returns the first of the evaluations that `final` is the mean of."""
        # As a fraction, since 0.29 · 100 is just below 29.
        share = Fraction(self.final_share).limit_denominator(10**9)
        return self.evaluations - max(1, math.floor(share * self.evaluations))

    @property
    def edges(self) -> Ints:
        """Returns the bounds of the *segments* over which errors are summed.

        They are the curve's bins, with one more cut where `final` starts.
        """
        return np.union1d(self.bin_edges, self.final_start)
