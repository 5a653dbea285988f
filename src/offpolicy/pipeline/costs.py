"""Estimates of time, memory and disk, for sizing shards and jobs and for `offpolicy plan`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from offpolicy.common.arrays import Columns, Ints
from offpolicy.engine.data.stretches import reach
from offpolicy.engine.data.trajectory import Trajectory, trajectories_of_run
from offpolicy.engine.dense.lanes import pack
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.pipeline.run_parts import run_parts
from offpolicy.simulation.mdp_source import STRETCH, TRAJECTORY_CACHE_BYTES, Experience
from offpolicy.store.columns import stored_measures
from offpolicy.tasks.mdp.runs import Run
from offpolicy.tracer.program import instance_count

# Measured on the machine in docs/performance.md. They are constants, so that every machine cuts
# an experiment into the same shards.
SECONDS_PER_OPERATION = 0.2e-9
_NOMINAL_REGISTER = 8
START_SECONDS = 0.5
COMPILE_SECONDS = 0.1
SECONDS_PER_SHARD = 0.01
_SECONDS_PER_SAMPLE, _SECONDS_PER_NOISE = 5e-9, 1.5e-8
# For a run in a batch, for one that is sampled alone, and for one that is given to a kernel alone.
_SECONDS_PER_RUN, _SECONDS_TO_SAMPLE_ALONE, _SECONDS_PER_CALL = 1e-5, 2e-4, 6e-5
_SECONDS_TO_WAIT_FOR_A_SAMPLE = 1e-8  # A run that has no other to take turns with.
_SECONDS_PER_TILE = 5e-6
_SECONDS_TO_LOOK_FAR_BACK = 6e-8  # To a step that is in no cache.
_SECONDS_PER_SUM = 6e-9  # Of one measure of one instance, in one segment of one run.
_SECONDS_PER_FORM_ENTRY, _SECONDS_PER_FACTORING_STEP = 1e-7, 1e-10
_SECONDS_PER_SOLUTION, _MOST_SOLUTIONS = 3e-5, 100_000
_SECONDS_PER_STORED_BYTE = 1e-8
_BASE_MEGABYTES = 250
_COPIES_OF_A_STEP, _BYTES_TO_TIME_A_STEP = 32, 40  # In a stretch, with a run in each lane.


@dataclass(frozen=True)
class Work:
    """One step of some instances of a label, over all its kernels."""

    cost: float  # In operations.
    tiles: list[Ints]  # The instances that run together. One stands for all if none do.
    seconds_a_run: float = 0  # Beside its steps.


class Costs:
    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.experience = experiment, Experience(experiment)

    @cached_property
    def trajectory(self) -> Trajectory:
        """It has the layout of the real ones and as many runs, but no steps."""
        experiment, edges = self.experiment, np.array([0, 1])
        run = Run(self.experience.features(0), edges[:1])
        one = trajectories_of_run(experiment.task, run, experiment.compiled_measures, edges)[0]
        share = replace(
            one.target,
            in_step=one.target.in_step and not experiment.schedule.episodes,
            is_long=experiment.steps > STRETCH,
            evaluated=self._evaluated_share,
        )
        return replace(one, target=share, runs=range(experiment.runs))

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
        own = self.experiment.custom_measures.values()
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
        if self.trajectory.target.is_long and _looks_anywhere(label):
            cost += len(tiles) * _SECONDS_TO_LOOK_FAR_BACK / SECONDS_PER_OPERATION
        return Work(cost, tiles, self._seconds_a_run(instance_count(parameters), len(tiles)))

    def _seconds_a_run(self, instances: int, tiles: int) -> float:
        experiment = self.experiment
        sums = instances * len(experiment.measures) * len(self.experience.edges)
        seconds = sums * _SECONDS_PER_SUM
        if not self.trajectory.target.in_step or experiment.custom_measures:
            seconds += _SECONDS_PER_CALL + tiles * _SECONDS_PER_TILE
            seconds += experiment.steps * _SECONDS_PER_SAMPLE  # To find the target's steps.
        if self.trajectory.target.is_long:
            is_alone = experiment.runs == 1 or not self.trajectory.target.in_step
            each = self._seconds_per_sample + _SECONDS_TO_WAIT_FOR_A_SAMPLE * is_alone
            seconds += tiles * experiment.steps * each
        return seconds * len(experiment.task.targets)

    def simulation_seconds(self, packing: Work) -> float:
        beside = self.experiment.runs * packing.seconds_a_run
        return packing.cost * self._updates * SECONDS_PER_OPERATION + beside

    @property
    def _seconds_per_sample(self) -> float:
        return _SECONDS_PER_SAMPLE + _SECONDS_PER_NOISE * bool(self.experiment.task.reward_noise)

    @property
    def _sampling_seconds(self) -> float:
        """For one run, and all instances."""
        experiment, (states, size) = self.experiment, self.experience.features(0).shape
        seconds = _SECONDS_TO_SAMPLE_ALONE if experiment.schedule.episodes else _SECONDS_PER_RUN
        if not self.trajectory.target.is_long:
            seconds += experiment.steps * self._seconds_per_sample
        if not self.experience.has_fixed_features:
            forms = len(experiment.task.targets) * len(experiment.compiled_measures)
            by_entry = _SECONDS_PER_FORM_ENTRY + size * _SECONDS_PER_FACTORING_STEP
            seconds += forms * states * size * by_entry
        return seconds

    def shared_sampling_seconds(self, runs: range, shards: int) -> float:
        """For each of some shards. Two jobs, as on a small machine, keep as many runs as fit."""
        if self.experiment.stream:
            return 0
        kept = min(1, TRAJECTORY_CACHE_BYTES / (len(runs) * self.experience.run_bytes))
        return len(runs) * self._sampling_seconds * (1 - kept + kept * min(1, 2 / shards))

    @property
    def solving_seconds(self) -> float:
        """For the winners' fixed points, and for one more run of the best."""
        experiment = self.experiment
        label = next(iter(experiment.labels.values()))
        first = label.parameters_at(np.arange(1))
        winners = sum(len(each.lambda_starts) for each in experiment.labels.values())
        runs = 1 if self.experience.has_fixed_features else experiment.runs + experiment.rerun_runs
        alone = Costs(replace(experiment, runs=1))
        alone.trajectory = replace(self.trajectory, runs=range(1))
        one_run = alone.simulation_seconds(alone.packing(label, first))
        return one_run + min(runs * (1 + winners), _MOST_SOLUTIONS) * _SECONDS_PER_SOLUTION

    @cached_property
    def instance_bytes(self) -> int:
        """In a shard. The tables take as much again."""
        experiment = self.experiment
        labels = experiment.labels.values()
        parts = max(len(run_parts(experiment, label, experiment.sweep_range)) for label in labels)
        numbers = 2 * (experiment.runs + parts * (len(experiment.schedule.bin_edges) + 1))
        return 8 * (numbers * len(stored_measures(experiment)) + 8)

    def storage_seconds(self, instances: int) -> float:
        return instances * self.instance_bytes * _SECONDS_PER_STORED_BYTE

    def megabytes(self, instances: int) -> int:
        """The peak of a process that holds the results of this many instances."""
        experiment, size = self.experiment, self.trajectory.layout.size
        states = len(experiment.task.states)
        trajectories = (experiment.runs + experiment.rerun_runs) * self.experience.run_bytes
        by_step = _COPIES_OF_A_STEP * self.experience.step_bytes + _BYTES_TO_TIME_A_STEP
        stretches = by_step * min(experiment.steps, STRETCH)
        if any(map(_looks_anywhere, experiment.labels.values())):
            stretches += experiment.steps * self.experience.step_bytes
        one_run = stretches + 60 * (states + size) ** 2
        given = sum(a.nbytes for a in (experiment.features, experiment.outcomes) if a is not None)
        ranks = (rank for e in experiment.labels.values() for rank in e.program.ranks.values())
        state = 1024 * size ** max(ranks)
        results = 8 * instances * self.instance_bytes
        held = min(trajectories, TRAJECTORY_CACHE_BYTES) + one_run + 2 * given + state + results
        return _BASE_MEGABYTES + int(held) // 10**6


def _looks_anywhere(label: Label) -> bool:
    """Such a rule holds the outcome of each step so far."""
    return bool(label.program.obstacle) or math.inf in map(reach, label.program.graphs.values())
