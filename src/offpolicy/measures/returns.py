"""Works out the returns that held-out steps realised, and the error of predicting them.

The mean of (x·w − G)² is VE plus the variance of G. No weights remove that variance, so gaps
are judged above a *floor*: the lowest error that any weights have on the same steps.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats
from offpolicy.tasks.streams.steps import is_gap

LEAST_DISCOUNT = 1e-4  # What is discounted by less than this may be left out of a return.
_ENOUGH = 200  # Independent returns, over all of the sweep's runs.


@dataclass(frozen=True, eq=False)
class Returns:
    """Holds the return G = ρ(r + γ′G′) of each of some steps."""

    values: Floats
    counts: Bools  # Does the episode end, or the discount fade, before the steps break off?
    effective: float  # How many on-policy returns those that count are worth.
    independent: float  # Those of nearby steps share their rewards, so this is fewer still.


class ReturnFacts(NamedTuple):
    """Sums up the returns of one run's held-out steps."""

    counted: int
    effective: float
    independent: float
    floor: float


def over_runs(by_run: Sequence[ReturnFacts]) -> ReturnFacts:
    """Returns the facts of several runs together: their counts added up, and their mean floor."""
    counted, effective, independent, floors = np.sum(by_run, axis=0)
    return ReturnFacts(int(counted), effective, independent, floors / len(by_run))


def are_too_noisy(by_run: Sequence[ReturnFacts]) -> bool:
    """Says whether the ratios leave these runs' returns worth too few to choose a setting by."""
    returns = over_runs(by_run)
    return bool(returns.effective < returns.counted / 2 and returns.independent < _ENOUGH)


def _backwards(terms: Floats, factors: Floats) -> Floats:
    """Returns y, where y[t] = terms[t] + factors[t] · y[t + 1].

    >>> _backwards(np.array([1.0, 2, 4]), np.array([0.5, 0.5, 0.5])).tolist()
    [3.0, 4.0, 4.0]
    """
    pairs = zip(terms[::-1].tolist(), factors[::-1].tolist(), strict=True)
    sums = itertools.accumulate(pairs, lambda y, pair: pair[0] + pair[1] * y, initial=0.0)
    return np.fromiter(sums, float, len(terms) + 1)[:0:-1]


def returns_of(steps: Array, action_values: bool = False) -> Returns:
    """Returns the returns of consecutive steps. They break off at a truncation or a gap.

    With action values, a return starts after its step's action, so it lacks the first ρ.
    """
    rho, gamma = steps["pi"] / steps["b"], steps["gamma"]
    breaks_off = np.append(is_gap(steps, action_values), True) | (steps["truncated"] != 0)
    onwards = np.where(breaks_off, 0, gamma)
    discount_left = _backwards(np.where(breaks_off, gamma, 0), onwards)
    counts = discount_left < LEAST_DISCOUNT

    def weighted(rewards: Floats) -> Floats:
        returns = _backwards(rho * rewards, rho * onwards)
        return rewards + onwards * np.append(returns[1:], 0) if action_values else returns

    # A return's weight is what it would be if each step paid 1 − γ′. On-policy, that is 1.
    values, weights = weighted(steps["reward"]), weighted(1 - onwards)[counts]
    effective = _effective_number(weights)
    # One return is independent in each episode, or in each 1 / (1 − γ) steps.
    independent_share = np.sum(1 - onwards[counts]) / max(1, counts.sum())
    return Returns(values, counts, effective, float(effective * independent_share))


def _effective_number(weights: Floats) -> float:
    """Returns Kish's effective number of samples, for weights whose expected value is 1.

    Their sum is a bound too, since a low one shows that the heavy weights were never drawn.

    >>> _effective_number(np.array([1.0, 1, 1, 1])), _effective_number(np.array([4.0, 0, 0, 0]))
    (4.0, 1.0)
    """
    if not weights.any():
        return 0.0
    scaled = weights / weights.max()
    return float(min(scaled.sum() ** 2 / (scaled @ scaled), weights.sum()))
