"""Defines and reads the tables across tasks. A field's comment is its entry in the reference."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from offpolicy.store.labelled import LabelledFolder, read_record
from offpolicy.store.learning_outcomes import DIVERGED, FAILED, LEARNED, UNMOVED, is_unmoved
from offpolicy.store.outdated import task_folder
from offpolicy.store.outline import SuiteOutline
from offpolicy.store.statistics import TableRow, read_rows


@dataclass(frozen=True)
class TunedError(TableRow):
    """Holds one label's error on one task, at its best setting."""

    table = "comparison"
    study: str  # The task's label, or a separate folder's `name`.
    task: str
    measure: str
    label: str
    algorithm: str
    parameters: str  # The best setting.
    error: float  # Its mean in the rerun.
    stderr: float
    relative: float  # That over the task's lowest, with no cap.
    relative_stderr: float
    unstable: bool  # Whether it did worse than not learning.


@dataclass(frozen=True)
class ComparedTask(TableRow):
    """Describes one task of the comparison, and how it was run."""

    table = "statistics/tasks"
    study: str
    folder: str
    measure: str
    budget: str  # The length of a run, in words.
    runs: int  # How many were scored.
    has_rerun: bool
    reused_features: bool  # Whether the rerun had the sweep's features.
    same_lambdas: bool  # Whether all labels tried the same values of λ.
    not_learning: float  # The error of the starting weights.
    counted: bool  # False if nothing learned on the task, which leaves it out of the ranking.
    criterion: str = "auc"
    noisy_returns: bool = False  # Whether the ratios make its returns too noisy to choose by.


@dataclass(frozen=True)
class OnTask(TableRow):
    """Holds one label's result on one task."""

    table = "statistics/by_task"
    study: str
    label: str
    relative: float  # The error over the task's lowest.
    verdict: str  # How it stands to the task's `lowest`.
    unstable: bool
    instances: int
    heavy_tailed: bool
    on_edge: str
    one_setting_error: float  # The error with the one setting for all tasks.
    one_setting_unstable: bool
    outcome: str = ""  # One of `learned`, `failed`, `unmoved` and `diverged`.
    diverged_runs: int = 0  # In the sweep and the rerun together.
    worth_widening: str = ""  # Those of `on_edge` where the last step still gained 1%.

    @property
    def learned(self) -> bool:
        return self.outcome == LEARNED


@dataclass(frozen=True)
class Aggregate(TableRow):
    """Holds one ranked label's tier and overall error."""

    table = "statistics/aggregate"
    label: str
    tier: int
    failures: int  # On how many tasks it did not learn.
    relative: float  # The overall error.
    runs_low: float  # With `runs_high`, its 95% interval over runs.
    runs_high: float
    low: float  # With `high`, its 95% interval over runs and tasks.
    high: float
    interquartile_mean: float  # That of all single runs' relative errors.


@dataclass(frozen=True)
class Pair(TableRow):
    """Says how one label stands to another, on the tasks that have both."""

    table = "statistics/pairs"
    label: str
    other: str
    tasks: int  # How many have both.
    verdict: str  # One of `better`, `ahead`, `tie`, `behind`, `worse` and `open`.
    general_verdict: str  # The same for other tasks like these.
    ratio: float  # Of the two overall errors, with intervals as in `statistics/aggregate`.
    runs_low: float
    runs_high: float
    low: float
    high: float
    better_on: int  # With `tied_on` and `worse_on`, it counts the tasks' own verdicts.
    tied_on: int
    worse_on: int
    probability: float  # That a run of `label` beats one of `other`, with its interval.
    probability_low: float
    probability_high: float


@dataclass(frozen=True)
class Profile(TableRow):
    """Holds one point of a label's performance profile."""

    table = "statistics/profiles"
    label: str
    factor: float
    share: float  # The share of runs within `factor` of their task's lowest mean.


