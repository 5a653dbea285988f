"""Marks the points that lie off a panel's scale, so that lines can hold their true data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from offpolicy.common.arrays import Array, Bools, Floats
from offpolicy.figures.scales import Scale
from offpolicy.figures.style import Style

ABOVE: Style = {"marker": "^", "markersize": 3.5, "linestyle": "none"}
BELOW: Style = ABOVE | {"marker": "v"}
DIVERGED: Style = {"marker": "x", "markersize": 4, "markeredgewidth": 0.9, "linestyle": "none"}
LEGEND = {"above the scale": ABOVE, "below the scale": BELOW, "diverged": DIVERGED}
# Given the y axis's floor and ceiling, says which points to mark.
Chooser = Callable[[float, float], Bools]


class EdgeMarks(Line2D):
    """Marks some points on the top or the bottom edge. It follows a later change of the limits."""

    def __init__(self, x: Array, choose: Chooser, scale: Scale, **look: Any) -> None:
        super().__init__([], [], clip_on=False, **look)
        self._candidates, self._choose = x, choose
        self._limits: tuple[float, ...] = ()
        self._place(-np.inf, np.inf, scale.floor, scale.ceiling)

    def _place(self, left: float, right: float, floor: float, ceiling: float) -> None:
        if self._limits != (left, right, floor, ceiling):
            self._limits = left, right, floor, ceiling
            x = self._candidates[self._choose(floor, ceiling)]
            x = x[(left <= x) & (x <= right)]
            self.set_data(x, np.full(len(x), 0 if self.get_marker() == BELOW["marker"] else 1))

    def draw(self, renderer: Any) -> None:
        assert self.axes is not None
        self._place(*sorted(self.axes.get_xlim()), *sorted(self.axes.get_ylim()))
        super().draw(renderer)


def _add(ax: Axes, scale: Scale, x: Array, choose: Chooser, colour: object, look: Style) -> None:
    if choose(scale.floor, scale.ceiling).any():
        marks = EdgeMarks(
            x, choose, scale, color=colour, transform=ax.get_xaxis_transform(), **look
        )
        marks.set_in_layout(False)
        ax.add_line(marks)


def _above(y: Floats, floor: float, ceiling: float) -> Bools:
    return np.isfinite(y) & (y > ceiling)


def _below(y: Floats, floor: float, ceiling: float) -> Bools:
    return y < floor


def _diverged(y: Floats, floor: float, ceiling: float) -> Bools:
    return np.isinf(y)


def mark_points(ax: Axes, scale: Scale, x: Array, y: Floats, colour: object) -> None:
    """Marks each point that is off the scale, or diverged."""
    for choose, look in ((_above, ABOVE), (_below, BELOW), (_diverged, DIVERGED)):
        _add(ax, scale, x, partial(choose, y), colour, look)


def _starts(choose: Chooser, floor: float, ceiling: float) -> Bools:
    """Returns the first point of each stretch of chosen ones, or the last if all are chosen."""
    chosen = choose(floor, ceiling)
    starts = np.append(False, chosen[1:] & ~chosen[:-1])
    starts[-1] |= chosen.all()
    return starts


def mark_curve(ax: Axes, scale: Scale, x: Array, y: Floats, colour: object) -> None:
    """Marks where a curve rises off the scale, and where it diverges."""
    for choose, look in ((_above, ABOVE), (_diverged, DIVERGED)):
        _add(ax, scale, x, partial(_starts, partial(choose, y)), colour, look)
