"""Intervals and tests over runs, after Patterson et al., Empirical Figure in RL (2024)."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from offpolicy.common.arrays import Bools, Floats, Ints

LEVEL = 0.05
RESAMPLES = 2000
# Paired runs make tiny differences significant. One counts when it is larger than this share.
MARGIN = 0.10
_ROUNDING = 1e-12
_HUGE = 1e250


@cache
def resamples(runs: int) -> Floats:
    """Run × resample: each run's weight. Seeded, so the same tables give the same statistics."""
    count = min(RESAMPLES, max(200, 10**7 // runs))
    return np.random.default_rng(0).multinomial(runs, np.full(runs, 1 / runs), count).T / runs


def _resampled_means(scores: Floats) -> Floats:
    # A diverged run that a resample leaves out must count as 0, which 0 · inf is not.
    return np.minimum(scores, _HUGE) @ resamples(scores.shape[-1])


def bootstrap_interval(scores: Floats) -> tuple[float, float]:
    """A 95% percentile interval for the mean, widened for few runs as in Hesterberg (2015)."""
    runs = len(scores)
    if not np.isfinite(scores).all():
        return np.inf, np.inf
    if runs < 2:
        return np.nan, np.nan
    tail = special.ndtr(np.sqrt(runs / (runs - 1)) * special.stdtrit(runs - 1, LEVEL / 2))
    low, high = np.quantile(_resampled_means(scores), [tail, 1 - tail])
    return low, high


def reselection(winner: Floats, rivals: Floats) -> float:
    """The share of resamples of the runs in which no rival beats the winner."""
    if len(winner) < 2:
        return np.nan
    lowest = _resampled_means(rivals).min(axis=0)
    return float(np.mean(_resampled_means(winner) <= lowest * (1 + _ROUNDING)))


def holm(p: Floats) -> Floats:
    """P-values adjusted so that the chance of any false positive stays below the level.

    >>> holm(np.array([0.01, 0.04, 0.03])).round(2).tolist()
    [0.03, 0.06, 0.06]
    """
    order = np.argsort(p)
    tests = np.count_nonzero(~np.isnan(p))
    adjusted = np.empty_like(p)
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * (tests - np.arange(len(p)))), 1)
    return adjusted


def mean_and_stderr(samples: Floats) -> tuple[Floats, Floats]:
    """Along the last axis. The standard error is NaN for one run, or if a run diverged."""
    runs = samples.shape[-1]
    with np.errstate(all="ignore"):
        mean = samples.mean(axis=-1)
        variance = np.square(samples - mean[..., None]).sum(axis=-1) / np.float64(runs - 1)
    return mean, np.sqrt(variance / runs)


@dataclass(frozen=True)
class Pairs:
    """Paired t-tests of every two rows. The difference is `worse` − `better`, by their means."""

    better: Ints
    worse: Ints
    difference: Floats
    stderr: Floats
    low: Floats  # All intervals hold together with 95% confidence (Bonferroni).
    high: Floats
    p: Floats
    p_adjusted: Floats
    clear: Bools  # Worse by more than the margin, significantly and after adjustment.


def compare(scores: Floats) -> Pairs:
    """`scores` is competitor × run, on shared runs."""
    freedom = scores.shape[1] - 1
    order = np.argsort(scores.mean(axis=1), kind="stable")
    better, worse = (order[side] for side in np.triu_indices(len(scores), 1))

    def tested(factor: float) -> tuple[Floats, Floats, Floats]:
        with np.errstate(all="ignore"):
            differences = scores[worse] - factor * scores[better]
            differences[np.abs(differences) < _ROUNDING * scores[better]] = 0
            mean, stderr = mean_and_stderr(differences)
            t = np.where((mean == 0) & (stderr == 0), 0, mean / stderr)
        return mean, stderr, special.stdtr(freedom, -t)

    difference, stderr, one_sided = tested(1)
    p = 2 * np.minimum(one_sided, 1 - one_sided)
    reach = -special.stdtrit(freedom, LEVEL / 2 / max(len(p), 1)) * stderr
    clear = (holm(tested(1 + MARGIN)[2]) < LEVEL) | np.isposinf(difference)
    return Pairs(
        better, worse, difference, stderr, difference - reach, difference + reach, p, holm(p), clear
    )


def tiers(scores: Floats, pairs: Pairs) -> Ints:
    """From 1. Going down the means, a tier ends at the first row clearly worse than its leader."""
    clear = set(
        zip(pairs.better[pairs.clear].tolist(), pairs.worse[pairs.clear].tolist(), strict=True)
    )
    order = np.argsort(scores.mean(axis=1), kind="stable").tolist()
    tier, leader, current = np.empty(len(scores), int), order[0], 1
    for row in order:
        if (leader, row) in clear:
            leader, current = row, current + 1
        tier[row] = current
    return tier
