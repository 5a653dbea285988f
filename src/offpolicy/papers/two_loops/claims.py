"""Judges that Differential TD learns the target's rate and its centred values.

It has learned one of them if that error ends below a twentieth of where it started, on new runs.
One setting must learn both: the one that ends with the best values.
"""

from offpolicy.papers.verdicts import ends_below
from offpolicy.store.best import Best
from offpolicy.store.statistics import Claim

_LEARNED = 0.05
_MEASURES = {"ve": "centred values", "rate_error": "rate"}


def check(best: Best, case: str | None) -> list[Claim]:
    """Returns a claim for each measure. `case` says whether the study is on-policy."""
    (winner,) = (w for w in best.winners("differential_td", "final") if w.lambda_ == 0)
    return [
        ends_below(Best(best.folder, measure), winner, _LEARNED).row(
            f"{case}, Differential TD learns the target's {what}"
        )
        for measure, what in _MEASURES.items()
    ]
