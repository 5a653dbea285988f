"""Draws a figure in a notebook: on a new page, or on the user's axes."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from offpolicy.common.errors import InputError
from offpolicy.figures.drawing import Drawing


def plot(
    figure: Drawing, name: str, axes: Axes | Sequence[Axes] | None, panel: int | None
) -> Figure:
    count = len(figure.panels)
    if panel is not None:
        if not 0 <= panel < count:
            raise InputError(f"'{name}' has no panel {panel}. Give one from 0 to {count - 1}.")
        figure = figure.only(panel)
    if axes is None:
        from matplotlib import pyplot

        return figure.page(pyplot.figure())
    flat = list(np.ravel(np.array(axes, object)))
    if len(flat) < len(figure.panels):
        raise InputError(f"'{name}' has {count} panels. Give as many axes, or choose a `panel`.")
    figure.draw(flat)
    figure.add_legend(flat[len(figure.panels) - 1], flat, fontsize="small")
    return flat[0].figure.figure  # The whole page, even for axes in a subfigure.
