"""Gives the runs of a finite task."""

import math
from collections.abc import Collection, Iterator
from dataclasses import fields, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from offpolicy.common.arrays import Columns, Floats
from offpolicy.common.digests import digest
from offpolicy.engine.data.outcome_table import row_kind
from offpolicy.engine.data.stretches import reach
from offpolicy.engine.data.trajectory import Trajectory, trajectories_of_run, trajectories_of_runs
from offpolicy.engine.dense.lanes import pack
from offpolicy.engine.playback import Playback, TablePlayback
from offpolicy.experiment.experiment import MdpData
from offpolicy.experiment.label import Label
from offpolicy.experiment.schedule import Schedule
from offpolicy.measures.catalogue import MEASURES
from offpolicy.measures.chosen import ChosenMeasures
from offpolicy.measures.custom import CustomErrors
from offpolicy.measures.measured import MeasuredTask
from offpolicy.simulation.mdp_sampling import STRETCH, MdpSampler
from offpolicy.simulation.source import (
    ASSUMED_LANES,
    RunErrors,
    Source,
    Steppers,
    TrialRun,
    Workload,
)
from offpolicy.tasks.mdp.model import Model, initial_weights
from offpolicy.tasks.mdp.runs import Run
from offpolicy.tasks.streams.stream import HEAD_STEPS
from offpolicy.tracer.program import Program, instance_count

# A batch of runs fills the CPU's cache, or more of the memory if that gives each lane a run.
_BATCH_BYTES = 2 << 20
_LARGEST_BATCH_BYTES = 32 << 20
_KEPT_BYTES = 200 << 20  # So much of the runs is kept for a job's later shards.
_NAMES = ("name", "states", "actions")  # The fields of a model that change no number.


