"""Compares competitors on shared runs, in a way that a heavy tail cannot blind.

A t-test divides by the spread, so one blow-up makes any difference look like noise. The sign-flip
test (Fisher 1935) asks instead how often a random subset of the runs fails to show the difference.
That is about means too, and making a run worse can only count against its owner.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import special

from offpolicy.analysis.inference import HUGE, LEVEL, ROUNDING, mean_and_stderr
from offpolicy.analysis.ranking import MARGIN, outranks, verdict_of
from offpolicy.common.arrays import Bools, Floats

_SUBSETS = 4096
_BLOCKS = 128
# Ten runs that all agree reach this, so that adding labels does not leave them nothing to show.
_LOWEST_LEVEL = 0.001
_POWER = 0.8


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


def holm(p: Floats) -> Floats:
    """Adjusts p-values so that the probability of any false positive stays below the level.

    >>> holm(np.array([0.01, 0.04, 0.03])).round(2).tolist()
    [0.03, 0.06, 0.06]
    """
    order = np.argsort(p)
    tests = np.count_nonzero(~np.isnan(p))
    adjusted = np.empty_like(p)
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * (tests - np.arange(len(p)))), 1)
    return adjusted


def level_among(competitors: int) -> float:
    """Returns the level at which each pair of so many competitors is tested.

    The correction is Bonferroni's, since Holm's would let a verdict depend on other pairs' scores.
    """
    return max(LEVEL / max(math.comb(competitors, 2), 1), _LOWEST_LEVEL)


@dataclass(frozen=True)
class Comparison:
    """Holds the verdict on each pair of competitors, and which belong above which."""

    pairs: pd.DataFrame  # A row for every two competitors, which are numbered as they were given.
    above: Bools  # [a, b]: a belongs in a higher tier than b.


def compare(scores: Floats, learned: Bools) -> Comparison:
    """Compares every two competitors, given their scores as competitor × run.

    In each pair, `better` has the lower mean. `learned` says which did no worse than not learning.
    """
    means = scores.mean(axis=1)
    order = np.argsort(means, kind="stable")
    better, worse = (order[side] for side in np.triu_indices(len(scores), 1))
    level = level_among(len(scores))
    sums = subset_sums(scores)

    def lower(factor: float, level: float) -> Bools:
        """Returns a matrix whose [a, b] says that factor · a is shown to be below b."""
        return np.array([_p_of_sums(factor * row, sums) for row in sums]) <= level

    finite = np.isfinite(means)
    clear = lower(1 + MARGIN, level) & ((1 + MARGIN) * means[:, None] < means)
    clear |= finite[:, None] & ~finite
    as_good = lower(1 / (1 + MARGIN), level) & finite[:, None]
    identical = np.array([np.all(row == scores, axis=1) for row in scores]) & finite
    close = as_good | identical & (scores.shape[1] > 1)
    differs = lower(1, level / 2) & finite[:, None]
    verdicts = [
        verdict_of(clear[a, b], close[b, a], differs[a, b], is_lower=False)
        for a, b in zip(better, worse, strict=True)
    ]
    pairs = _describe_gaps(scores[better], scores[worse], level)
    pairs = pairs.assign(better=better, worse=worse, clear=clear[better, worse], verdict=verdicts)
    pairs.loc[pairs["verdict"].isin(["worse", "tie"]), "runs_needed"] = np.nan
    return Comparison(pairs, outranks((~learned).astype(int), means, clear))


def _describe_gaps(better: Floats, worse: Floats, level: float) -> pd.DataFrame:
    """Returns paired t-tests and the size of each gap. Both arrays are pair × run."""
    count, runs = better.shape
    with np.errstate(all="ignore"):
        differences = worse - better
        differences[np.abs(differences) < ROUNDING * better] = 0
        difference, stderr = mean_and_stderr(differences)
        t = np.where((difference == 0) & (stderr == 0), 0, difference / stderr)
        p = 2 * special.stdtr(runs - 1, -np.abs(t))
        reach = -special.stdtrit(runs - 1, LEVEL / 2 / max(count, 1)) * stderr
        log_ratios = np.where(worse == better, 0, np.log(worse) - np.log(better))
        # The runs that would put the gap on one side of the margin, if it stayed as it is.
        excess, noise = mean_and_stderr(worse - (1 + MARGIN) * better)
        z_level, z_power = special.ndtri([1 - level, _POWER])
        needed = runs * ((z_level + z_power) * noise / excess) ** 2 + z_level**2 / 2
        # The formula is rough, and a run or two more would settle nothing.
        needed = np.maximum(needed, max(1.5 * runs, -np.log2(level)))
        return pd.DataFrame(
            {
                "difference": difference,
                "stderr": stderr,
                "low": difference - reach,
                "high": difference + reach,
                "p": p,
                "p_adjusted": holm(p),
                "ratio": np.exp(log_ratios.mean(axis=1)),
                "worse_share": (differences > 0).mean(axis=1),
                "runs_needed": np.ceil(needed),
            }
        )
