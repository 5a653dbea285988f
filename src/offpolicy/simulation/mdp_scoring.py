"""Scores instances by a user's own measures, from their weights at each evaluation."""

from collections.abc import Iterator

import numpy as np

from offpolicy.common.arrays import Columns, Floats
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.dense.learners import DenseLearners
from offpolicy.experiment.experiment import Experiment
from offpolicy.measures.custom import MeasuredTask
from offpolicy.tracer.program import Program, instance_count

_NUMBERS_AT_ONCE = 4_000_000


def own_errors(experiment: Experiment, target: int, features: Floats, weights: Floats) -> Floats:
    """Measure × row, for rows of one target's weights."""
    task = MeasuredTask(experiment.task, target, features)
    errors = [measure.errors(task, weights) for measure in experiment.custom_measures.values()]
    return np.reshape(errors, (-1, len(weights)))


def _own_initial_errors(experiment: Experiment, trajectories: list[Trajectory]) -> Floats:
    by_target = [
        own_errors(experiment, k, each.features[:-1], each.initial_weights[None])[:, 0]
        for k, each in enumerate(trajectories)
    ]
    return np.mean(by_target, axis=0)


def _each_run(trajectories: list[Trajectory]) -> Iterator[list[Trajectory]]:
    for run in range(len(trajectories[0].runs)):
        yield [trajectory.sliced(run, run + 1) for trajectory in trajectories]


class MeasuredSweep:
    """A `DenseLearners` whose sums are of all the experiment's measures."""

    def __init__(self, experiment: Experiment, program: Program, parameters: Columns) -> None:
        self.experiment, self.program, self.parameters = experiment, program, parameters
        self.sweep = DenseLearners(program, parameters)
        self.built_in = len(experiment.measures) - len(experiment.custom_measures)
        self._parts: dict[int, list[DenseLearners]] = {}

    def sums_by_run(self, trajectories: list[Trajectory]) -> Floats:
        """As a `DenseLearners`'s. All measures are inf from the segment where one is not finite."""
        if not self.experiment.custom_measures:
            return self.sweep.sums_by_run(trajectories)
        sums = np.array(
            [
                np.mean([self._own_sums(*pair) for pair in enumerate(run)], axis=0)
                for run in _each_run(trajectories)
            ]
        )
        if self.built_in:
            sums = np.concatenate([self.sweep.sums_by_run(trajectories), sums], axis=1)
        finite = np.isfinite(sums).all(axis=1, keepdims=True)
        return np.where(np.logical_and.accumulate(finite, axis=2), sums, np.inf)

    def _own_sums(self, target: int, trajectory: Trajectory) -> Floats:
        edges, features = trajectory.edges, trajectory.features[:-1]
        size = max(1, _NUMBERS_AT_ONCE // (int(edges[-1]) * trajectory.layout.size))
        # One instance at a time is measured, so that none depends on its neighbours.
        by_instance = [
            np.add.reduceat(own_errors(self.experiment, target, features, weights), edges[:-1], 1)
            for part in self._in_parts(size)
            for weights in part.evaluated_weights(trajectory)
        ]
        return np.stack(by_instance, axis=-1)

    def _in_parts(self, size: int) -> list[DenseLearners]:
        if size not in self._parts:
            self._parts[size] = [
                DenseLearners(
                    self.program, {k: v[first : first + size] for k, v in self.parameters.items()}
                )
                for first in range(0, instance_count(self.parameters), size)
            ]
        return self._parts[size]

    def initial_errors(self, trajectories: list[Trajectory]) -> Floats:
        """Run × measure."""
        errors = np.mean([trajectory.initial_errors for trajectory in trajectories], axis=0)
        if not self.experiment.custom_measures:
            return errors
        own = [_own_initial_errors(self.experiment, run) for run in _each_run(trajectories)]
        return np.hstack([errors[:, : self.built_in], own])