@dataclass(frozen=True)
class OneSetting(TableRow):
    """Holds a label's result when one setting serves all tasks, or why it has none."""

    table = "statistics/one_setting"
    label: str
    obstacle: str = ""  # Why the label has no one setting, or empty if it has.
    parameters: str = ""  # The one setting.
    candidates: int = 0  # How many settings all the grids share.
    tasks: int = 0  # On how many tasks it was chosen.
    failures: int = 0
    loss: float = math.nan  # Its error over that of tuning for each task, with an interval.
    loss_low: float = math.nan
    loss_high: float = math.nan
    worst_loss: float = math.nan  # The largest loss, which is on `worst_study`.
    worst_study: str = ""
    relative: float = math.nan  # Its overall error, with the interval over runs.
    runs_low: float = math.nan
    runs_high: float = math.nan


@dataclass(frozen=True)
class FamilyMember(TableRow):
    """Places a task in a family, whose members differ in one parameter."""

    table = "statistics/families"
    family: str
    parameter: str
    study: str
    value: str  # The parameter's value in this task.


def is_comparison(folder: Path) -> bool:
    """Says whether the folder compares several tasks, and is not itself a study."""
    return (folder / "comparison.parquet").is_file() and not (folder / "best.parquet").is_file()


def task_folders(folder: Path) -> list[Path]:
    """Returns the tasks' folders if this is the top folder of many tasks, or else none."""
    record = folder / "resolved.yaml"
    if (folder / "best.parquet").is_file() or not record.is_file():
        return []
    return [task_folder(folder, place) for place in read_record(folder).get("tasks", ())]


class ComparisonView(LabelledFolder):
    """Reads the tables of a comparison across tasks, for its figures and its report.

    The tasks' folders are relative to `top`, which differs from `folder` only for a draft.
    """

    def __init__(self, folder: Path, top: Path | None = None) -> None:
        self.top = top or folder
        self.errors = {(row.study, row.label): row for row in read_rows(folder, TunedError)}
        super().__init__(folder, {row.label: row.algorithm for row in self.errors.values()})
        self.tasks = read_rows(folder, ComparedTask)
        self.counted = [task.study for task in self.tasks if task.counted]
        on_tasks = [self._with_outcome(row) for row in read_rows(folder, OnTask)]
        self.by_task = {(row.study, row.label): row for row in on_tasks}
        self.diverged_runs = Counter[str]()
        for row in on_tasks:
            self.diverged_runs[row.label] += row.diverged_runs
        self.ranking = read_rows(folder, Aggregate)
        self.pairs = {(row.label, row.other): row for row in read_rows(folder, Pair)}
        self.profiles = read_rows(folder, Profile)
        self.one_setting = {row.label: row for row in read_rows(folder, OneSetting)}
        self.scored_settings = [row for row in self.one_setting.values() if not row.obstacle]
        self.members = read_rows(folder, FamilyMember)

    def _with_outcome(self, row: OnTask) -> OnTask:
        """Returns the row with its outcome, which release 0.2 did not store."""
        if row.outcome:
            return row
        error = self.errors[row.study, row.label].error
        start = next(task.not_learning for task in self.tasks if task.study == row.study)
        if math.isinf(error):
            return replace(row, outcome=DIVERGED)
        if is_unmoved(error, start):
            return replace(row, outcome=UNMOVED)
        return replace(row, outcome=FAILED if row.unstable else LEARNED)

    @property
    def outline(self) -> SuiteOutline:
        is_there = [
            (task_folder(self.top, task.folder) / "best.parquet").is_file() for task in self.tasks
        ]
        has_studies = bool(is_there) and all(is_there)
        return SuiteOutline(len(self.tasks), len(self.labels), bool(self.members), has_studies)

    def rows_of(self, label: str) -> list[OnTask]:
        """Returns the label's results on the counted tasks that have it."""
        return [self.by_task[s, label] for s in self.counted if (s, label) in self.by_task]

    @property
    def lowest_errors(self) -> dict[str, float]:
        """Returns each task's lowest error."""
        lowest: dict[str, float] = {}
        for row in self.errors.values():
            lowest[row.study] = min(row.error, lowest.get(row.study, math.inf))
        return lowest

    @property
    def ordered_labels(self) -> list[str]:
        """Returns the ranked labels from the best, and then the others."""
        return list(dict.fromkeys([*(row.label for row in self.ranking), *self.labels]))
