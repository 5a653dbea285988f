"""Draws a figure in a notebook: on a new page, or on the user's axes."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from offpolicy.common.errors import InputError
from offpolicy.figures.design import Design


def plot(
    design: Design, name: str, axes: Axes | Sequence[Axes] | None, panel: int | None
) -> Figure:
    count = len(design.panels)
    if panel is not None:
        if not 0 <= panel < count:
            raise InputError(f"'{name}' has no panel {panel}. Give one from 0 to {count - 1}.")
        design = design.only(panel)
    if axes is None:
        from matplotlib import pyplot

        return design.page(pyplot.figure())
    flat = list(np.ravel(np.array(axes, object)))
    if len(flat) < len(design.panels):
        raise InputError(f"'{name}' has {count} panels. Give as many axes, or choose a `panel`.")
    design.draw(flat)
    design.add_legend(flat[len(design.panels) - 1], flat, fontsize="small")
    return flat[0].get_figure(root=True)
