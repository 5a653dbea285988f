"""Declares the built-in measures. To add one, add a row to `MEASURES`."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.measures import exact, sampled
from offpolicy.tasks.mdp.model import Model

# What a stream must supply: true values of some states, or steps that nothing has learned from.
Need = Literal["values", "held_out", "nothing"]
RETURN_ERROR, RATE_ERROR = "return_error", "rate_error"


@dataclass(frozen=True)
class Measure:
    """Defines an error ‖M·w − y‖ of the weights w. The pair (M, y) is its *form*."""

    title: str
    meaning: str  # For a reader of the report.
    norm: int  # 1 or 2
    exact_form: Callable[[Model, int, Floats], tuple[Floats, Floats]] | None  # None: streams only.
    sampled_form: Callable[[sampled.MeasuringData], sampled.SampledForm] | None
    needs: Need = "nothing"
    aliases: tuple[str, ...] = ()
    # If its sampled form needs a matrix of features × features, what to use on wide streams.
    if_too_wide: str | None = None
    variable: str = "w"  # Or else a scalar of the rule's in the place of w, with `norm` 1.
    centring: Callable[[Model, int, Floats], exact.Centring] | None = None  # If it is of values.


def _of_values(
    title: str,
    meaning: str,
    norm: int,
    scale: Callable[[Floats], Floats],
    aliases: tuple[str, ...] = (),
) -> Measure:
    """Returns the measure ‖scale(μ) · (v̂ − v)‖."""
    forms = partial(exact.value_error, scale), partial(sampled.value_error, scale)
    centring = partial(exact.centring, scale)
    return Measure(title, meaning, norm, *forms, "values", aliases, centring=centring)


def _evenly(mu: Floats) -> Floats:
    """Returns the scale that weighs all visited states alike."""
    visited = mu > 0
    return visited / np.sqrt(visited.sum())


MEASURES = {
    "ve": _of_values(
        "√VE", "the root mean square error of the values", 2, np.sqrt, aliases=("rve", "rmsve")
    ),
    RETURN_ERROR: Measure(
        "return error",
        "the root mean square gap between predictions and the returns of held-out steps",
        2,
        None,
        sampled.return_error,
        needs="held_out",
    ),
    "pbe": Measure(
        "√PBE",
        "the root of the projected Bellman error, which is 0 at TD(0)'s fixed point",
        2,
        exact.projected_bellman_error,
        sampled.projected_bellman_error,
        needs="held_out",
        aliases=("rpbe", "rmspbe"),
        if_too_wide="neu",
    ),
    "be": Measure(
        "√BE", "the root mean square of the expected TD errors", 2, exact.bellman_error, None
    ),
    "neu": Measure(
        "√NEU",
        "the length of TD(0)'s expected update",
        2,
        exact.expected_update,
        sampled.expected_update,
        needs="held_out",
    ),
    "uniform_ve": _of_values(
        "uniform √VE", "the root mean square error of the values, with all states alike", 2, _evenly
    ),
    "mae": _of_values("MAE", "the mean absolute error of the values", 1, np.asarray),
    "weight_norm": Measure("‖w‖", "the length of the weights", 2, exact.weights, sampled.weights),
    RATE_ERROR: Measure(
        "rate error",
        "the absolute error of the learned average reward",
        1,
        exact.rate_error,
        None,
        needs="values",  # On a stream, only a user's measure can have this name.
        variable="rate",
    ),
}


def title_of(name: str) -> str:
    """Returns a measure's title. A user's measure is titled by its name."""
    return MEASURES[name].title if name in MEASURES else name


def meaning_of(name: str, built_in: Collection[str] = MEASURES) -> str:
    """Returns what a measure is, given the study's built-in ones. A user's may share a name."""
    return MEASURES[name].meaning if name in built_in else "your own measure"


def needing(need: Need, names: Iterable[str]) -> list[str]:
    """Returns the named measures that have this need on a stream. A user's needs values."""
    return [
        name for name in names if (MEASURES[name].needs if name in MEASURES else "values") == need
    ]
