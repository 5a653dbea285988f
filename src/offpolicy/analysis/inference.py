"""Works out what one instance's runs show, after Patterson et al. (2024).

The terminal imports this module, so SciPy is imported only where it is used.
"""

from functools import cache

import numpy as np

from offpolicy.analysis.ranking import MARGIN
from offpolicy.common.arrays import Floats

LEVEL = 0.05  # The probability of error that a test or an interval allows.
RESAMPLES = 2000
# Fewer runs than this cannot show a heavy tail.
FEW_RUNS = 10
TOLERANCE_SHARE = 0.9  # The share of single runs that a tolerance interval aims to hold.
ROUNDING = 1e-12  # A relative difference below this is rounding.
# Stands for a diverged run's score. Left out of a resample it must add 0, and 0 · inf is NaN.
HUGE = 1e250


@cache
def _resamples(runs: int) -> Floats:
    """Returns each run's weight in each resample. They are seeded, so statistics repeat."""
    count = min(RESAMPLES, max(200, 10**7 // runs))
    return np.random.default_rng(0).multinomial(runs, np.full(runs, 1 / runs), count).T / runs


def resampled_means(scores: Floats) -> Floats:
    """Returns the mean over the last axis in each resample of the runs."""
    return np.minimum(scores, HUGE) @ _resamples(scores.shape[-1])


def mean_and_stderr(samples: Floats) -> tuple[Floats, Floats]:
    """Returns the mean and its standard error along the last axis.

    The standard error is NaN for one run, or if a run diverged.
    """
    runs = samples.shape[-1]
    with np.errstate(all="ignore"):
        mean = samples.mean(axis=-1)
        variance = np.square(samples - mean[..., None]).sum(axis=-1) / np.float64(runs - 1)
    return mean, np.sqrt(variance / runs)


def _skewness(scores: Floats) -> float:
    """Returns the skewness of the scores, or 0 if they differ by rounding alone."""
    deviations = scores - scores.mean()
    largest = np.abs(deviations).max()
    if largest <= 1e3 * ROUNDING * abs(scores.mean()):
        return 0.0
    scaled = deviations / largest
    return float(np.mean(scaled**3) / np.mean(scaled**2) ** 1.5)


def mean_reach(samples: Floats) -> tuple[float, float]:
    """Returns how far the mean's 95% interval goes below the mean, and how far above.

    The interval is Student's, lengthened towards the longer tail by its Edgeworth term.
    """
    from scipy import special

    count = len(samples)
    if count < 2:
        return np.nan, np.nan
    stderr = float(mean_and_stderr(samples)[1])
    t = special.stdtrit(count - 1, 1 - LEVEL / 2)
    lean = _skewness(samples) * (2 * t**2 + 1) / (6 * np.sqrt(count))
    return (t + max(-lean, 0)) * stderr, (t + max(lean, 0)) * stderr


def mean_interval(scores: Floats) -> tuple[float, float]:
    """Returns the 95% interval for a mean error. Both ends are infinite if a run diverged."""
    if not np.isfinite(scores).all():
        return np.inf, np.inf
    mean, (below, above) = float(scores.mean()), mean_reach(scores)
    return float(np.maximum(mean - below, 0)), mean + above


def is_heavy_tailed(scores: Floats, criterion: int, runs: int, not_learning: float) -> bool:
    """Says whether to distrust the interval for a criterion's mean over a rerun of `runs` runs.

    An interval misses when its runs happen to lack the tail, so any sign of one counts. `scores`
    is criterion × run, with `auc` first, and has the sweep's runs beside the rerun's.
    """
    if runs < FEW_RUNS or not np.isfinite(scores).all():
        return True
    good_runs, bad_runs = np.quantile(scores[0], [0.1, 0.9])
    if good_runs < (1 - MARGIN) * not_learning and bad_runs > (1 + MARGIN) * not_learning:
        return True  # Some runs learn and others get worse, and rarer ones may get far worse.
    # Cochran's rule allows a skewness of √runs / 5, but a sample understates its own.
    limit = max(1, np.sqrt(runs) / 10)
    skewness = [abs(_skewness(row)) for row in scores]
    return skewness[criterion] > limit or max(skewness) > 2.5 * limit


def interquartile_mean(scores: Floats) -> float:
    """Returns the mean of the middle half of the scores.

    >>> interquartile_mean(np.array([1.0, 2, 4, np.inf]))
    3.0
    """
    quarter = len(scores) // 4
    return float(np.sort(scores)[quarter : len(scores) - quarter].mean())


def tolerance_interval(scores: Floats) -> tuple[float, float, float]:
    """Returns two scores, and the share of possible runs between them with 95% confidence.

    It assumes no distribution (Wilks 1941). Under 46 runs, even the extremes hold less than 90%.
    """
    from scipy import special

    runs, ordered = len(scores), np.sort(scores)
    if runs < 2:
        return np.nan, np.nan, np.nan
    ranks = np.arange(1, runs // 2 + 1)
    shares = special.betaincinv(runs + 1 - 2 * ranks, 2 * ranks, LEVEL)
    rank = max(1, int(np.count_nonzero(shares >= TOLERANCE_SHARE)))
    return ordered[rank - 1], ordered[-rank], shares[rank - 1]
