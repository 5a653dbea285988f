"""Corrects the estimates of a plan's jobs, by timing a moment of their real work."""

import time
from collections import defaultdict
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from offpolicy.common.arrays import Ints
from offpolicy.common.errors import InputError
from offpolicy.common.formatting import listed
from offpolicy.experiment.label import Label
from offpolicy.pipeline.costs import (
    COMPILE_SECONDS,
    SECONDS_PER_SHARD,
    START_SECONDS,
    likely_winners,
    run_cost,
)
from offpolicy.pipeline.plan import Job, Plan, Shard
from offpolicy.pipeline.suite import Suite
from offpolicy.simulation.probe import probe
from offpolicy.simulation.rule_check import MOST_UPDATES
from offpolicy.simulation.source import NO_KERNEL, Source
from offpolicy.tasks.gymnasium.rolled_out import RolledOut

_PROBING_SECONDS = 1.2  # No more probes start after this. Roll-outs get as long again.
_NEGLIGIBLE = 0.02  # So small a share of the work is not probed, once its label has been.
# A probe's instances have at most so many numbers of state, unless that would leave lanes empty.
_MOST_STATE, _LEAST_INSTANCES = 4_000_000, 8
_SECONDS_TO_COMPARE = 6e-5  # One update of a kernel with NumPy's.


class _Work(NamedTuple):
    """Names the shards that one step has left of one label in one task."""

    step: str
    folder: str
    label: str


@dataclass(frozen=True)
class _Timing:
    """Holds what a probe has found. A slowdown is a time over its estimate in `costs.py`."""

    slowdown: float = 1
    making_a_run: float = 0  # The seconds that a job spends once for all its shards.
    setting_up_a_run: float = 0  # The seconds that each shard spends.
    compiling: float = COMPILE_SECONDS  # The seconds for one kernel.


