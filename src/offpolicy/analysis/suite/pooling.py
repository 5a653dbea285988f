"""Works out geometric means over tasks, with their intervals and verdicts.

Each is worked out again on many subsets of the runs, which gives its interval (Hartigan 1969). On
one task that is the sign-flip test of `pairs`, so a blow-up can only count against its owner. A
subset has the same runs on every task, since tasks with one seed share their random numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from offpolicy.analysis.inference import HUGE, ROUNDING, mean_reach
from offpolicy.analysis.pairs import middle_of, subset_sums
from offpolicy.analysis.ranking import MARGIN, verdict_of
from offpolicy.analysis.suite.relative import CAP, capped_ratio
from offpolicy.common.arrays import Floats

_LOG_CAP = np.log(CAP) - ROUNDING


@dataclass(frozen=True, eq=False)
class Reruns:
    """Holds one task's rerun of each label's best setting."""

    scores: dict[str, Floats]  # By label and run.
    not_learning: float  # The error of the starting weights.
    favourite: str  # The label that did best in the sweep.
    first_run: int  # The number of its first run, counted from the earliest of any task.
    most_runs: int  # The most runs that any of the pooled tasks has.
    # The runs' own scores, where a divergence in the sweep has made those in `scores` infinite.
    as_run: dict[str, Floats] = field(default_factory=dict)

    def runs_of(self, label: str) -> Floats:
        return self.as_run.get(label, self.scores[label])

    def by_number(self, values: Floats) -> Floats:
        """Returns the runs' values placed by run number, so that they line up across tasks."""
        placed = np.zeros(self.most_runs)
        placed[(self.first_run + np.arange(len(values))) % self.most_runs] = values
        return placed

    @cached_property
    def _sizes(self) -> Floats:
        return subset_sums(self.by_number(np.ones_like(self.scores[self.favourite])))

    def means(self, scores: Floats) -> Floats:
        """Returns the mean over all runs, and then over each subset (NaN where that is empty)."""
        with np.errstate(invalid="ignore"):
            of_subsets = subset_sums(self.by_number(scores)) / self._sizes
        return np.append(np.minimum(scores, HUGE).mean(), of_subsets)

    @cached_property
    def lowest(self) -> Floats:
        """Returns the lowest of the labels' means, over all runs and then over each subset."""
        return np.min([self.means(runs) for runs in self.scores.values()], axis=0)


class Interval(NamedTuple):
    """Holds a ratio with its two 95% intervals."""

    value: float
    runs_low: float  # The interval over runs, which is for these very tasks.
    runs_high: float
    low: float  # The interval over runs and tasks, which is NaN with one task.
    high: float


@dataclass(frozen=True)
class Ratio:
    """Holds the logarithm of a ratio of errors on each task, and its mean by subset of the runs."""

    by_task: Floats
    by_subset: Floats

    @classmethod
    def of(cls, tasks: Sequence[Reruns], scores: Sequence[Floats], favourite: bool = False) -> Self:
        """Returns a competitor's error over each task's lowest, or over that of its favourite."""
        by_task, total = [], np.zeros(1)
        for task, runs in zip(tasks, scores, strict=True):
            standard = task.means(task.scores[task.favourite]) if favourite else task.lowest
            logs = np.log(capped_ratio(task.means(runs), standard, task.not_learning))
            by_task.append(logs[0])
            total = total + logs[1:]
        return cls(np.array(by_task), total / len(tasks))

    def over(self, other: Self) -> Self:
        """Returns this ratio divided by another."""
        return type(self)(self.by_task - other.by_task, self.by_subset - other.by_subset)

    @property
    def is_capped(self) -> bool:
        """Says whether the ratio reaches the cap on some task."""
        return bool(self.by_task.max() > _LOG_CAP)

    @property
    def shortfall(self) -> float:
        """Estimates by how much noise makes the mean logarithm too low.

        The logarithm of a noisy mean is too low, and unlike the noise that does not average out
        over tasks. A subset has half the runs, and so twice the shortfall.
        """
        if np.isnan(self.by_subset).all():
            return 0
        return (self.by_task.mean() - np.nanmean(self.by_subset)) * (1 - 1 / len(self.by_task))

    def interval(self) -> Interval:
        """Returns the geometric mean over tasks, with its intervals."""
        centre = self.by_task.mean()
        ends = middle_of(self.by_subset)
        corrected = ends + 2 * self.shortfall
        low, high = np.minimum(ends[0], corrected[0]), np.maximum(ends[1], corrected[1])
        by_runs = np.maximum([centre - low, high - centre], 0)
        # The spread between tasks lacks the luck that they share.
        by_both = np.hypot(by_runs, mean_reach(self.by_task))
        logs = centre + np.array([0, -by_runs[0], by_runs[1], -by_both[0], by_both[1]])
        return Interval(*np.clip(np.exp(logs), 1 / CAP, CAP).tolist())


def aggregate(tasks: Sequence[Reruns], scores: Sequence[Floats]) -> Interval:
    """Returns the geometric mean of a competitor's error over each task's lowest.

    The lowest of several noisy means is too low, on every task alike. So the lower ends are
    taken against the sweep's favourite, which these runs did not choose.
    """
    overall = Ratio.of(tasks, scores).interval()
    cautious = Ratio.of(tasks, scores, favourite=True).interval()
    # Nothing is below the lowest, but a setting that serves all tasks may be.
    least = 1 if overall.value >= 1 else 0
    runs_low, low = np.clip([cautious.runs_low, cautious.low], least, overall.value).tolist()
    return overall._replace(runs_low=runs_low, low=low)


def verdict(ours: Ratio, theirs: Ratio, level: float, other_tasks: bool = False) -> str:
    """Returns how one label stands to another: better, ahead, tie, behind, worse or open.

    With `other_tasks`, the verdict is for tasks like these, so subsets of the tasks must show it
    too.
    """
    gap = ours.over(theirs)
    # The shortfall is itself noisy, so a verdict must hold with it and without.
    samples = [gap.by_subset, gap.by_subset + 2 * gap.shortfall]
    if other_tasks:
        with np.errstate(invalid="ignore"):
            of_tasks = subset_sums(gap.by_task) / subset_sums(np.ones_like(gap.by_task))
        samples += [of_tasks, of_tasks + gap.shortfall]
    sign = np.sign(gap.by_task.mean()) or 1

    def is_shown(low: float, high: float, level: float) -> bool:
        """Says whether the subsets show the size of the gap to lie between `low` and `high`."""
        inside = [(low + ROUNDING < sign * sample) & (sign * sample < high) for sample in samples]
        return all(1 - sample.mean() <= level for sample in inside)

    margin = np.log1p(MARGIN)
    is_same = len(gap.by_subset) > 2 and not np.nan_to_num(gap.by_subset).any() and not other_tasks
    # What lies past the cap is not known to be close.
    is_capped = ours.is_capped or theirs.is_capped
    return verdict_of(
        beyond_margin=is_shown(margin, np.inf, level),
        within_margin=(is_same or is_shown(-np.inf, margin, level)) and not is_capped,
        differs=is_shown(0, np.inf, level / 2),
        is_lower=sign < 0,
    )
