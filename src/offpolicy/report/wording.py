"""Holds the small phrases that the findings, the warnings and the pages share."""

import math

import numpy as np

from offpolicy.algorithms.parameters import SYMBOLS
from offpolicy.analysis.ranking import MARGIN
from offpolicy.analysis.suite.relative import format_ratio
from offpolicy.common.formatting import format_error, listed
from offpolicy.store.best import Best, Winner

# The phrases that the report on one study and the report across tasks both use.
NOT_LEARNING = "Worse than not learning, even at the best setting: {}."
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


def gap(ratio: float) -> str:
    """Returns a ratio of errors as a percentage more, or from 2 on as a multiple.

    >>> gap(1.25), gap(12.34)
    ('+25%', '12.3 times')
    """
    return f"+{share(max(ratio - 1, 0))}" if ratio < 2 else f"{ratio:.3g} times"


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
    if runs > 100_000:
        return "over 100,000"
    unit = 10 ** max(0, len(str(int(runs))) - 2)
    return f"about {math.ceil(runs / unit) * unit:,}"


def barely_learns(best: Best, winner: Winner) -> bool:
    """Says whether a winner is no worse than not learning, but never much better either."""
    return winner.learned and min(winner.rerun.mean.values()) > (1 - MARGIN) * best.initial_error
