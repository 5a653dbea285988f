"""Describes single runs over all tasks, after Agarwal et al. (2021). Every task weighs alike."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from offpolicy.analysis.inference import LEVEL, interquartile_mean
from offpolicy.analysis.suite.pooling import Reruns
from offpolicy.analysis.suite.relative import CAP, capped_ratio
from offpolicy.common.arrays import Floats

# Scores that agree to this many bits are equal, as two rules that reduce to one another are.
_BITS = 36


def _rounded(scores: Floats) -> Floats:
    mantissa, exponent = np.frexp(scores)
    return np.ldexp(np.round(mantissa * 2**_BITS), exponent - _BITS)


def _wins(scores: Floats, rivals: Floats) -> Floats:
    """Returns, for each score, the number of rivals that are higher. A tie counts as a half."""
    ordered = np.sort(rivals)
    lower, not_higher = (np.searchsorted(ordered, scores, side) for side in ("left", "right"))
    return len(rivals) - (lower + not_higher) / 2


def _probability_of_lower(ours: Floats, theirs: Floats) -> tuple[float, Floats]:
    """Returns Mann and Whitney's statistic, and each run's part in its jackknife error.

    Two scores from one run are not independent, so those pairs are left out.
    """
    runs = len(ours)
    paired = (ours < theirs) + (ours == theirs) / 2
    if runs == 1:
        return paired[0], np.full(1, np.nan)
    won, lost_to = _wins(ours, theirs) - paired, runs - _wins(theirs, ours) - paired
    with np.errstate(invalid="ignore"):
        without = (won.sum() - won - lost_to) / ((runs - 1) * (runs - 2))
    return won.sum() / (runs * (runs - 1)), (without - without.mean()) * np.sqrt(1 - 1 / runs)


def improvement(tasks: Sequence[Reruns], label: str, other: str) -> tuple[float, float, float]:
    """Returns the probability that a run of one label beats a run of another, and a 95% interval.

    The two runs are on the same task, picked at random from `tasks`. The interval is over runs.
    """
    by_task = [
        _probability_of_lower(_rounded(t.runs_of(label)), _rounded(t.runs_of(other))) for t in tasks
    ]
    probabilities, parts = zip(*by_task, strict=True)
    probability, fewest = np.mean(probabilities), min(map(len, parts))
    stderr = np.linalg.norm(np.mean(list(map(Reruns.by_number, tasks, parts)), axis=0))
    # Runs that all agree have no spread, yet another might differ. This is that one run's worth.
    reach = np.maximum(special.stdtrit(fewest - 1, 1 - LEVEL / 2) * stderr, 1 / fewest)
    low, high = np.clip([probability - reach, probability + reach], 0, 1).tolist()
    return float(probability), low, high


def _ratios(task: Reruns, label: str) -> Floats:
    return capped_ratio(task.runs_of(label), task.lowest[0], task.not_learning)


def profile(tasks: Sequence[Reruns], label: str, factors: Floats) -> Floats:
    """Returns the share of runs within each factor of their task's lowest mean."""
    ratios = (_ratios(task, label)[:, None] for task in tasks)
    return np.mean([((ratio <= factors) & (ratio < CAP)).mean(axis=0) for ratio in ratios], axis=0)


def typical_ratio(tasks: Sequence[Reruns], label: str) -> float:
    """Returns the interquartile mean of the runs' errors, each over its task's lowest mean."""
    most = tasks[0].most_runs
    shares = (np.arange(most) + 0.5) / most  # As many from each task, however many it has.
    by_task = [np.quantile(_ratios(t, label), shares, method="inverted_cdf") for t in tasks]
    return interquartile_mean(np.concatenate(by_task))
