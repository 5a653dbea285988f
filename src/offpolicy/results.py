"""A result folder, for notebooks."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from offpolicy.common.errors import InputError, suggest
from offpolicy.store.parquet import open_table
from offpolicy.store.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from offpolicy.figures.design import Design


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

    def _designs(self) -> dict[str, "Design"]:
        from offpolicy.figures.canvas import Canvas
        from offpolicy.figures.gallery import designs

        return designs(Canvas(self.folder))

    @property
    def figures(self) -> dict[str, int]:
        """The names that `plot` takes, each with its number of panels."""
        return {name: len(design.panels) for name, design in self._designs().items()}

    def plot(
        self, name: str, axes: "Axes | Sequence[Axes] | None" = None, *, panel: int | None = None
    ) -> "Figure":
        """Draws a figure, or one `panel` of it, on a new page or on `axes`: one for each panel."""
        designs = self._designs()
        if name not in designs:
            raise InputError(f"{self.folder}: has no figure '{name}'. {suggest(name, designs)}")
        design, count = designs[name], len(designs[name].panels)
        if panel is not None:
            if not 0 <= panel < count:
                raise InputError(f"'{name}' has no panel {panel}. Give one from 0 to {count - 1}.")
            design = design.only(panel)
        if axes is None:
            from matplotlib import pyplot

            return design.page(pyplot.figure())
        flat = list(np.ravel(np.array(axes, object)))
        if len(flat) < len(design.panels):
            raise InputError(
                f"'{name}' has {count} panels. Give as many axes, or choose a `panel`."
            )
        design.draw(flat)
        design.add_legend(flat[len(design.panels) - 1], flat, fontsize="small")
        return flat[0].get_figure(root=True)


def load(folder: str | os.PathLike[str]) -> Results:
    """Opens the results in a folder."""
    results = Results(folder)
    View(results.folder)
    return results
