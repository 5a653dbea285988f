"""Declares each figure: its name, the module that draws it, and when a folder has it.

To add a figure, write a function of its name that returns a `Drawing`, and add an entry here or to
a `Paper`. The planner reads the entries, so they import the drawing code only inside functions.
A step's digest follows those imports too, so an edit to the drawing code redoes the step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Generic, TypeVar

from offpolicy.figures import topics
from offpolicy.store.outline import Outline, SuiteOutline

AnyOutline = TypeVar("AnyOutline", Outline, SuiteOutline)


@dataclass(frozen=True)
class FigureEntry(Generic[AnyOutline]):
    """Declares one figure of a study, or of a comparison across tasks."""

    name: str
    load_module: Callable[[], ModuleType]  # The module's function of that name draws the figure.
    topic: str  # The question that it answers.
    applies: Callable[[AnyOutline], object] = lambda outline: True  # True if the folder has it.
    directory: str = "figures/"

    @property
    def png(self) -> str:
        return f"{self.directory}{self.name}.png"

    @property
    def files(self) -> list[str]:
        """Returns the figure's files, relative to the result folder."""
        return [self.png, f"{self.directory}{self.name}.pdf"]


def _ranking() -> ModuleType:
    from offpolicy.figures import ranking_figures

    return ranking_figures


def _sensitivity() -> ModuleType:
    from offpolicy.figures import sensitivity_figures

    return sensitivity_figures


def _learning() -> ModuleType:
    from offpolicy.figures import learning_figures

    return learning_figures


def _selection() -> ModuleType:
    from offpolicy.figures import selection_figures

    return selection_figures


def _parameter() -> ModuleType:
    from offpolicy.figures import parameter_figures

    return parameter_figures


def _task() -> ModuleType:
    from offpolicy.figures import task_figures

    return task_figures


def _across() -> ModuleType:
    from offpolicy.figures import across_figures

    return across_figures


def _grids() -> ModuleType:
    from offpolicy.figures import grid_figures

    return grid_figures


# The report keeps this order within each topic.
STUDY_FIGURES: list[FigureEntry[Outline]] = [
    FigureEntry("ranking", _ranking, topics.ANSWER, lambda study: study.analysed),
    FigureEntry("predictions", _task, topics.PREDICTIONS, lambda study: study.has_predictions),
    FigureEntry("sensitivity", _sensitivity, topics.PARAMETERS),
    FigureEntry("learning_curves", _learning, topics.SPEED),
    FigureEntry("other_measure", _learning, topics.SPEED, lambda study: len(study.measures) > 1),
    FigureEntry("distribution", _ranking, topics.RUNS),
    FigureEntry("waterfall", _sensitivity, topics.PARAMETERS),
    FigureEntry("tuning_budget", _selection, topics.TUNING, lambda study: study.instances > 1),
    FigureEntry("curves_by_lambda", _learning, topics.SPEED, lambda study: len(study.lambdas) > 2),
    FigureEntry("bootstrapping", _learning, topics.SPEED, lambda study: len(study.lambdas) > 1),
    FigureEntry(
        "full_bootstrapping", _sensitivity, topics.PARAMETERS, lambda study: 0 in study.lambdas
    ),
    FigureEntry(
        "fixed_points", _ranking, topics.TASK, lambda study: study.solved and len(study.lambdas) > 1
    ),
    FigureEntry(
        "own_parameters", _parameter, topics.PARAMETERS, lambda study: study.other_swept_parameters
    ),
    FigureEntry(
        "sample_curves",
        _learning,
        topics.SPEED,
        lambda study: study.analysed and study.instances > 1,
    ),
    FigureEntry("rerun", _selection, topics.TUNING, lambda study: study.has_rerun),
    FigureEntry("task", _task, topics.TASK, lambda study: study.task and study.task.fits_in_a_row),
    FigureEntry("values", _task, topics.TASK, lambda study: study.solved),
    FigureEntry("learned_values", _task, topics.TASK, lambda study: study.task),
]
SUITE_FIGURES: list[FigureEntry[SuiteOutline]] = [
    FigureEntry("aggregate", _across, topics.ANSWER, lambda suite: suite.tasks > 0),
    # This one lies beside comparison.parquet.
    FigureEntry("comparison", _across, topics.EACH_TASK, directory=""),
    FigureEntry("learning_curves", _grids, topics.SPEED, lambda suite: suite.has_studies),
    FigureEntry("sensitivity", _grids, topics.PARAMETERS, lambda suite: suite.has_studies),
    FigureEntry("families", _across, topics.EACH_TASK, lambda suite: suite.has_families),
    FigureEntry(
        "improvement", _across, topics.PAIRS, lambda suite: suite.tasks > 0 and suite.labels > 1
    ),
    FigureEntry("profiles", _across, topics.RUNS, lambda suite: suite.tasks > 0),
    FigureEntry("one_setting", _across, topics.ONE_SETTING, lambda suite: suite.tasks > 1),
]