class TimedPlan:
    """Probes the largest parts of a plan, and takes the others to be like the nearest of those."""

    def __init__(self, suite: Suite, plan: Plan) -> None:
        self.studies = {study.place: study for study in suite.studies}
        self.shards: dict[_Work, list[Shard]] = defaultdict(list)
        for job in plan.jobs_of(*plan.due):
            for item in job.work_items:
                if item.shard and item.shard.seconds:
                    self.shards[_Work(job.step, item.folder, item.shard.label)].append(item.shard)
        self.timings: dict[_Work, _Timing] = {}
        self.failures: dict[str, InputError] = {}  # By the name of the label or environment.
        self._probe_the_largest()
        self.rollout_slowdowns: dict[str, float] = {}  # By folder.
        if "rollout" in plan.due:
            self._probe_rollouts(plan.jobs["rollout"])

    def _probe_the_largest(self) -> None:
        """Probes each label's largest work, and then the rest by size, while there is time."""
        sizes = {work: sum(s.seconds for s in shards) for work, shards in self.shards.items()}
        negligible = _NEGLIGIBLE * sum(sizes.values())
        largest: dict[str, _Work] = {}
        others = []
        for work in sorted(sizes, key=sizes.__getitem__, reverse=True):
            if work.label not in largest:
                largest[work.label] = work
            elif sizes[work] > negligible:
                others.append(work)
        deadline = time.process_time() + _PROBING_SECONDS
        for work in [*largest.values(), *others]:
            try:
                self.timings[work] = self._probe(work)
            except InputError as error:  # The run may yet succeed, on other steps or uncompiled.
                self.failures[work.label] = error
            if time.process_time() > deadline:
                return

    def _probe(self, work: _Work) -> _Timing:
        """Times the middle one of the work's shards."""
        study, shards = self.studies[work.folder], self.shards[work]
        source, label = study.costs.source, study.experiment.labels[work.label]
        shard = shards[(len(shards) - 1) // 2]
        rows, runs = _rows_to_probe(source, label, _rows_of(label, shard)), len(shard.runs)
        experiment = study.experiment
        all_runs = experiment.runs if work.step == "sweep" else runs
        estimate = run_cost(source, label.program, label.parameters_at(rows), all_runs).seconds
        keeps_runs = source.can_keep(max(experiment.runs, experiment.rerun_runs))
        found = probe(source, label, rows, runs, estimate, keeps_runs)
        slowdown = found.simulating / (runs * estimate)
        return _Timing(slowdown, found.making_runs / runs, source.set_up_seconds(), found.compiling)

    def _probe_rollouts(self, job: Job) -> None:
        from offpolicy.tasks.gymnasium.rollout_timing import rollout_seconds

        deadline = time.process_time() + _PROBING_SECONDS
        for item in sorted(job.work_items, key=lambda item: item.seconds, reverse=True):
            stream = self.studies[item.folder].experiment.data
            assert isinstance(stream, RolledOut)
            try:
                self.rollout_slowdowns[item.folder] = rollout_seconds(stream) / item.seconds
            except InputError as error:
                self.failures[stream.name] = error
            if time.process_time() > deadline:
                return

    def _timing_of(self, work: _Work) -> _Timing:
        """Returns the work's own timing, or else the median of those that are most like it."""
        timings = self.timings
        of_label = {other: each for other, each in timings.items() if other.label == work.label}
        of_task = [each for other, each in timings.items() if other.folder == work.folder]
        of_both = [each for other, each in of_label.items() if other.folder == work.folder]
        own = [timings[work]] if work in timings else []
        of_all = [*timings.values()] or [_Timing()]
        # Tasks of one size mostly share a kernel, so only the first probe on each has compiled.
        compiling: dict[int, float] = {}
        for other, each in of_label.items():
            compiling.setdefault(self.studies[other.folder].costs.source.size, each.compiling)
        return _Timing(
            median(each.slowdown for each in own or of_both or of_label.values() or of_all),
            median(each.making_a_run for each in of_task or [_Timing()]),
            median(each.setting_up_a_run for each in of_task or of_all),
            min(compiling.values(), default=COMPILE_SECONDS),
        )

    def seconds(self, job: Job) -> float:
        """Returns the CPU time of a job, without that of starting its process."""
        if job.step == "rollout":
            slowdowns = self.rollout_slowdowns
            usual = median(slowdowns.values() or [1])
            return sum(item.seconds * slowdowns.get(item.folder, usual) for item in job.work_items)
        if not job.writes_shards:
            return job.seconds - START_SECONDS
        simulating = SECONDS_PER_SHARD * len(job.work_items)
        done_once: dict[object, float] = {}  # The time of each kernel, and of each part's runs.
        for item in job.work_items:
            shard = item.shard
            assert shard is not None
            study = self.studies[item.folder]
            label = study.experiment.labels[shard.label]
            timing = self._timing_of(_Work(job.step, item.folder, shard.label))
            simulating += shard.seconds * timing.slowdown
            simulating += len(shard.runs) * timing.setting_up_a_run
            if job.step == "rerun" and shard.runs.start == study.experiment.rerun_range.start:
                simulating += _checking_seconds(study.costs.source, label, shard, timing.slowdown)
            done_once[item.folder, shard.runs] = len(shard.runs) * timing.making_a_run
            for values, _ in label.program.groups(label.parameters_at(_rows_of(label, shard))):
                done_once[label.name, values, study.costs.source.size] = timing.compiling
        return simulating + sum(done_once.values())

    def caveats(self) -> list[str]:
        """Returns a sentence on each thing that the probes could not know."""
        hidden: dict[str, dict[str, None]] = defaultdict(dict)  # The labels, by each clause.
        for work in self.shards:
            study = self.studies[work.folder]
            program = study.experiment.labels[work.label].program
            for clause in study.costs.source.hidden_costs(program):
                hidden[clause][work.label] = None
        tried = {work.label for work in self.timings} | set(self.failures)
        skipped = dict.fromkeys(work.label for work in self.shards if work.label not in tried)

        said = []
        if self.timings:
            said.append("The time comes from a short trial. Instances that diverge take less.")
        if skipped:
            said.append(f"To be quick, it left out {listed(skipped)}.")
        for clause, labels in hidden.items():
            said.append(f"For {listed(labels)}, it cannot tell {clause}.")
        for name, error in self.failures.items():
            said.append(f"The time of {name} is a guess, since its trial failed: {error}")
        return said


def _checking_seconds(source: Source, label: Label, shard: Shard, slowdown: float) -> float:
    """Estimates the check of a user's kernel, which makes one more run and some steps on NumPy."""
    if not label.program.user_rule or label.program.obstacle:
        return 0
    compared = min(source.schedule.steps * source.updates_per_step, MOST_UPDATES)
    return shard.seconds * slowdown / len(shard.runs) + compared * _SECONDS_TO_COMPARE


def _rows_of(label: Label, shard: Shard) -> Ints:
    """Returns a shard's rows of the label, or a guess at them if they are yet to be selected."""
    return shard.rows if len(shard.rows) else likely_winners(label)


def _rows_to_probe(source: Source, label: Label, rows: Ints) -> Ints:
    """Returns one of the rows that run uncompiled, or else some that share the middle graph."""
    uncompiled = rows[source.kernels(label.program, label.parameters_at(rows)) == NO_KERNEL]
    if len(uncompiled):
        return uncompiled[[len(uncompiled) // 2]]
    groups = [group for _, group in label.program.groups(label.parameters_at(rows))]
    numbers = sum(source.touched_features**rank for rank in label.program.ranks.values())
    return rows[groups[len(groups) // 2]][: max(_MOST_STATE // numbers, _LEAST_INSTANCES)]
