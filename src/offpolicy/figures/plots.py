"""The few general plots that all figures are made of. None drops a point that is off the scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from offpolicy.common.arrays import Array, Columns, Floats
from offpolicy.common.formatting import power_of_two
from offpolicy.figures.style import BLACK, Style

OFF_SCALE: Style = {"marker": "^", "markersize": 3.5, "linestyle": "none"}
DIVERGED: Style = {"marker": "x", "markersize": 4, "markeredgewidth": 0.9, "linestyle": "none"}
BEST_POSSIBLE: Style = {"color": BLACK, "linestyle": ":", "linewidth": 0.9}
FIXED_POINT: Style = {"linestyle": (0, (5, 3)), "linewidth": 0.7}
_MOST_DOTS = 4000


@dataclass(frozen=True)
class Scale:
    """The error axis. Whatever is above `ceiling` is marked on it."""

    name: str
    ceiling: float
    floor: float = 0  # Above 0, the axis is logarithmic.

    def apply(self, ax: Axes, prefix: str = "") -> None:
        if self.floor:
            ax.set_yscale("log")
            ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
            ax.yaxis.set_minor_locator(ticker.NullLocator())
        else:
            ax.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
        ax.set_ylim(self.floor, self.ceiling)
        ax.set_ylabel(prefix + self.name)


def mark_outliers(ax: Axes, scale: Scale, x: Array, y: Floats, colour: object) -> None:
    for where, look in ((np.isfinite(y) & (y > scale.ceiling), OFF_SCALE), (np.isinf(y), DIVERGED)):
        if where.any():
            top = np.full(where.sum(), scale.ceiling)
            ax.plot(x[where], top, color=colour, clip_on=False, in_layout=False, **look)


def errors_against(
    ax: Axes, scale: Scale, x: Floats, mean: Floats, stderr: Floats, **look: Any
) -> None:
    """A line through points with bars of one standard error."""
    shown = np.clip(mean, scale.floor, scale.ceiling)
    # The line rises to the ceiling, and does not run along it.
    above = np.pad(mean > scale.ceiling, 1, constant_values=True)
    line = np.where(above[:-2] & above[1:-1] & above[2:], np.nan, shown)
    dots: Style = {"marker": "o", "markersize": 3} if len(x) < 4 else {}
    (drawn,) = ax.plot(x, line, **dots | look)
    bars = (mean <= scale.ceiling) & np.isfinite(stderr)
    reach = np.minimum(stderr[bars], scale.ceiling)
    ends = np.column_stack([mean[bars] - reach, mean[bars] + reach, np.full(bars.sum(), np.nan)])
    ax.plot(
        np.repeat(x[bars], 3),
        ends.ravel(),
        color=drawn.get_color(),
        linewidth=0.7,
        zorder=drawn.zorder,
    )
    mark_outliers(ax, scale, x, mean, drawn.get_color())


def sensitivity(ax: Axes, scale: Scale, curves: Sequence[tuple[Columns, Style]]) -> None:
    """Mean error against α, for each curve: rows of `summary`."""
    ax.set_xscale("log", base=2)
    for curve, look in curves:
        errors_against(ax, scale, curve["alpha"], curve["auc_mean"], curve["auc_stderr"], **look)
    exponents = np.log2(np.concatenate([curve["alpha"] for curve, _ in curves]))
    low, high = int(np.floor(exponents.min())), int(np.ceil(exponents.max()))
    ax.set_xlim(2.0 ** (low - 0.5), 2.0 ** (high + 0.5))
    ticks = range(high, low - 1, -max(1, -(-(high - low) // 5)))
    ax.set_xticks([2.0**k for k in ticks], [power_of_two(k) for k in ticks])
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.set_xlabel("step size α")
    scale.apply(ax, "mean ")


def learning(
    ax: Axes, scale: Scale, steps: int, curves: Sequence[tuple[Floats, Floats, Floats, Style]]
) -> None:
    """Error against time, for each (step, mean, standard error, style), with a band."""
    for step, mean, stderr, look in curves:
        inside = mean <= scale.ceiling
        joined = np.convolve(inside, [1, 1, 1], "full")[1:-1] > 0
        line = np.where(joined, np.clip(mean, scale.floor, scale.ceiling), np.nan)
        ax.plot(step, line, **look)
        if (banded := inside & np.isfinite(stderr)).any():
            reach = np.where(banded, np.minimum(stderr, scale.ceiling), 0)
            ax.fill_between(
                step,
                line - reach,
                line + reach,
                where=banded,
                color=look["color"],
                alpha=0.13,
                linewidth=0,
            )
        # One mark where the curve leaves the scale, and one where it diverges.
        state = np.where(np.isinf(mean), 2, ~inside)
        changes = np.diff(state, prepend=0) > 0
        mark_outliers(ax, scale, step[changes], mean[changes], look["color"])
    ax.set_xlim(0, steps)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=True, steps=[1, 2, 2.5, 5, 10]))
    ax.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    ax.set_xlabel("step")
    scale.apply(ax)


def waterfall(ax: Axes, scale: Scale, groups: Sequence[tuple[str, Columns, Style]]) -> None:
    """Every instance as a dot. Unstable ones sit on the ceiling, under their share."""
    jitter = np.random.default_rng(0)
    for position, (_, summary, look) in enumerate(groups):
        unstable, colour = summary["unstable"], look["color"]
        error = summary["auc_mean"]
        rows = np.argsort(error)[:: -(-len(error) // _MOST_DOTS)]
        x = position + jitter.uniform(-0.33, 0.33, len(rows))
        stable = ~unstable[rows]
        faint = float(np.clip(12 / np.sqrt(len(rows)), 0.25, 0.9))
        dots = np.maximum(error[rows][stable], scale.floor)
        ax.plot(
            x[stable],
            dots,
            "o",
            markersize=2.4,
            markeredgewidth=0,
            color=colour,
            alpha=faint,
            rasterized=True,
        )
        few = slice(None, None, -(-max(1, (~stable).sum()) // 8))
        lifted = np.maximum(error[rows][~stable], 2 * scale.ceiling)
        mark_outliers(ax, scale, x[~stable][few], lifted[few], colour)
        ax.annotate(
            f"{unstable.mean():.0%}",
            (position, 1),
            (0, 5),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            ha="center",
            fontsize=8,
        )
    name_categories(ax, [name for name, _, _ in groups])
    scale.apply(ax, "mean ")


def name_categories(ax: Axes, names: list[str]) -> None:
    ax.set_xlim(-0.6, len(names) - 0.4)
    ax.set_xticks(
        range(len(names)), names, rotation=40, ha="right", rotation_mode="anchor", parse_math=False
    )


def values(
    ax: Axes, states: Array, true: Floats, estimates: Sequence[tuple[Floats, Style]]
) -> None:
    for estimate, look in estimates:
        ax.plot(states, np.where(np.isfinite(estimate), estimate, np.nan), **look)
    ax.plot(states, true, **TRUE_VALUES)
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator(8, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    )
    ax.set_xlabel("state")
    ax.set_ylabel("value")


TRUE_VALUES: Style = {
    "color": BLACK,
    "linestyle": ":",
    "linewidth": 2,
    "marker": "o",
    "markersize": 3,
}
