"""Fits a grid of panels and a legend on a page that will not change again.

Matplotlib's constrained layout measures every tick twice, and each file that is saved measures them
again. That was a quarter of the time of drawing.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox, ScaledTranslation

from offpolicy.common.arrays import Floats, Ints

_PAD_INCHES = 0.06


def fit(page: Figure, cells: list[tuple[int, int]], widths: Sequence[float] | None) -> None:
    """Gives each row and column the margins that its names need. `cells` are the panels' places."""
    rows, columns = np.array(cells).T
    pad = _PAD_INCHES * page.dpi
    left, below, right, above = np.array([_overhang(ax) for ax in page.axes]).T + pad
    width, height = page.bbox.size
    legend = max((legend.get_window_extent().y1 for legend in page.legends), default=0)
    x, across = _share(width, columns, left, right, widths or [1] * (columns.max() + 1))
    y, down = _share(height - legend, rows, above, below, [1] * (rows.max() + 1))
    for ax, (row, column) in zip(page.axes, cells, strict=True):
        bottom = height - y[row] - down[row]
        box = Bbox.from_bounds(x[column], bottom, across[column], down[row])
        ax.set_position(box.transformed(page.transFigure.inverted()))


def _overhang(ax: Axes) -> Floats:
    """How far its names reach past the panel: to the left, below, to the right and above."""
    whole = ax.get_tightbbox(for_layout_only=True) or ax.bbox
    _pin_names(ax)
    return np.maximum(0, np.subtract(whole.extents, ax.bbox.extents) * [-1, -1, 1, 1])


def _pin_names(ax: Axes) -> None:
    """Keeps the axes' names as far from the panel as they are."""
    for axis, middle in ((ax.xaxis, (0.5, 0)), (ax.yaxis, (0, 0.5))):
        where = axis.label.get_transform().transform(axis.label.get_position())
        dx, dy = (where - ax.transAxes.transform(middle)) / ax.figure.dpi
        away = ScaledTranslation(dx, dy, ax.figure.dpi_scale_trans)
        axis.set_label_coords(middle[0], middle[1], ax.transAxes + away)


def _share(
    length: float, cells: Ints, before: Floats, after: Floats, ratios: Sequence[float]
) -> tuple[Floats, Floats]:
    """Where each column or row starts, and its size. `cells` says which one each panel is in."""
    margins = np.zeros((2, len(ratios)))
    np.maximum.at(margins[0], cells, before)
    np.maximum.at(margins[1], cells, after)
    sizes = max(length - margins.sum(), 1) * np.divide(ratios, sum(ratios))
    return np.cumsum(sizes + margins.sum(axis=0)) - sizes - margins[1], sizes
