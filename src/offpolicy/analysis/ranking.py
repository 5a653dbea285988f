"""Holds the rules that turn evidence into verdicts and tiers, for one task and for many.

`pairs` gathers the evidence on one task, and `suite.pooling` over many. The terminal imports this
module, so it needs NumPy alone.
"""

import numpy as np

from offpolicy.common.arrays import Bools, Floats, Ints

# Paired runs make tiny differences significant. One counts when it is larger than this share.
MARGIN = 0.10
# An error this many times another's is never in its tier, however few runs made it so.
BLOW_UP = 3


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


def outranks(failures: Ints, errors: Floats, clearly_better: Bools) -> Bools:
    """Returns a matrix whose [a, b] says that label a belongs in a higher tier than label b.

    `failures` counts the tasks on which a label did worse than not learning, and decides first.
    `clearly_better[a, b]` says that the runs show b's error to be above a's by over the margin.
    """
    by_error = clearly_better | (BLOW_UP * errors[:, None] < errors)
    return np.where(failures[:, None] == failures, by_error, failures[:, None] < failures)


def tiers(above: Bools) -> Ints:
    """Returns each label's tier, from 1: one below the lowest of the labels that outrank it."""
    tier = np.ones(len(above), int)
    for _ in above:
        tier = 1 + (above * tier[:, None]).max(axis=0)
    return tier


def nested_tiers(first: Bools, second: Bools) -> Ints:
    """Returns the tiers of one comparison, each split by a second comparison of its members."""
    outer, nested = tiers(first), np.zeros(len(first), int)
    for tier in np.unique(outer):
        members = np.flatnonzero(outer == tier)
        nested[members] = nested.max() + tiers(second[np.ix_(members, members)])
    return nested
