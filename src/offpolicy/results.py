"""Opens a result folder for a script or a notebook."""

import os
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from offpolicy.common.arrow import to_arrow
from offpolicy.common.errors import InputError, suggest
from offpolicy.common.trust import running_no_stored_code
from offpolicy.store.across_tables import is_comparison, task_folders
from offpolicy.store.parquet import open_table, read_columns
from offpolicy.store.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from offpolicy.experiment.experiment import Experiment
    from offpolicy.figures.drawing import Drawing
    from offpolicy.simulation.source import Source


class Results:
    """Gives the tables and figures in one folder. `run`, `sweep` and `load` return one."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser().absolute()

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r})"

    @property
    def tables(self) -> list[str]:
        """Returns the names that `table` takes."""
        patterns = ("*.parquet", "rerun/*.parquet", "statistics/*.parquet")
        files = (file for pattern in patterns for file in sorted(self.folder.glob(pattern)))
        return [file.relative_to(self.folder).with_suffix("").as_posix() for file in files]

    @running_no_stored_code()
    def table(self, name: str) -> pa.Table:
        """Returns an Arrow table, such as `summary`, `best` or `rerun/curves`."""
        if name not in self.tables:
            raise InputError(f"{self.folder}: has no table '{name}'. {suggest(name, self.tables)}")
        with open_table(self.folder / f"{name}.parquet") as file:
            return file.read()

    def trajectory(self, instance: int, run: int = 0, every: int = 1) -> pa.Table:
        """Returns an instance's measures and state in one run, before every so many steps.

        A last row follows the last update. The run is made again from the folder's record, so
        this runs a user's rule that is stored there.
        """
        from offpolicy.inputs.entry import Entry
        from offpolicy.simulation.inspection import inspect_run

        summary = _study(self.folder) / "summary.parquet"
        number = Entry(instance, "trajectory", path="instance").integer(0, 2**63 - 1)
        known = read_columns(summary, ["instance", "label"])
        names = known["label"][known["instance"] == number]
        if not len(names):
            raise InputError(
                f"{self.folder}: has no instance {instance}. Take one from the `instance` column "
                "of a table, as an integer: a float loses its last digits."
            )
        experiment, source = _stored_study(self.folder, names[0], summary.stat().st_mtime_ns)
        run = Entry(run, "trajectory", path="run").integer(0, experiment.rerun_range.stop - 1)
        every = Entry(every, "trajectory", path="every").integer(1, 2**31)
        label = experiment.labels[names[0]]
        (row,) = label.rows_of(np.array([number]))
        if row < 0:
            raise InputError(f"{self.folder}: resolved.yaml does not match the tables. Run again.")
        parameters = {name: values[row] for name, values in label.parameters.items()}
        columns = inspect_run(source, label.written_rule(), parameters, run, every)
        return pa.Table.from_arrays(list(map(to_arrow, columns.values())), names=list(columns))

    @property
    @running_no_stored_code()
    def figures(self) -> dict[str, int]:
        """Returns the names that `plot` takes, each with its number of panels."""
        return {name: len(figure.panels) for name, figure in _figures(self.folder).items()}

    @running_no_stored_code()
    def plot(
        self, name: str, axes: "Axes | Sequence[Axes] | None" = None, *, panel: int | None = None
    ) -> "Figure":
        """Draws a figure, or one `panel` of it, on a new page or on `axes`: one for each panel."""
        from offpolicy.figures.plotting import plot

        figures = _figures(self.folder)
        if name not in figures:
            raise InputError(f"{self.folder}: has no figure '{name}'. {suggest(name, figures)}")
        return plot(figures[name], name, axes, panel)


def _figures(folder: Path) -> dict[str, "Drawing"]:
    from offpolicy.figures.saving import make_drawings
    from offpolicy.figures.styled_view import StyledComparison, StyledView
    from offpolicy.papers.registry import figures_of

    view = StyledComparison(folder) if is_comparison(folder) else StyledView(_study(folder))
    return make_drawings(view, figures_of(view.outline))


def _study(folder: Path) -> Path:
    """Returns the folder, or raises an InputError if it is not one finished study."""
    if tasks := task_folders(folder):
        raise InputError(f"{folder}: holds several tasks. Load one's folder, such as {tasks[0]}.")
    return View(folder).folder


@lru_cache(maxsize=1)
def _stored_study(folder: Path, label: str, written: int) -> tuple["Experiment", "Source"]:
    """Reads a folder's record for one label. It is kept until the results are `written` anew."""
    from offpolicy.experiment.stored import stored_experiment
    from offpolicy.simulation.kinds import source_of

    experiment = stored_experiment(folder, label)
    return experiment, source_of(experiment, folder)


@running_no_stored_code()
def load(folder: str | os.PathLike[str]) -> Results:
    """Opens the results in a folder."""
    results = Results(folder)
    if not is_comparison(results.folder):
        _study(results.folder)
    return results
