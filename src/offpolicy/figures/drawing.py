"""Describes a figure as a list of panels, to draw on a page of its own or on a user's axes."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.backends import backend_pdf  # noqa: F401 (Loaded once, before any fork.)
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D

from offpolicy.common.garbage import collector_paused
from offpolicy.figures import outliers
from offpolicy.figures.fonts import USUAL_FONT
from offpolicy.figures.layout import MeasuredAxes, fix_layout
from offpolicy.figures.raster import write_png
from offpolicy.figures.style import BLACK, RC, Style, legend_name, shortened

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
    fonts: tuple[str, ...] = (USUAL_FONT,)  # The usual one, and those that the user's names need.

    def only(self, panel: int) -> "Drawing":
        """Returns the drawing with just one of its panels."""
        return replace(self, panels=[replace(self.panels[panel], heading="")], widths=None)

    def draw(self, axes: Sequence[Axes]) -> None:
        """Draws each panel, with its title, on one of the axes."""
        letters = int(10.5 * (self.panel_inches[0] if len(self.panels) > 1 else 5))
        for ax, panel in zip(axes, self.panels, strict=False):
            earlier = len(ax.lines)
            panel.draw(ax)
            _label_once(ax.lines[earlier:])
            if panel.title:
                ax.set_title(shortened(panel.title, letters, lines=2))

    def add_legend(self, owner: Any, axes: Sequence[Axes], **options: Any) -> None:
        """Adds the legend to `owner`, which is a Matplotlib figure or axes."""
        if entries := self._legend_entries(axes):
            handles = [Line2D([], [], **look) for look in entries.values()]
            owner.legend(handles, list(map(legend_name, entries)), **options)

    def _legend_entries(self, axes: Sequence[Axes]) -> dict[str, Style]:
        """Returns the legend's entries, with one for each mark of an outlier that the axes show."""
        lines = [line for ax in axes for line in ax.lines]
        used = {line.get_marker() for line in lines if isinstance(line, outliers.EdgeMarks)}
        marks = {name: look for name, look in outliers.LEGEND.items() if look["marker"] in used}
        return self.legend | {name: look | {"color": BLACK} for name, look in marks.items()}

    def _cells(self) -> list[tuple[int, int]]:
        """Returns each panel's row and column."""
        cells, row, column = [], 0, 0
        for panel in self.panels:
            if column == self.columns or (panel.heading and column):
                row, column = row + 1, 0
            cells.append((row, column))
            column += 1
        return cells

    def page(self, page: Figure, keep_size: bool = False, axes_class: type[Axes] = Axes) -> Figure:
        """Lays the panels and the legend out on an empty figure, and sizes it to suit its text."""
        cells = self._cells()
        rows, columns = (1 + max(side) for side in zip(*cells, strict=True))
        page.set_layout_engine("constrained")
        grid = page.add_gridspec(rows, columns, width_ratios=self.widths)
        axes = [page.add_subplot(grid[cell], axes_class=axes_class) for cell in cells]
        self.draw(axes)
        _drop_repeated_names(axes, cells)
        for ax, panel in zip(axes, self.panels, strict=True):
            if panel.heading:
                _name_row(ax, panel.heading)

        # All sizes here are for our own size of text, and grow with the caller's.
        zoom = mpl.rcParams["font.size"] / RC["font.size"]
        width, height = self.panel_inches[0] * columns, self.panel_inches[1] * rows
        if len(cells) == 1:
            width, height = max(width, 5.6), max(height, 3.3)
        entries = self._legend_entries(axes)
        legend_size = FontProperties(size=mpl.rcParams["legend.fontsize"]).get_size_in_points()
        entry_inches = 0.65 + _LETTER_INCHES * max(map(len, entries), default=0)
        entry_inches *= legend_size / zoom / RC["legend.fontsize"]
        width = page.get_figwidth() / zoom if keep_size else max(width, entry_inches + 0.2)
        legend_rows = math.ceil(len(entries) / max(1, int(width / entry_inches)))
        across = math.ceil(len(entries) / max(1, legend_rows))
        self.add_legend(page, axes, loc="outside lower center", ncols=max(1, across))
        if not keep_size:
            height += legend_rows * _LEGEND_ROW_INCHES + 0.1
            page.set_size_inches(zoom * width, zoom * height)
        return page

    def _in_our_style(self) -> AbstractContextManager[None]:
        """Returns a context with our settings alone, so that no matplotlibrc changes a file."""
        return style.context(["default", RC | {"font.family": list(self.fonts)}])

    def final_page(self) -> Figure:
        """Returns a new Matplotlib figure with a fixed layout, so that saving does not redo it."""
        with self._in_our_style():
            page = self.page(Figure(dpi=RC["savefig.dpi"]), axes_class=MeasuredAxes)
            fix_layout(page)
        return page

    def save(self, folder: Path, name: str) -> None:
        """Writes the PDF, and the PNG, which carries the caption."""
        with self._in_our_style(), warnings.catch_warnings(), collector_paused():
            # `fonts_for` has warned of these once, and Matplotlib would for every letter.
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
            pdf = io.BytesIO()
            self.final_page().savefig(pdf, format="pdf", metadata={"CreationDate": None})
        folder.mkdir(exist_ok=True)
        (folder / f"{name}.pdf").write_bytes(pdf.getvalue())
        write_png(pdf.getvalue(), folder / f"{name}.png", RC["savefig.dpi"], self.caption)


def _label_once(lines: Sequence[Line2D]) -> None:
    """Hides repeats of a label from `legend()`, which leaves out those that start with `_`."""
    seen = set()
    for line in lines:
        label = line.get_label()
        if label in seen:
            line.set_label(f"_{label}")
        seen.add(label)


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
    look: Style = {"rotation": 90, "ha": "right", "va": "center", "fontsize": "large"}
    ax.annotate(heading, (0, 0.5), (-6, 0), ax.yaxis.label, "offset points", **look)
