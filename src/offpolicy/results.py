"""Opens a result folder for a script or a notebook."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from offpolicy.common.arrays import Columns, Floats
from offpolicy.common.arrow import to_arrow
from offpolicy.common.errors import InputError, quoted, suggest, warn
from offpolicy.common.trust import running_no_stored_code
from offpolicy.inputs.entry import Entry
from offpolicy.papers.registry import figures_of
from offpolicy.report.folder_answer import answer_of, shown
from offpolicy.store.across_tables import ComparedTask, ComparisonView, is_comparison, task_folders
from offpolicy.store.best import Best
from offpolicy.store.labelled import read_record
from offpolicy.store.outdated import WARNING, is_outdated, task_folder
from offpolicy.store.parquet import open_table, read_columns
from offpolicy.store.statistics import read_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from offpolicy.experiment.experiment import Experiment
    from offpolicy.experiment.label import Label
    from offpolicy.figures.choice import Choice
    from offpolicy.figures.styled_view import StyledComparison, StyledView
    from offpolicy.simulation.source import Source


class Results:
    """Gives the tables and figures in one folder. `run`, `sweep` and `load` return one."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser().absolute()
        self._whole: Results | None = None  # A temporary folder lasts as long as this does.
        self._learned: tuple[object, Floats] | None = None

    @running_no_stored_code()
    def __repr__(self) -> str:
        try:
            return shown(self.folder)
        except (InputError, OSError):  # The folder is unfinished, or gone.
            return f"Results({str(self.folder)!r})"

    @running_no_stored_code()
    def _repr_html_(self) -> str | None:
        from offpolicy.report.html import for_a_notebook

        try:
            return for_a_notebook(answer_of(self.folder))
        except (InputError, OSError):
            return None

    def __iter__(self) -> Iterator[str]:
        """Yields the label of each task, in a folder of many."""
        return iter(_task_folders(self.folder))

    @running_no_stored_code()
    def __getitem__(self, task: str) -> "Results":
        """Returns the results of one task of many, by its label or the name of its folder."""
        folders = _task_folders(self.folder)
        by_name = {folder.name: folder for folder in folders.values()} | folders
        if task not in by_name:
            cure = suggest(str(task), folders)
            raise InputError(f"{self.folder}: has no task {quoted(task)}. {cure}")
        results = load(by_name[task])
        results._whole = self
        return results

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

    def trajectory(self, instance: int | str, run: int = 0, every: int = 1) -> pa.Table:
        """Returns an instance's measures and state in one run, before every so many steps.

        A label stands for its winner. A last row follows the last update. The run is made again
        from the folder's record, so this runs a user's rule that is stored there.
        """
        from offpolicy.simulation.inspection import inspect_run

        source, label, parameters, run = _stored_run(self.folder, instance, run, "trajectory")
        every = Entry(every, "trajectory", path="every").integer(1, 2**31)
        columns = inspect_run(source, label, parameters, run, every)
        return pa.Table.from_arrays(list(map(to_arrow, columns.values())), names=list(columns))

    def weights(self, instance: int | str, run: int = 0) -> Floats:
        """Returns an instance's weights at the end of a run: features, or targets × features.

        A label stands for its winner. Like `trajectory`, this makes the run again.
        """
        weights = self._learn(instance, run, "weights")[1]
        return weights[0].copy() if len(weights) == 1 else weights.copy()

    def predict(self, states: Any, instance: int | str, run: int = 0) -> Floats:
        """Returns the value of each state by `weights`, with a row for each of several targets.

        `states` are a finite task's names or numbers. For a stream they are an array with a row
        for each state, or a table with the task's `state` columns. With action values, a last
        axis has each action's value. A log takes the features of pairs instead, and so does an
        environment whose `features` is a function of the observation and the action.
        """
        from offpolicy.simulation import predicting
        from offpolicy.simulation.mdp_source import MdpSource
        from offpolicy.simulation.stream_source import StreamSource

        (source, _, _, run), weights = self._learn(instance, run, "predict")
        if isinstance(source, StreamSource):
            record = read_record(self.folder)
            return predicting.values_on_a_stream(source.stream, record, weights[0], states)
        assert isinstance(source, MdpSource)
        values = predicting.values_of_states(source, run, weights, states)
        return values[0] if len(values) == 1 else values

    def _learn(self, instance: int | str, run: int, caller: str) -> tuple["_StoredRun", Floats]:
        """Makes a run again, and returns it with its last weights. The latest is remembered."""
        source, label, parameters, run = stored = _stored_run(self.folder, instance, run, caller)
        key = source, [values.tolist() for values in parameters.values()], run
        if self._learned is None or self._learned[0] != key:
            self._learned = key, source.last_weights(label, parameters, run)
        if not np.isfinite(self._learned[1]).all():
            warn(f"{caller}: {label.name} diverged in run {run}, so its weights are infinite.")
        return stored, self._learned[1]

    @property
    @running_no_stored_code()
    def figures(self) -> dict[str, int]:
        """Returns the names that `plot` takes, each with its number of panels."""
        from offpolicy.figures.saving import make_drawings

        view = _styled(self.folder)
        drawings = make_drawings(view, figures_of(view.outline))
        return {name: len(drawing.panels) for name, drawing in drawings.items()}

    @running_no_stored_code()
    def plot(
        self,
        name: str,
        axes: "Axes | Sequence[Axes] | None" = None,
        *,
        panel: int | None = None,
        labels: Iterable[str] | Mapping[str, str] | None = None,
        colors: Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Draws a figure, or one `panel` of it, on a new page or on `axes`: one for each panel.

        `labels` picks and orders the labels, and as a mapping renames them. `colors` is by label.
        """
        from offpolicy.figures.choice import read_choice
        from offpolicy.figures.plotting import plot
        from offpolicy.figures.saving import make_drawings

        folder = self.folder
        labelled = ComparisonView(folder) if is_comparison(folder) else _study(folder)
        choice = read_choice(labelled, labels, colors)
        view = _styled(folder, choice)
        entries = {entry.name: entry for entry in figures_of(view.outline)}
        if name not in entries:
            whose = "" if labels is None else " for these labels"
            raise InputError(f"{folder}: has no figure '{name}'{whose}. {suggest(name, entries)}")
        drawing = make_drawings(view, [entries[name]])[name]
        return plot(drawing, name, axes, panel, choice.names.values())


def _task_folders(folder: Path) -> dict[str, Path]:
    """Returns each task's folder by its label, or raises an InputError if there is but one task."""
    rows = read_rows(folder, ComparedTask)
    folders = {row.study: task_folder(folder, row.folder) for row in rows}
    folders = folders or {read_record(task)["name"]: task for task in task_folders(folder)}
    if not folders:
        raise InputError(f"{folder}: holds one task. Use these results as they are.")
    return folders


def _styled(folder: Path, choice: "Choice | None" = None) -> "StyledView | StyledComparison":
    from offpolicy.figures.styled_view import StyledComparison, StyledView

    if is_comparison(folder):
        return StyledComparison(folder, choice=choice)
    return StyledView(_study(folder).folder, choice=choice)


class _StoredRun(NamedTuple):
    """Holds what it takes to make one run of one instance again."""

    source: "Source"
    label: "Label"
    parameters: Columns  # Each has one value.
    run: int


def _stored_run(folder: Path, instance: int | str, run: int, caller: str) -> _StoredRun:
    """Finds an instance in the folder's record. `caller` names the method in messages."""
    number = _instance_number(_study(folder), instance, caller)
    summary = folder / "summary.parquet"
    known = read_columns(summary, ["instance", "label"])
    names = known["label"][known["instance"] == number]
    if not len(names):
        raise InputError(
            f"{folder}: has no instance {instance}. Take one from the `instance` column "
            "of a table, as an integer: a float loses its last digits."
        )
    experiment, source = _stored_study(folder, names[0], summary.stat().st_mtime_ns)
    run = Entry(run, caller, path="run").integer(0, experiment.rerun_range.stop - 1)
    label = experiment.labels[names[0]]
    rows = label.rows_of(np.array([number]))
    if rows[0] < 0:
        raise InputError(f"{folder}: resolved.yaml does not match the tables. Run again.")
    return _StoredRun(source, label, label.parameters_at(rows), run)


def _instance_number(best: Best, instance: int | str, caller: str) -> int:
    """Returns the number of an instance, or that of a label's winner."""
    if isinstance(instance, str) and (instance in best.labels or not instance.strip().isdigit()):
        return best.best_winner(best.label_named(instance)).id
    return Entry(instance, caller, path="instance").integer(0, 2**63 - 1)


def _study(folder: Path) -> Best:
    """Returns a folder's winners, or raises an InputError if it is not one finished study."""
    if tasks := task_folders(folder):
        name = read_record(tasks[0])["name"]
        raise InputError(f"{folder}: holds several tasks. Choose one, as in results[{name!r}].")
    return Best(folder)


@lru_cache(maxsize=1)
def _stored_study(folder: Path, label: str, written: int) -> tuple["Experiment", "Source"]:
    """Reads a folder's record for one label. It is kept until the results are `written` anew."""
    from offpolicy.simulation.kinds import source_of
    from offpolicy.simulation.verification import as_it_ran

    experiment = as_it_ran(folder, label)
    return experiment, source_of(experiment, folder)


@running_no_stored_code()
def load(folder: str | os.PathLike[str]) -> Results:
    """Opens the results in a folder."""
    results = Results(folder)
    if is_outdated(results.folder):
        warn(f"{results.folder}: these results {WARNING}.")
    if not is_comparison(results.folder):
        for study in task_folders(results.folder) or [results.folder]:
            Best(study)  # It refuses a folder that is not finished.
    return results
