"""What a study consists of, without its scores: enough to say which files it has."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from offpolicy.common.arrays import Columns
from offpolicy.experiment.experiment import Experiment

LAMBDA_NAMES = ("lambda_", "zeta")


@dataclass(frozen=True)
class LabelOutline:
    algorithm: str
    instances: int
    lambda_name: str | None  # The parameter that selection holds fixed: λ, or else ζ.
    lambdas: list[float]  # Its values, rising.
    at_lowest: dict[str, list[Any]]  # Each parameter's values where that one is lowest.

    @classmethod
    def of(cls, algorithm: str, parameters: Columns) -> "LabelOutline":
        """`parameters` has a row for each instance."""
        lambda_name = next((name for name in LAMBDA_NAMES if name in parameters), None)
        lambdas = np.unique(parameters[lambda_name]).tolist() if lambda_name else []
        lowest = parameters[lambda_name] == lambdas[0] if lambda_name else slice(None)
        at_lowest = {name: sorted(set(own[lowest].tolist())) for name, own in parameters.items()}
        instances = max(map(len, parameters.values()), default=1)
        return cls(algorithm, instances, lambda_name, lambdas, at_lowest)

    def sweeps(self, name: str) -> bool:
        return len(self.at_lowest.get(name, ())) > 1


@dataclass(frozen=True)
class TaskSize:
    states: int
    outcomes: int
    targets: int


@dataclass(frozen=True)
class Outline:
    labels: dict[str, LabelOutline]  # In display order.
    measures: tuple[str, ...]
    task: TaskSize | None  # None for a stream, and in a folder that lacks the task's tables.
    solved: bool  # Has it the exact tables?
    analysed: bool = True  # Has it the statistics?
    has_rerun: bool = True

    @classmethod
    def of(cls, experiment: Experiment, solved: bool) -> "Outline":
        labels = {
            name: LabelOutline.of(label.algorithm, label.parameters)
            for name, label in experiment.labels.items()
        }
        size = None
        if not experiment.stream:
            task = experiment.task
            size = TaskSize(len(np.unique(task.state)), len(task.state), len(task.targets))
        return cls(labels, experiment.measures, size, solved, has_rerun=experiment.rerun_runs > 0)

    @property
    def lambdas(self) -> list[float]:
        """The values of λ or ζ that some label has."""
        return sorted({value for label in self.labels.values() for value in label.lambdas})
