"""Draws the few general plots that all figures are made of. Each line holds the stored numbers."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from offpolicy.common.arrays import Array, Bools, Floats
from offpolicy.common.formatting import power_of_two, spread
from offpolicy.experiment.schedule import Schedule
from offpolicy.figures.outliers import mark_curve, mark_points
from offpolicy.figures.scales import Scale
from offpolicy.figures.style import BLACK, Style

BEST_POSSIBLE: Style = {"color": BLACK, "linestyle": ":", "linewidth": 0.9}
NOT_LEARNING: Style = {"color": "#888888", "linestyle": (0, (6, 2, 1, 2)), "linewidth": 0.7}
FIXED_POINT: Style = {"linestyle": (0, (5, 3)), "linewidth": 0.7}
TRUE_VALUES: Style = BEST_POSSIBLE | {"linewidth": 2, "marker": "o", "markersize": 3}
_MOST_DOTS = 4000
_FARTHEST_BAR = 1e4  # In multiples of the ceiling. A band much farther off overflows the renderer.
_BREAK = np.full((3, 1), np.nan)


class Line(NamedTuple):
    """Holds some rows of `View.scores`, and how to draw them."""

    scores: pd.DataFrame
    look: Style


class Curve(NamedTuple):
    """Holds one learning curve, and how to draw it."""

    step: Floats
    mean: Floats
    stderr: Floats
    look: Style


def apply_scale(ax: Axes, scale: Scale) -> None:
    """Sets the range, ticks and name of the y axis."""
    if scale.log:
        ax.set_yscale("log")
        if scale.ceiling < 300 * scale.floor:
            ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
        ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
        ax.yaxis.set_minor_locator(ticker.NullLocator())
    else:
        ax.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.set_ylim(scale.floor, scale.ceiling)
    ax.set_ylabel(scale.name)


def note(ax: Axes, text: str) -> None:
    """Writes in a panel why it has little to show."""
    ax.text(0.5, 0.6, text, transform=ax.transAxes, ha="center", color="#555555")


def _has_bar(scale: Scale, mean: Floats, stderr: Floats) -> Bools:
    """Says which points get a bar or a band. That of a blow-up would flood the whole panel."""
    with np.errstate(invalid="ignore"):
        is_apart = (mean <= scale.ceiling) | (mean - stderr > scale.ceiling)
        return is_apart & (mean + stderr < _FARTHEST_BAR * scale.ceiling)


def errors_against(
    ax: Axes, scale: Scale, x: Floats, mean: Floats, stderr: Floats, **look: Any
) -> None:
    """Draws a line through points with bars of one standard error. It breaks at a NaN."""
    is_short = np.count_nonzero(~np.isnan(x)) < 4 * (1 + np.count_nonzero(np.isnan(x)))
    dots: Style = {"marker": "o", "markersize": 3} if is_short else {}
    (drawn,) = ax.plot(x, mean, **dots | look)
    if (bars := _has_bar(scale, mean, stderr)).any():
        ends = [mean[bars] - stderr[bars], mean[bars] + stderr[bars], np.full(bars.sum(), np.nan)]
        thin: Style = {"color": drawn.get_color(), "linewidth": 0.7, "zorder": drawn.zorder}
        ax.plot(np.repeat(x[bars], 3), np.column_stack(ends).ravel(), **thin)
    mark_points(ax, scale, x, mean, drawn.get_color())


def _points(scores: pd.DataFrame, ends: Floats) -> Floats:
    """Returns α, mean and standard error as rows. With no α, the mean is put at both `ends`."""
    x, mean, stderr = (scores[name].to_numpy() for name in ("alpha", "error", "stderr"))
    if np.isnan(x).all():
        x, mean, stderr = ends, mean.repeat(2), stderr.repeat(2)
    return np.array([x, mean, stderr])


def sensitivity(ax: Axes, scale: Scale, lines: Sequence[Line], alpha_name: str) -> None:
    """Draws the error against α. An algorithm without α is level across the panel."""
    ax.set_xscale("log", base=2)
    alphas = np.concatenate([[], *(line.scores["alpha"].to_numpy() for line in lines)])
    exponents = np.log2(alphas[alphas > 0])
    low, high = (exponents.min(), exponents.max()) if len(exponents) else (0, 0)
    low, high = int(np.floor(low)), int(np.ceil(high))
    ends = 2.0 ** np.array([low - 0.5, high + 0.5])
    # Lines that look alike are drawn as one with breaks, which is far quicker.
    for look, alike in groupby(lines, key=lambda line: line.look):
        parts = [part for line in alike for part in (_BREAK, _points(line.scores, ends))]
        x, mean, stderr = np.hstack(parts[1:])
        errors_against(ax, scale, x, mean, stderr, **look)
    ax.set_xlim(*ends)
    ticks = (
        range(high, low - 1, -max(1, math.ceil((high - low) / 5))) if len(exponents) else range(0)
    )
    ax.set_xticks([2.0**k for k in ticks], [power_of_two(k) for k in ticks])
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.set_xlabel(alpha_name if len(exponents) else "has no α")
    apply_scale(ax, scale)


def learning(ax: Axes, scale: Scale, schedule: Schedule, curves: Sequence[Curve]) -> None:
    """Draws error against time, with a band of one standard error."""
    for step, mean, stderr, look in curves:
        ax.plot(step, mean, **look)
        if (banded := _has_bar(scale, mean, stderr)).any():
            centre, reach = np.where(banded, [mean, stderr], 0)
            band: Style = {"color": look["color"], "alpha": 0.13, "linewidth": 0}
            ax.fill_between(step, centre - reach, centre + reach, where=banded, **band)
        mark_curve(ax, scale, step, mean, look["color"])
    ax.set_xlim(0, schedule.length)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=True, steps=[1, 2, 2.5, 5, 10]))
    ax.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    ax.set_xlabel(schedule.unit)
    apply_scale(ax, scale)


def dots(ax: Axes, scale: Scale, position: float, errors: Floats, look: Style) -> None:
    """Draws a column of dots. A few marks on the edges stand for the errors off the scale."""
    errors = np.sort(errors)[::-1][:: math.ceil(len(errors) / _MOST_DOTS)]
    x = position + np.random.default_rng(0).uniform(-0.33, 0.33, len(errors))
    dot: Style = {"marker": "o", "linestyle": "none", "markeredgewidth": 0}
    dot["markersize"] = 2.4 if len(errors) > 30 else 4
    dot["alpha"] = float(np.clip(12 / np.sqrt(len(errors)), 0.25, 0.9))
    ax.plot(x, errors, rasterized=len(errors) > 200, **look | dot)
    outside = np.flatnonzero((errors > scale.ceiling) | (errors < scale.floor))
    few = spread(outside.tolist(), 8)
    mark_points(ax, scale, x[few], errors[few], look["color"])


def head_category(ax: Axes, position: float, text: str, align: str = "center") -> None:
    """Writes a few words above the panel, at one position on the x axis."""
    where = ax.get_xaxis_transform()
    ax.annotate(text, (position, 1), (0, 5), where, "offset points", ha=align)


def name_categories(ax: Axes, names: list[str]) -> None:
    """Puts the names along the x axis, at 0, 1, 2 and so on."""
    ax.set_xlim(-0.6, len(names) - 0.4)
    ax.set_xticks(range(len(names)), names, rotation=40, ha="right", rotation_mode="anchor")


def values(
    ax: Axes, states: Array, true: Floats, estimates: Sequence[tuple[Floats, Style]]
) -> None:
    """Draws estimates of each state's value, with the true values on top."""
    for estimate, look in estimates:
        ax.plot(states, np.where(np.isfinite(estimate), estimate, np.nan), **look)
    ax.plot(states, true, label="true values", **TRUE_VALUES)
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator(8, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    )
    # The default ticks change with the panel's height, and may then outgrow their margin.
    ax.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.set_xlabel("state")
    ax.set_ylabel("value")
