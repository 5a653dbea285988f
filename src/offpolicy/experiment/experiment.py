"""Holds a resolved experiment, which is all that its jobs need."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from offpolicy.algorithms.problems import Problem
from offpolicy.common.arrays import Array, Bools, Floats
from offpolicy.experiment.label import Label
from offpolicy.experiment.schedule import Schedule
from offpolicy.measures.chosen import ChosenMeasures
from offpolicy.tasks.mdp.model import Model, feature_count
from offpolicy.tasks.streams.stream import Stream

RECORD = "resolved.yaml"
RECORDED_INPUTS = "resolved"  # The folder beside the record, with copies of the files it names.


@dataclass(frozen=True)
class SharedFile:
    """Stands for a large file that several tasks' folders have. It is written once, and linked."""

    key: str  # A digest of its content.
    write: Callable[[Path], None]


# For each file's name in the result folder, its content, or a function that writes it to a path.
Files = dict[str, bytes | Callable[[Path], None] | SharedFile]


@dataclass(frozen=True, eq=False)
class MdpData:
    """Holds a finite task, and what the user's files give of its runs.

    The arrays by run have the rerun's runs too, if the file held enough.
    """

    model: Model
    features: Floats | None = None  # run × item × feature, or item × feature for all runs
    outcomes: Array | None = None  # run × step, with −1 after the end of a run of `episodes`
    rewards: Floats | None = None  # run × step, if they are noisy and were logged
    truncations: Bools | None = None  # run × step, if a time limit cut some episode

    @property
    def name(self) -> str:
        return self.model.name

    @property
    def size(self) -> int:
        """Returns the number of features."""
        return feature_count(self.model.features if self.features is None else self.features)


@dataclass(frozen=True, eq=False)
class TaskRecord:
    """Says how the record of a study names its task, so that the study can be repeated."""

    keys: dict[str, Any]  # `task`, and any other key of an experiment that the task needs.
    digest: str  # Changes with the task's description.
    # Where the rerun's runs come from, as the columns `rerun_trajectories` and `rerun_features`.
    rerun_origins: dict[str, str]
    files: Files = field(default_factory=dict)  # The copies that `keys` name.
    stream_bytes: int = 0  # The size of the steps that the result folder keeps.
    notes: dict[str, Any] = field(default_factory=dict)  # More for the record's `provenance`.

    def __getstate__(self) -> dict[str, Any]:
        # The record is written before any job starts, so jobs need not load what writes it.
        return vars(self) | {"files": {}}


@dataclass(frozen=True)
class Rollout:
    """Describes the steps that an environment must be played for before the sweep can start."""

    files: list[str]
    key: str  # A digest of all that decides those files.
    steps: int  # An estimate.


@dataclass(frozen=True, eq=False)
class Experiment:
    """Holds one task, the labels to run on it, and how to run and measure them.

    The sweep has runs 0 … `runs` − 1, and the rerun has `rerun_runs` after those. A log may have
    none to spare. `rerun_runs` is then 0, and the winners keep the sweep's scores.
    """

    name: str
    data: MdpData | Stream  # `simulation.kinds.source_of` makes runs from this.
    record: TaskRecord
    runs: int
    rerun_runs: int
    schedule: Schedule
    seed: int
    measures: ChosenMeasures
    labels: dict[str, Label] = field(default_factory=dict)  # In display order.
    rollout: Rollout | None = None
    criterion: str = "auc"  # Which winners a reader is shown. It changes no shard.

    @property
    def model(self) -> Model | None:
        """Returns the finite task, or None for a stream."""
        return self.data.model if isinstance(self.data, MdpData) else None

    @property
    def problem(self) -> Problem:
        """Returns what is learned on the task."""
        if isinstance(self.data, MdpData):
            return Problem(self.data.model.action_values, self.data.model.average_reward)
        return Problem(self.data.action_values)

    @property
    def sweep_range(self) -> range:
        return range(self.runs)

    @property
    def rerun_range(self) -> range:
        """Returns the rerun's runs, or the sweep's if there is no rerun."""
        return range(self.runs, self.runs + self.rerun_runs) or self.sweep_range

    @property
    def instances(self) -> int:
        return sum(map(len, self.labels.values()))
