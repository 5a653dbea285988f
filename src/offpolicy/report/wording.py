"""Holds the small phrases that the findings, the warnings and the pages share."""

import math
from collections.abc import Sized

import numpy as np

from offpolicy.algorithms.parameters import SYMBOLS
from offpolicy.analysis.inference import FEW_RUNS
from offpolicy.analysis.suite.relative import format_ratio
from offpolicy.common.formatting import counted, format_error, listed
from offpolicy.store.across_tables import OnTask
from offpolicy.store.best import Best, Winner
from offpolicy.store.learning_outcomes import DIVERGED, LEARNED, UNMOVED

MOST_RUNS = 100_000  # Nobody is advised to make more runs than this.
WIDER_GRID = "A wider grid may do better."


def on_edge(parameter: str, whom: str) -> str:
    return f"{SYMBOLS.get(parameter, parameter)} is on the edge of its grid for {whom}."


def task_names(*studies: str) -> str:
    """Returns the tasks' names as a list in words, with quotes around those that have spaces.

    >>> task_names("boyan", "walk, states=9")
    'boyan and “walk, states=9”'
    """
    return listed(f"“{study}”" if " " in study else study for study in studies)


def span(low: float, high: float) -> str:
    """Returns an interval of errors in words, or nothing if there is no such interval."""
    return f"{format_error(low)} to {format_error(high)}" if math.isfinite(low) else ""


def ratio_span(low: float, high: float) -> str:
    """Returns an interval of ratios in words, or nothing if there is no such interval."""
    return "" if math.isnan(low) else f"{format_ratio(low)} to {format_ratio(high)}"


def share(value: float) -> str:
    """Returns a share as a percentage, which is never rounded up to 100%.

    >>> [share(x) for x in (0, 0.0004, 0.034, 0.5, 0.999, 1)]
    ['0%', '0.04%', '3.4%', '50%', 'over 99%', '100%']
    """
    if 0.995 <= value < 1:
        return "over 99%"
    return f"{100 * value:.2g}%" if 1e-4 <= value < 0.1 else f"{value:.0%}"


def rounded(value: float) -> str:
    """Returns a number to one significant digit, with no exponent.

    >>> rounded(0.000087)
    '0.00009'
    """
    return np.format_float_positional(value, precision=1, fractional=False, trim="-")


def about_runs(runs: float) -> str:
    """Returns a number of runs in words, rounded up to two digits.

    >>> about_runs(1234), about_runs(3e9)
    ('about 1,300', 'over 100,000')
    """
    if runs > MOST_RUNS:
        return f"over {MOST_RUNS:,}"
    unit = 10 ** max(0, len(str(int(runs))) - 2)
    return f"about {math.ceil(runs / unit) * unit:,}"


def by_count(names: Sized, one: str, several: str) -> str:
    """Returns the words that go with one name, or those that go with several."""
    return one if len(names) == 1 else several


def divergence(winner: Winner) -> str:
    """Says in how many runs a winner diverged."""
    stages = {"sweep": winner.sweep}
    if winner.rerun is not winner.sweep:
        stages["rerun"] = winner.rerun
    counts = [
        f"{scores.diverged_runs:,} of {scores.runs:,} runs of the {stage}"
        for stage, scores in stages.items()
        if scores.diverged_runs
    ]
    # A measure of the user's may overflow where the weights do not.
    return f"diverged in {listed(counts)}" if counts else "diverged"


def remark(best: Best, winner: Winner) -> str:
    """Returns a few words of caution for a winner's row of a table, or none."""
    if winner.outcome == DIVERGED:
        return divergence(winner)
    if winner.outcome == UNMOVED:
        return "weights do not move"
    if not winner.learned:
        learned_in_sweep = winner.sweep.outcome(winner.criterion) == LEARNED
        return "failed in the rerun" if learned_in_sweep else "does not learn"
    remarks = ["barely learns"] if winner.barely_learns else []
    if best.rerun_runs >= FEW_RUNS and best.is_heavy_tailed(winner):
        remarks.append("heavy-tailed")
    return ", ".join(remarks)


def caution(result: OnTask) -> str:
    """Says how a label failed to learn on a task, or nothing if it learned."""
    if result.outcome == DIVERGED:
        return f"{counted(result.diverged_runs, 'run')} diverged"
    if result.outcome == UNMOVED:
        return "weights do not move"
    return "" if result.learned else "does not learn"
