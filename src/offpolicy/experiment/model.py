"""A resolved experiment, which holds all that its jobs need."""

from dataclasses import dataclass
from typing import Any

from offpolicy.common.arrays import Array, Bools, Floats
from offpolicy.experiment.label import Label
from offpolicy.experiment.schedule import Schedule
from offpolicy.tasks.model import Model
from offpolicy.tasks.own_measure import OwnMeasure


@dataclass(frozen=True, eq=False)
class Experiment:
    """The sweep has runs 0 … `runs` − 1, and the rerun has `rerun_runs` after those."""

    name: str
    task: Model
    task_description: Any  # A built-in task's value of `task`, or else a `Description`.
    runs: int
    rerun_runs: int
    schedule: Schedule
    seed: int
    measures: tuple[str, ...]
    select_by: str
    own_measures: dict[str, OwnMeasure]  # They are the last of `measures`.
    labels: dict[str, Label]  # By label, in display order.
    # From the user's files. Each has the rerun's runs too, if the file held enough.
    features: Floats | None  # run × state × feature, or state × feature for all runs
    outcomes: Array | None  # run × step, with -1 after the end of a run of `episodes`
    rewards: Floats | None  # run × step, if they are noisy and were logged
    cuts: Bools | None  # run × step, if a time limit cut some episode

    @property
    def steps(self) -> int:
        return self.schedule.steps

    @property
    def compiled_measures(self) -> tuple[str, ...]:
        """The built-in ones. A kernel needs at least one, to notice divergence."""
        return tuple(m for m in self.measures if m not in self.own_measures) or ("weight_norm",)

    @property
    def sweep_range(self) -> range:
        return range(self.runs)

    @property
    def rerun_range(self) -> range:
        return range(self.runs, self.runs + self.rerun_runs)

    @property
    def instances(self) -> int:
        return sum(map(len, self.labels.values()))
