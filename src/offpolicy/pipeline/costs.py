"""Estimates of time, memory and disk, for sizing shards and jobs and for `offpolicy plan`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from offpolicy.common.arrays import Columns, Ints
from offpolicy.engine.packing import pack
from offpolicy.engine.trajectory import Trajectory, record
from offpolicy.experiment.label import Label
from offpolicy.experiment.model import Experiment
from offpolicy.simulation.experience import TRAJECTORY_CACHE_BYTES, Experience
from offpolicy.store.columns import stored_measures
from offpolicy.tasks.run import Run
from offpolicy.tracer.program import instance_count

# Measured on the machine in docs/performance.md. They are constants, so that every machine cuts
# an experiment into the same shards.
SECONDS_PER_OPERATION = 0.13e-9
_NOMINAL_REGISTER = 8
START_SECONDS = 0.5
COMPILE_SECONDS = 0.1
_SECONDS_PER_SAMPLE = 2e-8
_SECONDS_PER_RUN = 5e-4
_SECONDS_PER_STORED_BYTE = 1.5e-8
_BASE_MEGABYTES = 250


@dataclass(frozen=True)
class Work:
    """One step of some instances of a label, over all its kernels."""

    cost: float  # In operations.
    tiles: list[Ints]  # The instances that run together. One stands for all if none do.


class Costs:
    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment

    @cached_property
    def trajectory(self) -> Trajectory:
        """It has the layout of the real ones and as many runs, but no steps."""
        experiment, edges = self.experiment, np.array([0, 1])
        run = Run(Experience(experiment).features(0), edges[:1])
        one = record(experiment.task, run, experiment.compiled_measures, edges)[0]
        share = replace(
            one.share,
            in_step=one.share.in_step and not experiment.schedule.episodes,
            evaluated=self._evaluated_share,
        )
        return replace(one, share=share, runs=range(experiment.runs))

    @cached_property
    def _updates(self) -> float:
        """Of one instance in all runs, counting each target where it is active."""
        task = self.experiment.task
        share = sum(float(task.mu[target.active].sum()) for target in task.targets)
        return share * self.experiment.runs * self.experiment.steps

    @property
    def _evaluated_share(self) -> float:
        return self.experiment.schedule.evaluations / self.experiment.steps

    @cached_property
    def _own_measure_seconds(self) -> float:
        """For each step of one instance."""
        numbers = len(self.experiment.task.states) + self.trajectory.layout.size
        own = self.experiment.own_measures.values()
        seconds = sum(numbers * 5e-9 + (0 if measure.is_quick else 8e-6) for measure in own)
        return seconds * self._evaluated_share

    def packing(self, label: Label, parameters: Columns) -> Work:
        if label.program.obstacle:
            seconds = instance_count(parameters) * (
                label.program.seconds + self._own_measure_seconds
            )
            return Work(seconds / SECONDS_PER_OPERATION, [np.arange(1)])
        cost = instance_count(parameters) * self._own_measure_seconds / SECONDS_PER_OPERATION
        tiles = []
        for graph, rows, free in label.program.parts(parameters):
            packing = pack(graph, free, len(rows), self.trajectory, _NOMINAL_REGISTER)
            cost += packing.cost
            tiles += [rows[tile] for tile in packing.tiles]
        return Work(cost, tiles)

    def simulation_seconds(self, packing: Work) -> float:
        return packing.cost * self._updates * SECONDS_PER_OPERATION

    @property
    def sampling_seconds(self) -> float:
        experiment = self.experiment
        per_target = _SECONDS_PER_RUN + experiment.steps * _SECONDS_PER_SAMPLE
        return experiment.runs * len(experiment.task.targets) * per_target

    @cached_property
    def instance_bytes(self) -> int:
        """In a shard. The tables take as much again."""
        experiment = self.experiment
        numbers = 2 * (experiment.runs + len(experiment.schedule.bin_edges) + 1)
        return 8 * (numbers * len(stored_measures(experiment)) + 8)

    def storage_seconds(self, instances: int) -> float:
        return instances * self.instance_bytes * _SECONDS_PER_STORED_BYTE

    def megabytes(self, instances: int) -> int:
        """The peak of a process that holds the results of this many instances."""
        experiment, size = self.experiment, self.trajectory.layout.size
        states = len(experiment.task.states)
        trajectories = 16 * self._updates + experiment.runs * 16 * size * (states + size)
        one_run = 80 * experiment.steps + 60 * (states + size) ** 2
        given = sum(a.nbytes for a in (experiment.features, experiment.outcomes) if a is not None)
        ranks = (rank for e in experiment.labels.values() for rank in e.program.ranks.values())
        state = 1024 * size ** max(ranks)
        results = 8 * instances * self.instance_bytes
        held = min(trajectories, TRAJECTORY_CACHE_BYTES) + one_run + 2 * given + state + results
        return _BASE_MEGABYTES + int(held) // 10**6
