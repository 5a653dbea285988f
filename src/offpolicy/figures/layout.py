"""Fixes the layout of a page that is to be saved, measuring its text as few times as it can."""

from functools import cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.transforms import Bbox

# Text sticks out farther from a panel that has shrunk, so below this share it is measured again.
_LEAST_SHARE = 0.9


class MeasuredAxes(Axes):
    """Remembers how far its text sticks out, which a constrained layout asks twice."""

    _measured: tuple[list[list[float]], Any, Any] | None = None  # The ticks, size and margins.

    def get_tightbbox(self, *arguments: Any, **options: Any) -> Bbox | None:
        if not options.get("for_layout_only"):
            return super().get_tightbbox(*arguments, **options)
        ticks = [list(axis.get_majorticklocs()) for axis in (self.xaxis, self.yaxis)]
        if self._measured:
            old_ticks, size, margins = self._measured
            if ticks == old_ticks and np.all(self.bbox.size > _LEAST_SHARE * size):
                return Bbox(self.bbox.get_points() + margins)
        box = super().get_tightbbox(*arguments, **options)
        assert box is not None
        self._measured = ticks, self.bbox.size, box.get_points() - self.bbox.get_points()
        return box


class _MeasuringCanvas(FigureCanvasAgg):
    """Measures all pages with one renderer, since Matplotlib remembers text sizes by renderer."""

    def get_renderer(self) -> RendererAgg:
        return _renderer(self.figure.dpi)


@cache
def _renderer(dpi: float) -> RendererAgg:
    return RendererAgg(1, 1, dpi)


def fix_layout(page: Figure) -> None:
    """Places the panels and the legend for good, so that saving does not do it again."""
    _MeasuringCanvas(page)
    ConstrainedLayoutEngine().execute(page)
    page.set_layout_engine(None)
    FigureCanvasAgg(page)
