"""Draws a figure in a notebook: on a new page, or on the user's axes."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from offpolicy.common.errors import InputError
from offpolicy.figures.drawing import Drawing


def plot(
    drawing: Drawing, name: str, axes: Axes | Sequence[Axes] | None, panel: int | None
) -> Figure:
    """Draws all panels or one, on `axes` or else on a new page, and returns the page."""
    count = len(drawing.panels)
    if panel is not None:
        if not 0 <= panel < count:
            raise InputError(f"'{name}' has no panel {panel}. Give one from 0 to {count - 1}.")
        drawing = drawing.only(panel)
    if axes is None:
        from matplotlib import pyplot

        return drawing.page(pyplot.figure())
    flat = list(np.ravel(np.array(axes, object)))
    if len(flat) < len(drawing.panels):
        raise InputError(f"'{name}' has {count} panels. Give as many axes, or choose a `panel`.")
    drawing.draw(flat)
    drawing.add_legend(flat[len(drawing.panels) - 1], flat, fontsize="small")
    return flat[0].figure.figure  # The whole page, even for axes in a subfigure.
