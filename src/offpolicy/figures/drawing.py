"""Describes a figure as a list of panels, to draw on a page of its own or on a user's axes."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.backends import backend_pdf  # noqa: F401 (Loaded once, before any fork.)
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D

from offpolicy.common.garbage import collector_paused
from offpolicy.figures import plots
from offpolicy.figures.fonts import USUAL_FONT
from offpolicy.figures.style import BLACK, RC, Style, shortened

_LEGEND_ROW_INCHES = 0.19
_LETTER_INCHES = 0.066


@dataclass(frozen=True)
class Panel:
    """Holds one panel's title, and the function that draws it on given axes."""

    title: str
    draw: Callable[[Axes], object]
    heading: str = ""  # Starts a new row, and names it.


@dataclass(frozen=True)
class Drawing:
    """Holds a figure's caption, panels and legend, before any of it is drawn."""

    caption: str
    panels: list[Panel]
    legend: dict[str, Style] = field(default_factory=dict)
    columns: int = 4
    panel_inches: tuple[float, float] = (2.7, 2.2)
    widths: tuple[float, ...] | None = None  # The columns' relative widths.
    fonts: tuple[str, ...] = (USUAL_FONT,)  # If empty, the fonts in use stay.

    def _styled(self) -> AbstractContextManager[None]:
        return mpl.rc_context(RC | ({"font.family": list(self.fonts)} if self.fonts else {}))

    def only(self, panel: int) -> "Drawing":
        """Returns the drawing with just one of its panels."""
        return replace(self, panels=[replace(self.panels[panel], heading="")], widths=None)

    def draw(self, axes: Sequence[Axes]) -> None:
        """Draws each panel, with its title, on one of the axes."""
        letters = int(10.5 * (self.panel_inches[0] if len(self.panels) > 1 else 5))
        with self._styled():
            for ax, panel in zip(axes, self.panels, strict=False):
                panel.draw(ax)
                ax.set_title(shortened(panel.title, letters, lines=2))

    def add_legend(self, owner: Any, axes: Sequence[Axes], **options: Any) -> None:
        """Adds the legend to `owner`, which is a Matplotlib figure or axes."""
        if entries := self._legend_entries(axes):
            with self._styled():
                handles = [Line2D([], [], **look) for look in entries.values()]
                # A leading space, since Matplotlib hides a label that starts with an underscore.
                owner.legend(handles, [f" {name}" for name in entries], **options)

    def _legend_entries(self, axes: Sequence[Axes]) -> dict[str, Style]:
        """Returns the legend's entries, with one for each mark of an outlier that the axes show."""
        used = {line.get_marker() for ax in axes for line in ax.lines}
        marks = {"above the scale": plots.OFF_SCALE, "diverged": plots.DIVERGED}
        return self.legend | {
            n: m | {"color": BLACK} for n, m in marks.items() if m["marker"] in used
        }

    def _cells(self) -> list[tuple[int, int]]:
        """Returns each panel's row and column."""
        cells, row, column = [], 0, 0
        for panel in self.panels:
            if column == self.columns or (panel.heading and column):
                row, column = row + 1, 0
            cells.append((row, column))
            column += 1
        return cells

    def page(self, page: Figure) -> Figure:
        """Lays the panels and the legend out on an empty figure, and sets its size."""
        cells = self._cells()
        rows, columns = (1 + max(side) for side in zip(*cells, strict=True))
        width, height = self.panel_inches[0] * columns, self.panel_inches[1] * rows
        if len(cells) == 1:
            width, height = max(width, 5.6), max(height, 3.3)
        with self._styled():
            page.set_layout_engine("constrained")
            grid = page.add_gridspec(rows, columns, width_ratios=self.widths)
            axes = [page.add_subplot(grid[cell]) for cell in cells]
            self.draw(axes)
            _drop_repeated_names(axes, cells)
            for ax, panel in zip(axes, self.panels, strict=True):
                if panel.heading:
                    _name_row(ax, panel.heading)
            entries = self._legend_entries(axes)
            entry_inches = 0.65 + _LETTER_INCHES * max(map(len, entries), default=0)
            width = max(width, entry_inches + 0.2)
            legend_rows = math.ceil(len(entries) / max(1, int(width / entry_inches)))
            across = math.ceil(len(entries) / max(1, legend_rows))
            self.add_legend(page, axes, loc="outside lower center", ncols=max(1, across))
            page.set_size_inches(width, height + legend_rows * _LEGEND_ROW_INCHES + 0.1)
        return page

    def final_page(self) -> Figure:
        """Returns a new Matplotlib figure with a fixed layout, so that saving does not redo it."""
        with self._styled():
            page = self.page(FigureCanvasAgg(Figure(dpi=RC["savefig.dpi"])).figure)
            ConstrainedLayoutEngine().execute(page)
            page.set_layout_engine(None)
        return page

    def save(self, folder: Path, name: str) -> None:
        """Writes the PNG, which carries the caption, and the PDF."""
        folder.mkdir(exist_ok=True)
        with self._styled(), warnings.catch_warnings(), collector_paused():
            # `fonts_for` has warned of these once, and Matplotlib would for every letter.
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
            page = self.final_page()
            page.savefig(
                folder / f"{name}.png",
                metadata={"Description": self.caption},
                pil_kwargs={"compress_level": 4},
            )
            page.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})


def _drop_repeated_names(axes: list[Axes], cells: list[tuple[int, int]]) -> None:
    """Keeps a name that panels share on the left column's y axis, or the lowest row's x axis."""
    x_names = {cell: ax.get_xlabel() for cell, ax in zip(cells, axes, strict=True)}
    for ax, (row, column) in zip(axes, cells, strict=True):
        if column and ax.get_ylabel() == axes[0].get_ylabel():
            ax.set_ylabel("")
        if x_names.get((row + 1, column)) == x_names[row, column]:
            ax.set_xlabel("")


def _name_row(ax: Axes, heading: str) -> None:
    """Writes a heading to the left of the name of the y axis."""
    look: Style = {"rotation": 90, "ha": "right", "va": "center", "fontsize": 11}
    ax.annotate(heading, (0, 0.5), (-6, 0), ax.yaxis.label, "offset points", **look)
