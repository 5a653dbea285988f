"""A resolved experiment, which holds all that its jobs need."""

from dataclasses import dataclass
from typing import Any

from offpolicy.common.arrays import Array, Bools, Floats
from offpolicy.experiment.label import Label
from offpolicy.tasks.model import Model


@dataclass(frozen=True, eq=False)
class Experiment:
    """The sweep has runs 0 … `runs` − 1, and the rerun has `rerun_runs` after those."""

    name: str
    task: Model
    task_description: Any  # A built-in task's value of `task`, or else a `Description`.
    runs: int
    rerun_runs: int
    steps: int
    seed: int
    measures: tuple[str, ...]
    select_by: str
    labels: dict[str, Label]  # By label, in display order.
    # From the user's files. Each has the rerun's runs too, if the file held enough.
    features: Floats | None  # run × state × feature, or state × feature for all runs
    outcomes: Array | None  # run × step
    rewards: Floats | None  # run × step, if they are noisy and were logged
    cuts: Bools | None  # run × step, if a time limit cut some episode

    @property
    def sweep_range(self) -> range:
        return range(self.runs)

    @property
    def rerun_range(self) -> range:
        return range(self.runs, self.runs + self.rerun_runs)

    @property
    def instances(self) -> int:
        return sum(map(len, self.labels.values()))
