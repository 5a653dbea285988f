"""Puts errors from different tasks on one scale. The terminal uses it, so it needs NumPy alone."""

import numpy as np
from numpy.typing import ArrayLike

from offpolicy.common.arrays import Floats
from offpolicy.store.best import Best

# A ratio counts as at most this, so that one blow-up is not all that a mean over tasks says.
CAP = 100
# Relative to the error at the start: an error below this is rounding.
_ZERO = 1e-9


def capped_ratio(error: ArrayLike, reference: ArrayLike, not_learning: float) -> Floats:
    """Returns error over reference, kept between 1 / CAP and CAP. Two zeros give 1.

    >>> capped_ratio([0, 3, np.inf], 2, 1).tolist(), capped_ratio([0, 3], 0, 1).tolist()
    ([0.01, 1.5, 100.0], [1.0, 100.0])
    """
    zero = max(_ZERO * not_learning, np.finfo(float).tiny)
    with np.errstate(all="ignore"):
        ratio = np.maximum(error, zero) / np.maximum(reference, zero)
    return np.where(np.isinf(error), CAP, np.clip(ratio, 1 / CAP, CAP))


def is_counted(best: Best) -> bool:
    """Says whether a task counts in the ranking, which it does if something learned on it."""
    return any(winner.learned for winner in best.best_winners())


def relative_errors(best: Best) -> dict[str, float]:
    """Returns each label's rerun error, as a multiple of the task's lowest."""
    errors = [winner.excess for winner in best.best_winners()]
    ratios = capped_ratio(errors, min(errors), best.not_learning)
    return dict(zip(best.labels, ratios.tolist(), strict=True))


def format_ratio(ratio: float) -> str:
    """Returns a ratio as text, and marks one that has reached the cap.

    >>> [format_ratio(x) for x in (1, 12.34, 100, np.nan)]
    ['1.00', '12.3', '≥ 100', '–']
    """
    if np.isnan(ratio):
        return "–"
    return f"≥ {CAP}" if ratio > CAP - 0.05 else f"{ratio:.{2 if ratio < 10 else 1}f}"
