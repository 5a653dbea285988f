"""A resolved experiment, which holds all that its jobs need."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from offpolicy.common.arrays import Array, Bools, Floats
from offpolicy.experiment.label import Label
from offpolicy.experiment.schedule import Schedule
from offpolicy.measures.custom import CustomMeasure
from offpolicy.tasks.mdp.model import Model
from offpolicy.tasks.streams.stream import Stream


@dataclass(frozen=True, eq=False)
class Experiment:
    """The sweep has runs 0 … `runs` − 1, and the rerun has `rerun_runs` after those.

    A log may have none to spare. `rerun_runs` is then 0, and the winners keep the sweep's scores.
    """

    name: str
    source: Model | Stream  # Of its experience.
    task_description: Any  # A built-in task's value of `task`, a `Description` or a `LogFile`.
    runs: int
    rerun_runs: int
    schedule: Schedule
    seed: int
    measures: tuple[str, ...]
    select_by: str
    custom_measures: dict[str, CustomMeasure]  # They are the last of `measures`.
    labels: dict[str, Label]  # By label, in display order.
    # From the user's files. Each has the rerun's runs too, if the file held enough.
    features: Floats | None = None  # run × state × feature, or state × feature for all runs
    outcomes: Array | None = None  # run × step, with -1 after the end of a run of `episodes`
    rewards: Floats | None = None  # run × step, if they are noisy and were logged
    cuts: Bools | None = None  # run × step, if a time limit cut some episode

    @property
    def task(self) -> Model:
        """For what needs a model."""
        assert isinstance(self.source, Model), "a stream has no model"
        return self.source

    @property
    def stream(self) -> Stream | None:
        return self.source if isinstance(self.source, Stream) else None

    def in_folder(self, folder: Path) -> "Experiment":
        """A stream reads its steps from the result folder."""
        return replace(self, source=replace(self.stream, folder=folder)) if self.stream else self

    @property
    def steps(self) -> int:
        return self.schedule.steps

    @property
    def compiled_measures(self) -> tuple[str, ...]:
        """The built-in ones. A kernel needs at least one, to notice divergence."""
        return tuple(m for m in self.measures if m not in self.custom_measures) or ("weight_norm",)

    @property
    def sweep_range(self) -> range:
        return range(self.runs)

    @property
    def rerun_range(self) -> range:
        return range(self.runs, self.runs + self.rerun_runs) or self.sweep_range

    @property
    def instances(self) -> int:
        return sum(map(len, self.labels.values()))
