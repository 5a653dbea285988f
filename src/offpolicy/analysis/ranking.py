"""Holds the rules that turn evidence into verdicts and tiers, for one task and for many.

`pairs` gathers the evidence on one task, and `suite.pooling` over many. The terminal imports this
module, so it needs NumPy alone.
"""

from typing import NamedTuple

import numpy as np

from offpolicy.common.arrays import Bools, Floats, Ints

# Paired runs make tiny differences significant. One counts when it is larger than this share.
MARGIN = 0.10
# An error this many times another's is never in its tier, however few runs made it so.
BLOW_UP = 3


class Gap(NamedTuple):
    """Holds one label's error over another's, with its 95% interval and the verdict on it."""

    verdict: str
    ratio: float
    low: float  # The ends are NaN if there are too few runs for an interval.
    high: float


def verdict_of(beyond_margin: bool, within_margin: bool, differs: bool, is_lower: bool) -> str:
    """Returns how one label stands to another, as the tables store it.

    The first three arguments say what the runs show about the gap between the two errors.
    `is_lower` says that the first label has the lower error.
    """
    if beyond_margin:
        return "better" if is_lower else "worse"
    if within_margin:
        return "tie"
    if differs:
        return "ahead" if is_lower else "behind"
    return "open"


def tiers(errors: Floats, learned: Bools, clearly_better: Bools) -> Ints:
    """Returns each label's tier, from 1. Those that did not learn share a last one.

    `clearly_better[a, b]` says that the runs show b's error to be above a's by over the margin.
    A label is one tier below the lowest of those that beat it so. It is never above one of lower
    error, so a label that is too noisy to be beaten gains nothing by that.

    >>> beats = np.array([[0, 1, 0], [0, 0, 0], [0, 0, 0]], bool)
    >>> tiers(np.array([1.0, 1.2, 1.6]), np.ones(3, bool), beats).tolist()
    [1, 2, 2]
    """
    beats = clearly_better | (BLOW_UP * errors[:, None] < errors)
    tier = np.zeros(len(errors), int)
    for error in np.unique(errors[learned]):
        next_in_order = learned & (errors == error)
        beaten_by = beats[:, next_in_order].any(axis=1)
        tier[next_in_order] = max(tier.max(), 1 + tier[beaten_by].max(initial=0))
    tier[~learned] = tier.max() + 1
    return tier
