"""Describes each pair of a comparison, as the rows of the table `statistics/differences`."""

import numpy as np
import pandas as pd
from scipy import special

from offpolicy.analysis.inference import LEVEL, ROUNDING, mean_and_stderr
from offpolicy.analysis.pairs import Comparison
from offpolicy.analysis.ranking import MARGIN
from offpolicy.common.arrays import Columns, Floats

_POWER = 0.8


def differences(comparison: Comparison) -> pd.DataFrame:
    """Returns a row for every two competitors, by their numbers. `better` has the lower mean."""
    order = np.argsort(comparison.means, kind="stable")
    better, worse = (order[side] for side in np.triu_indices(len(order), 1))
    table = _describe_gaps(comparison.scores[better], comparison.scores[worse], comparison.level)
    table |= {"better": better, "worse": worse, "clear": comparison.clearly_better[better, worse]}
    table["verdict"] = np.array(list(map(comparison.verdict, worse, better)), object)
    table["runs_needed"][np.isin(table["verdict"], ["worse", "tie"])] = np.nan
    return pd.DataFrame(table)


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


def _describe_gaps(better: Floats, worse: Floats, level: float) -> Columns:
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
        return {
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
