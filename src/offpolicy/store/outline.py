"""Describes a study or a comparison without its scores, which is enough to name its files."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from offpolicy.algorithms.catalogue import CATALOGUE, known_as
from offpolicy.algorithms.parameters import PARAMETERS, lambda_name_in
from offpolicy.common.arrays import Columns
from offpolicy.experiment.experiment import Experiment
from offpolicy.measures.catalogue import RETURN_ERROR

_MOST_STATES_IN_A_ROW, _MOST_ARROWS = 13, 30


@dataclass(frozen=True)
class LabelOutline:
    """Describes the grid of one label."""

    algorithm: str
    instances: int
    lambdas: list[float]  # The values of λ, or else of ζ, in rising order.
    at_lowest: dict[str, list[Any]]  # Each parameter's values at the lowest λ.

    @classmethod
    def of(cls, algorithm: str, parameters: Columns) -> "LabelOutline":
        """Makes the outline from columns of parameters, with a row for each instance."""
        lambda_name = lambda_name_in(parameters)
        lambdas = np.unique(parameters[lambda_name]).tolist() if lambda_name else []
        lowest = parameters[lambda_name] == lambdas[0] if lambda_name else slice(None)
        at_lowest = {
            name: sorted(set(values[lowest].tolist())) for name, values in parameters.items()
        }
        instances = max(map(len, parameters.values()), default=1)
        return cls(algorithm, instances, lambdas, at_lowest)

    def sweeps(self, name: str) -> bool:
        """Says whether the label tries several values of a parameter at its lowest λ."""
        return len(self.at_lowest.get(name, ())) > 1


@dataclass(frozen=True)
class TaskSize:
    """Counts the states, outcomes and target policies of a finite task."""

    states: int
    outcomes: int
    targets: int

    @property
    def fits_in_a_row(self) -> bool:
        """Says whether the task is small enough for a diagram with its states in a row."""
        is_small = self.states <= _MOST_STATES_IN_A_ROW and self.outcomes <= _MOST_ARROWS
        return self.targets == 1 and is_small


@dataclass(frozen=True)
class Outline:
    """Describes one study well enough to say which figures it has.

    The planner makes one from the experiment, and `View` makes an equal one from the results.
    """

    labels: dict[str, LabelOutline]  # In display order.
    measures: tuple[str, ...]
    task: TaskSize | None  # None for a stream, and in a folder that lacks the task's tables.
    solved: bool  # Whether the folder has the exact tables.
    analysed: bool = True  # Whether the folder has the statistics.
    has_rerun: bool = True
    has_predictions: bool = False

    @classmethod
    def of(cls, experiment: Experiment, solved: bool) -> "Outline":
        labels = {
            name: LabelOutline.of(known_as(label.algorithm, experiment.problem), label.parameters)
            for name, label in experiment.labels.items()
        }
        size = None
        if task := experiment.model:
            size = TaskSize(len(np.unique(task.state)), len(task.state), len(task.targets))
        measures = experiment.measures.names
        return cls(
            labels,
            measures,
            size,
            solved,
            has_rerun=experiment.rerun_runs > 0,
            has_predictions=RETURN_ERROR in measures,
        )

    @property
    def lambdas(self) -> list[float]:
        """Returns the values of λ or ζ that some label has."""
        return sorted({value for label in self.labels.values() for value in label.lambdas})

    @property
    def instances(self) -> int:
        return sum(label.instances for label in self.labels.values())

    @property
    def other_swept_parameters(self) -> list[tuple[str, str]]:
        """Returns the label and name of each swept parameter that has no standard meaning."""
        return [
            (name, parameter)
            for name, label in self.labels.items()
            for parameter in sorted(label.at_lowest)
            if label.sweeps(parameter)
            and parameter not in (PARAMETERS if label.algorithm in CATALOGUE else ("alpha", "eta"))
        ]


@dataclass(frozen=True)
class SuiteOutline:
    """Describes a comparison across tasks well enough to say which figures it has."""

    tasks: int  # 0 in a comparison from release 0.1, which has no table of tasks.
    labels: int
    has_families: bool
    has_studies: bool = True  # False if the comparison was moved away from its tasks' folders.
