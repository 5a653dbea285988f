"""A result folder, for notebooks."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from offpolicy.common.errors import InputError, suggest
from offpolicy.store.parquet import open_table
from offpolicy.store.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results:
    """The tables and figures of one study. `run`, `sweep` and `load` return one."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser().absolute()

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r})"

    @property
    def tables(self) -> list[str]:
        """The names that `table` takes."""
        patterns = ("*.parquet", "rerun/*.parquet", "statistics/*.parquet")
        files = (file for pattern in patterns for file in sorted(self.folder.glob(pattern)))
        return [file.relative_to(self.folder).with_suffix("").as_posix() for file in files]

    def table(self, name: str) -> pa.Table:
        """An Arrow table, such as `summary`, `best` or `rerun/curves`."""
        if name not in self.tables:
            raise InputError(f"{self.folder}: has no table '{name}'. {suggest(name, self.tables)}")
        with open_table(self.folder / f"{name}.parquet") as file:
            return file.read()

    @property
    def figures(self) -> dict[str, int]:
        """The names that `plot` takes, each with its number of panels."""
        from offpolicy.papers.gallery import figures_of

        return {name: len(figure.panels) for name, figure in figures_of(self.folder).items()}

    def plot(
        self, name: str, axes: "Axes | Sequence[Axes] | None" = None, *, panel: int | None = None
    ) -> "Figure":
        """Draws a figure, or one `panel` of it, on a new page or on `axes`: one for each panel."""
        from offpolicy.figures.plotting import plot
        from offpolicy.papers.gallery import figures_of

        figures = figures_of(self.folder)
        if name not in figures:
            raise InputError(f"{self.folder}: has no figure '{name}'. {suggest(name, figures)}")
        return plot(figures[name], name, axes, panel)


def load(folder: str | os.PathLike[str]) -> Results:
    """Opens the results in a folder."""
    results = Results(folder)
    View(results.folder)
    return results
