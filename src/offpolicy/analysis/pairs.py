"""Compares competitors on shared runs, in a way that a heavy tail cannot blind.

A t-test divides by the spread, so one blow-up makes any difference look like noise. The sign-flip
test (Fisher 1935) asks instead how often a random subset of the runs fails to show the difference.
That is about means too, and making a run worse can only count against its owner.
"""

import math
from functools import cache

import numpy as np

from offpolicy.analysis.inference import HUGE, LEVEL, ROUNDING
from offpolicy.analysis.ranking import MARGIN, Gap, verdict_of
from offpolicy.common.arrays import Bools, Floats

_SUBSETS = 4096
_BLOCKS = 128
# Ten runs that all agree reach this, so that adding labels does not leave them nothing to show.
_LOWEST_LEVEL = 0.001


@cache
def _subsets(size: int) -> Floats:
    """Returns which members each subset has, as member × subset. The first subset is empty.

    Where there are too many subsets, it returns a seeded sample of them.
    """
    if size <= np.log2(_SUBSETS):
        return (np.arange(2**size) >> np.arange(size)[:, None] & 1).astype(float)
    members = np.random.default_rng(0).integers(2, size=(size, _SUBSETS)).astype(float)
    members[:, 0] = 0
    return members


def subset_sums(scores: Floats) -> Floats:
    """Returns the sum over the last axis in each subset of the runs.

    Many runs are first added up in blocks, which bounds the work.
    """
    runs = scores.shape[-1]
    starts = np.unique(np.arange(_BLOCKS) * runs // _BLOCKS)
    return np.add.reduceat(np.minimum(scores, HUGE), starts, axis=-1) @ _subsets(len(starts))


def _p_of_sums(low: Floats, high: Floats) -> Floats:
    """Returns the share of subsets in which `low` fails to be below `high`."""
    return np.count_nonzero(high <= low * (1 + ROUNDING), axis=-1) / low.shape[-1]


def p_lower(low: Floats, high: Floats) -> float:
    """Returns the one-sided p-value for `low` having a lower mean than `high`.

    >>> p_lower(np.array([1.0, 1, 1]), np.array([2, 3, 1e58]))
    0.125
    """
    return float(_p_of_sums(subset_sums(low), subset_sums(high)))


def level_among(competitors: int) -> float:
    """Returns the level at which each pair of so many competitors is tested.

    The correction is Bonferroni's, since Holm's would let a verdict depend on other pairs' scores.
    """
    return max(LEVEL / max(math.comb(competitors, 2), 1), _LOWEST_LEVEL)


def middle_of(by_subset: Floats) -> Floats:
    """Returns the ends of the middle 95% of a statistic over the subsets (Hartigan 1969).

    They are NaN if there are too few subsets.
    """
    ordered = np.sort(by_subset[~np.isnan(by_subset)])
    # A subset with nothing to say might have fallen on either side.
    outside = int(LEVEL / 2 * len(by_subset)) - (len(by_subset) - len(ordered))
    return ordered[[outside, -1 - outside]] if outside >= 0 else np.full(2, np.nan)


class Comparison:
    """Compares every two competitors, given their scores as competitor × run."""

    def __init__(self, scores: Floats) -> None:
        self.scores = scores
        self.means = means = scores.mean(axis=1)
        self.level = level = level_among(len(scores))
        self._sums = subset_sums(scores)
        finite = np.isfinite(means)
        # In each matrix, [a, b] says what the runs show of a against b.
        self.clearly_better = self._lower(1 + MARGIN, level)
        self.clearly_better &= (1 + MARGIN) * means[:, None] < means
        self.clearly_better |= finite[:, None] & ~finite
        identical = np.array([np.all(row == scores, axis=1) for row in scores]) & finite
        self._as_good = self._lower(1 / (1 + MARGIN), level) & finite[:, None]
        self._as_good |= identical & (scores.shape[1] > 1)
        self._better = self._lower(1, level / 2) & finite[:, None]

    def _lower(self, factor: float, level: float) -> Bools:
        """Returns a matrix whose [a, b] says that factor · a is shown to be below b."""
        return np.array([_p_of_sums(factor * row, self._sums) for row in self._sums]) <= level

    def verdict(self, one: int, other: int) -> str:
        """Returns how one competitor stands to another."""
        is_lower = bool(self.means[one] < self.means[other])
        low, high = (one, other) if is_lower else (other, one)
        return verdict_of(
            self.clearly_better[low, high],
            self._as_good[high, low],
            self._better[low, high],
            is_lower,
        )

    def gap(self, one: int, other: int) -> Gap:
        """Returns one competitor's mean over another's, with its interval and its verdict."""
        ours, theirs = self.means[[one, other]]
        with np.errstate(all="ignore"):
            ratio = 1.0 if ours == theirs else ours / theirs
            low, high = middle_of(self._sums[one] / self._sums[other])
        if not np.isfinite([ours, theirs, ratio]).all():
            low = high = np.nan
        return Gap(self.verdict(one, other), float(ratio), float(low), float(high))
