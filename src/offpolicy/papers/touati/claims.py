"""Judges that two rules diverge on the two states, and that their gradient forms converge.

A rule diverges if it ends ten times above its starting error at every α. It converges if its best
setting ends below a hundredth of that error, on new runs. The true values are all 0, and the
features can give those.
"""

from collections.abc import Sequence

import numpy as np

from offpolicy.papers.verdicts import Finding, ends_below, judge
from offpolicy.store.statistics import Claim
from offpolicy.store.view import View

_DIVERGED, _CONVERGED = 10, 0.01  # As multiples of the starting error.


def diverges(view: View, label: str) -> Finding:
    """Judges that every instance of a label at λ = 1 ends far above the starting error."""
    ids = view.scores_of(label, {"lambda_": 1}).index.to_numpy()
    finals = view.run_scores(ids, "final")
    level = np.full(view.runs, _DIVERGED * view.initial_error)
    quantity = f"the lowest final √VE of any run at any α, from {view.initial_error:.3g} at first"
    return Finding(quantity, float(finals.min()), np.nan, judge((level, row) for row in finals))


def check(view: View, diverging: Sequence[str], converging: Sequence[str]) -> list[Claim]:
    """Returns a claim for each of these labels."""
    claims = [diverges(view, x).row(f"{view.bare_title(x)} diverges") for x in diverging]
    for label in converging:
        (winner,) = (w for w in view.winners(label, "final") if w.lambda_ == 1)
        finding = ends_below(view, winner, _CONVERGED)
        claims.append(finding.row(f"{view.bare_title(label)} converges"))
    return claims
