"""Chooses the range of an error axis. The report uses this too, so it loads no Matplotlib."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.store.best import Best

# Errors that span more than this factor get a logarithmic axis, of at most so many decades.
_LINEAR_RANGE = 15
_MOST_DECADES = 8
_HEADROOM = 1.165
_HIGHEST = 1e200


@dataclass(frozen=True)
class Scale:
    """Describes an axis of errors. A point above `ceiling` is marked on the ceiling."""

    name: str
    ceiling: float
    floor: float = 0
    log: bool = False


def fitted(name: str, errors: Iterable[float], from_zero: bool = True) -> Scale:
    """Returns a scale that holds all of the errors that are finite.

    >>> fitted("", [0.1, 0.7]).log, fitted("", [0.001, 0.7, np.inf]).log
    (False, True)
    """
    shown = [min(error, _HIGHEST) for error in errors if np.isfinite(error)]
    low, high = min(shown, default=0), max(shown, default=0) or 1
    if 0 < low * _LINEAR_RANGE < high:
        # Errors near zero are rounding, but those of a blow-up may span any number of decades.
        low = max(low, min(high, 1) / 10**_MOST_DECADES)
        room = max((high / low) ** 0.05, 1.3)
        return Scale(name, high * room, low / room, log=True)
    if from_zero:
        return Scale(name, _HEADROOM * high)
    room = 0.08 * max(high - low, high / 10)
    return Scale(name, high + room, max(low - room, 0))


def sweep_scale(best: Best) -> Scale:
    """Returns a scale that holds each label's best error in the sweep, and that of not learning."""
    errors = [winner.sweep_error for winner in best.best_winners()]
    if min(errors) <= best.initial_error:
        # One label's blow-up must not flatten the rest.
        errors = [error for error in errors if error <= best.initial_error * _LINEAR_RANGE]
    if best.floor:
        return fitted(best.error_name, [*errors, best.initial_error, best.floor], from_zero=False)
    return fitted(best.error_name, [*errors, best.initial_error])


def alpha_name(algorithms: Iterable[str]) -> str:
    """Returns the name of α for these algorithms, for an axis.

    >>> alpha_name(["td", "mine"]), alpha_name(["td", "lstd"])
    ('step size α', 'step size or inverse ridge α')
    """
    names = (CATALOGUE[x].alpha_name if x in CATALOGUE else "step size" for x in algorithms)
    return f"{' or '.join(dict.fromkeys(names))} α"