class MdpSource(Source):
    """Samples runs from a model, or takes them from a log, and keeps as many as fit."""

    model: Model

    def __init__(
        self, data: MdpData, schedule: Schedule, seed: int, measures: ChosenMeasures
    ) -> None:
        super().__init__(schedule, seed, measures)
        self.data = data
        self.model = data.model
        self.size = self.touched_features = data.size
        self.sampler = MdpSampler(data, schedule, seed)
        self._kept: dict[range, list[list[Trajectory]]] = {}
        self._made_bytes = 0

    @cached_property
    def updates_per_step(self) -> float:  # type: ignore[override]
        mu = self.model.mu
        return round(sum(float(mu[target.active].sum()) for target in self.model.targets), 6)

    def shortened(self, steps: int) -> "MdpSource":
        """Returns a source of the same runs, which stop after so many steps."""
        schedule = Schedule(steps, cut_from=self.schedule.study_steps)
        return MdpSource(self.data, schedule, self.seed, self.measures)

    def for_timing(self, steps: int) -> "MdpSource":
        brief = replace(self.schedule, steps=steps, cut_from=self.schedule.study_steps)
        if episodes := self.schedule.episodes:
            share = math.ceil(episodes * steps / self.schedule.steps)
            brief = replace(brief, steps=self.schedule.steps * share // episodes, episodes=share)
        return MdpSource(self.data, brief, self.seed, self.measures)

    def hidden_costs(self, program: Program) -> list[str]:
        if self.sampler.is_long and _looks_anywhere(program) and not program.obstacle:
            return ["how slow `t.past` gets once a run outgrows the CPU's cache"]
        return super().hidden_costs(program)

    @cached_property
    def runs_together(self) -> int:  # type: ignore[override]
        return ASSUMED_LANES if self._example_trajectory.fits_lanes else 1

    def can_keep(self, runs: int) -> bool:
        return not self.sampler.is_long and runs * self._run_bytes < _KEPT_BYTES

    def keep(self, runs: range) -> None:
        list(self.batches(runs))

    def key(self, runs: int) -> str:
        data = self.data
        model = [getattr(self.model, f.name) for f in fields(self.model) if f.name not in _NAMES]
        features = data.features
        if features is not None and features.ndim == 3:
            features = features[:runs]
        logged = [None if x is None else x[:runs] for x in (data.outcomes, data.rewards)]
        if data.truncations is not None and data.truncations[:runs].any():
            logged.append(data.truncations[:runs])
        return digest(model, features, logged)

    def batches(self, runs: range) -> Iterator[list[Trajectory]]:
        """Yields the runs in order, some at a time, as a trajectory for each target."""
        size = ASSUMED_LANES * max(1, _BATCH_BYTES // self._run_bytes // ASSUMED_LANES)
        size = max(1, min(size, _LARGEST_BATCH_BYTES // self._run_bytes))
        bounds = {*runs[::size], runs.stop}
        if self.sampler.logged_runs in runs:  # A batch is all logged, or all sampled.
            bounds.add(self.sampler.logged_runs)
        for first, stop in pairwise(sorted(bounds)):
            yield from self._batch(range(first, stop))

    def _batch(self, runs: range) -> list[list[Trajectory]]:
        """Returns the runs in series that share a layout, each as a trajectory for each target."""
        if runs in self._kept:
            return self._kept[runs]
        sampled = self.sampler.runs(runs)
        batch = trajectories_of_runs(
            self.model, sampled, self.measures.compiled, self.schedule.edges
        )
        self._made_bytes += len(runs) * self._run_bytes
        if self._made_bytes < _KEPT_BYTES:
            self._kept[runs] = batch
        return batch

    def trajectories(self, run: int) -> list[Trajectory]:
        """Returns one run, as a trajectory for each target."""
        return next(self.batches(range(run, run + 1)))

    def errors(
        self, label: Label, parameters: Columns, runs: range, not_learning: Columns | None
    ) -> Iterator[RunErrors]:
        from offpolicy.simulation.mdp_scoring import MdpScorer, errors_by_batch

        def scorer(values: Columns) -> MdpScorer:
            custom = partial(self._custom_errors, label.program)
            return MdpScorer(self.measures, custom, label.program, values)

        start = None if not_learning is None else scorer(not_learning)
        return errors_by_batch(self.batches(runs), scorer(parameters), start)

    def trial(self, program: Program) -> TrialRun:
        steps = min(self.schedule.steps, HEAD_STEPS)
        run = self.shortened(steps).sampler.run(0).first(steps)
        edges = np.arange(len(run.outcomes) + 1)
        # A trial watches the weights.
        first = self.measures.compiled[0]
        measure = first if MEASURES[first].variable == "w" else "weight_norm"
        trajectories = trajectories_of_run(self.model, run, (measure,), edges)
        return TrialRun(trajectories, _steppers_through(trajectories))

    def _first_updates(self, program: Program) -> tuple[Playback, int]:
        trajectories = self.trial(program).trajectories
        busiest = max(trajectories, key=lambda each: each.updates_before(each.edges[-1:]).item())
        updates = self.schedule.steps * self.updates_per_step / len(trajectories)
        return TablePlayback(busiest), math.ceil(updates)

    def steppers(self, run: int) -> Steppers:
        return _steppers_through(self.trajectories(run))

    def whole_run(self, run: int) -> dict[str, Trajectory]:
        whole = self.sampler.run(run)
        edges = np.array([0, len(whole.outcomes)])
        trajectories = trajectories_of_run(self.model, whole, self.measures.compiled, edges)
        return {t.name: each for t, each in zip(self.model.targets, trajectories, strict=True)}

    def last_weights(self, label: Label, parameters: Columns, run: int) -> Floats:
        from offpolicy.engine.dense.learners import DenseLearners

        learners = DenseLearners(label.program, parameters)
        return np.array([learners.final_weights(each)[0] for each in self.trajectories(run)])

    def custom_errors(self, program: Program, run: int, target: int) -> CustomErrors:
        return self._custom_errors(program, target, self.sampler.features(run))

    def _custom_errors(self, program: Program, target: int, features: Floats) -> CustomErrors:
        ranks = self.measures.read_by_custom(program.ranks)
        task = partial(MeasuredTask, self.model, target, features)
        start = initial_weights(self.model, features)
        return CustomErrors(self.measures.custom, ranks, start, task)

    def workload(self, program: Program, parameters: Columns, runs: int) -> Workload:
        schedule, instances = self.schedule, instance_count(parameters)
        updates = self.updates_per_step * schedule.steps
        measuring = self._measuring_calls(program, self.model.item_count + self.size)
        calls = instances * measuring * schedule.evaluations * self.updates_per_step
        if program.obstacle:
            return Workload(0, self._run_bytes, calls, instances * updates, together=1)

        example = replace(self._example_trajectory, runs=range(runs))
        packings = [
            pack(graph, free, len(rows), example, ASSUMED_LANES)
            for graph, rows, free in program.parts(parameters)
        ]
        tiles = [tile for packing in packings for tile in packing.tiles]
        data_bytes = self._run_bytes
        if self.sampler.is_long:  # Each tile samples it again. A look far back misses the cache.
            bytes_per_step = self._step_bytes + 12 * _looks_anywhere(program)
            data_bytes += len(tiles) * schedule.steps * bytes_per_step
        if not example.target.in_step or self.measures.custom:  # Runs then go one at a time.
            calls += (6 + len(tiles) / 2) * len(self.model.targets) + 20 * bool(schedule.episodes)
        operations = updates * sum(packing.cost for packing in packings)
        return Workload(operations, data_bytes, calls, 0, together=max(map(len, tiles)))

    @cached_property
    def _example_trajectory(self) -> Trajectory:
        """Returns a trajectory with the layout of the real ones, for a run of one made-up step."""
        run = Run(self.sampler.features(0), np.array([0]))
        edges = np.array([0, 1])
        trajectory = trajectories_of_run(self.model, run, self.measures.compiled, edges)[0]
        target = replace(
            trajectory.target,
            in_step=trajectory.target.in_step and not self.schedule.episodes,
            is_long=self.sampler.is_long,
            evaluated=self.schedule.evaluations / self.schedule.steps,
        )
        return replace(trajectory, target=target)

    def memory_bytes(self, labels: Collection[Label], runs: int) -> int:
        steps, programs = self.schedule.steps, [label.program for label in labels]
        kept = min(runs * self._run_bytes, _KEPT_BYTES)
        # With a run in each lane, a stretch has 32 copies of each step, and 40 bytes to time it.
        one_run = (32 * self._step_bytes + 40) * min(steps, STRETCH)
        if any(map(_looks_anywhere, programs)):
            one_run += steps * self._step_bytes
        solving = 60 * (self.model.item_count + self.size) ** 2
        given = sum(x.nbytes for x in (self.data.features, self.data.outcomes) if x is not None)
        state = 1024 * self.size ** max(max(program.ranks.values()) for program in programs)
        return kept + one_run + solving + 2 * given + state

    @cached_property
    def _step_bytes(self) -> int:
        """Returns the size of one step in memory: its outcome, and maybe its reward."""
        rows = 2 * len(self.model.state) + 1
        return np.dtype(row_kind(rows)).itemsize + 8 * self.sampler.has_noisy_rewards(0)

    @cached_property
    def _run_bytes(self) -> int:
        """Returns what a batch holds for each of its runs."""
        total = 1000
        if not self.sampler.has_fixed_features:
            forms = len(self.model.targets) * len(self.measures.compiled)
            total += 8 * (forms + 2) * self.size * max(self.model.item_count, self.size)
        if not self.sampler.is_long:
            total += self.schedule.steps * self._step_bytes
        return total


def _steppers_through(trajectories: list[Trajectory]) -> Steppers:
    from offpolicy.engine.stepping import DenseStepper

    return lambda program, values: [DenseStepper(program, values, each) for each in trajectories]


def _looks_anywhere(program: Program) -> bool:
    """Tells whether a rule may look back to any step, so that all of a run's must be held."""
    return bool(program.obstacle) or math.inf in map(reach, program.graphs.values())
