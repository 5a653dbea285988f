"""Picks a label's winners: the lowest mean, for each λ (or ζ) and criterion."""

import numpy as np

from offpolicy.common.arrays import Columns, Ints
from offpolicy.experiment.label import Label
from offpolicy.experiment.schedule import CRITERIA
from offpolicy.store.columns import of_measure


def needed_means(measure: str) -> list[str]:
    """Returns the columns of means that selecting by a measure reads."""
    return [of_measure(measure, f"{criterion}_mean") for criterion in CRITERIA]


def winning_rows(label: Label, results: Columns, measure: str) -> Ints:
    """Returns the rows that win by either criterion, which are those of the rerun."""
    return np.unique(list(winners(label, results, measure).values()))


def winners(label: Label, results: Columns, measure: str) -> dict[str, Ints]:
    """Returns each criterion's winning rows, in rising λ. `results` has all the label's rows.

    Ties go to fewer diverged runs, then the smaller α, then the smaller other parameters.
    """
    absent = np.zeros(len(label))
    alpha = label.parameters.get("alpha", absent)
    group = label.parameters[label.lambda_name] if label.lambda_name else absent
    chosen = {}
    for criterion in CRITERIA:
        mean = results[of_measure(measure, f"{criterion}_mean")]
        order = np.lexsort((alpha, results["diverged_runs"], mean, group))
        chosen[criterion] = order[np.unique(group[order], return_index=True)[1]]
    return chosen
