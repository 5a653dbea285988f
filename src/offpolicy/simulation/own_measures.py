"""Scores instances by a user's own measures, from their weights at each evaluation."""

import numpy as np

from offpolicy.common.arrays import Columns, Floats
from offpolicy.engine.sweep import Sweep
from offpolicy.engine.trajectory import Trajectory
from offpolicy.experiment.model import Experiment
from offpolicy.tasks.own_measure import MeasuredTask
from offpolicy.tracer.program import Program, instance_count

_NUMBERS_AT_ONCE = 4_000_000


def own_errors(experiment: Experiment, target: int, features: Floats, weights: Floats) -> Floats:
    """Measure × row, for rows of one target's weights."""
    task = MeasuredTask(experiment.task, target, features)
    errors = [measure.errors(task, weights) for measure in experiment.own_measures.values()]
    return np.reshape(errors, (-1, len(weights)))


def _features(trajectory: Trajectory) -> Floats:
    return trajectory.arrays["features"][:-1]


def own_initial_errors(experiment: Experiment, trajectories: list[Trajectory]) -> Floats:
    by_target = [
        own_errors(experiment, k, _features(trajectory), trajectory.initial_weights[None])[:, 0]
        for k, trajectory in enumerate(trajectories)
    ]
    return np.mean(by_target, axis=0)


class MeasuredSweep:
    """A `Sweep` whose sums are of all the experiment's measures."""

    def __init__(self, experiment: Experiment, program: Program, parameters: Columns) -> None:
        self.experiment, self.program, self.parameters = experiment, program, parameters
        self.sweep = Sweep(program, parameters)
        self.built_in = len(experiment.measures) - len(experiment.own_measures)
        self._parts: dict[int, list[Sweep]] = {}

    def error_sums(self, trajectories: list[Trajectory]) -> Floats:
        """Measure × segment × instance. All are inf from the segment where one is not finite."""
        if not self.experiment.own_measures:
            return self.sweep.error_sums(trajectories)
        sums = np.mean([self._own_sums(*pair) for pair in enumerate(trajectories)], axis=0)
        if self.built_in:
            sums = np.concatenate([self.sweep.error_sums(trajectories), sums])
        return np.where(np.logical_and.accumulate(np.isfinite(sums).all(axis=0)), sums, np.inf)

    def _own_sums(self, target: int, trajectory: Trajectory) -> Floats:
        edges, features = trajectory.arrays["edges"], _features(trajectory)
        size = max(1, _NUMBERS_AT_ONCE // (int(edges[-1]) * trajectory.layout.size))
        # One instance at a time is measured, so that none depends on its neighbours.
        by_instance = [
            np.add.reduceat(own_errors(self.experiment, target, features, weights), edges[:-1], 1)
            for part in self._in_parts(size)
            for weights in part.evaluated_weights(trajectory)
        ]
        return np.stack(by_instance, axis=-1)

    def _in_parts(self, size: int) -> list[Sweep]:
        if size not in self._parts:
            self._parts[size] = [
                Sweep(
                    self.program, {k: v[first : first + size] for k, v in self.parameters.items()}
                )
                for first in range(0, instance_count(self.parameters), size)
            ]
        return self._parts[size]

    def initial_errors(self, trajectories: list[Trajectory]) -> Floats:
        errors = np.mean([trajectory.initial_errors for trajectory in trajectories], axis=0)
        if not self.experiment.own_measures:
            return errors
        return np.append(errors[: self.built_in], own_initial_errors(self.experiment, trajectories))
