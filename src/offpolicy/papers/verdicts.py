"""Judges a paper's statement on runs: it holds or fails only on evidence, or is inconclusive.

A statement is a set of inequalities between means. It holds if each is shown, and fails if the
reverse of one is shown.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from offpolicy.analysis.inference import mean_and_stderr
from offpolicy.analysis.pairs import p_lower
from offpolicy.analysis.ranking import MARGIN
from offpolicy.common.arrays import Floats
from offpolicy.store.best import Best, Winner
from offpolicy.store.statistics import Claim

HOLDS, FAILS, INCONCLUSIVE = "holds", "fails", "inconclusive"
# One-sided. Strict, so that one seed's `holds` is not another's `fails`.
LEVEL = 0.005
STANDARD_ERRORS = float(special.ndtri(1 - LEVEL))
_LOWEST_LEVEL = 0.0005

Inequality = tuple[Floats, Floats]  # Scores by run. The first is said to have the lower mean.


def verdict(holds: bool, fails: bool) -> str:
    return HOLDS if holds else FAILS if fails else INCONCLUSIVE


def judge(inequalities: Iterable[Inequality]) -> str:
    """Returns the verdict on a statement that consists of these inequalities."""
    parts = list(inequalities)
    # Any one part can fail the statement, so they share the level.
    level = max(LEVEL / max(len(parts), 1), _LOWEST_LEVEL)
    holds = bool(parts) and all(p_lower(low, high) <= LEVEL for low, high in parts)
    return verdict(holds, any(p_lower(high, low) <= level for low, high in parts))


def about(level: float, scores: Floats) -> list[Inequality]:
    """Returns the inequalities that say that the scores' mean is within the margin of a level."""
    levels = np.full(len(scores), level)
    return [((1 - MARGIN) * levels, scores), (scores, (1 + MARGIN) * levels)]


def no_worse(scores: Floats, reference: Floats) -> Inequality:
    """Returns the inequality that says that scores are at most the margin above a reference."""
    return scores, (1 + MARGIN) * reference


@dataclass(frozen=True)
class Finding:
    """Holds the verdict on one claim, and the quantity that was measured for it."""

    quantity: str
    value: float
    stderr: float  # 0 for what is exact, NaN for a count or a single run.
    verdict: str

    def row(self, claim: str) -> Claim:
        """Returns the finding as a row of the table of claims."""
        measured = f"{self.value:.4g}" if np.isnan(self.stderr) else f"{self.value:.4f}"
        measured += f" ± {self.stderr:.4f}" if self.stderr > 0 else ""
        return Claim(claim, measured=measured, holds=self.verdict == HOLDS, **vars(self))


def ends_below(best: Best, winner: Winner, share: float) -> Finding:
    """Judges that a winner's rerun ends below this share of the starting error."""
    (finals,) = best.run_scores([winner.id], "final", rerun=True)
    level = share * best.rerun_initial_error
    mean, stderr = mean_and_stderr(finals)
    quantity = f"final {best.measure_name} at {winner.setting}, which must be below {level:.3g}"
    judged = judge([(finals, np.full(len(finals), level))])
    return Finding(quantity, float(mean), float(stderr), judged)
