"""`offpolicy plan`: what a study will cost on this machine, and how much of it is done."""

import time
from collections import Counter
from dataclasses import replace

import numpy as np

from offpolicy.common.formatting import aligned
from offpolicy.experiment.schedule import Schedule
from offpolicy.launch import printing
from offpolicy.pipeline.costs import SECONDS_PER_OPERATION, START_SECONDS, Costs
from offpolicy.pipeline.plan import SIMULATING, Job
from offpolicy.pipeline.shards import Shard
from offpolicy.pipeline.stream_costs import stream_bytes
from offpolicy.pipeline.study import Study
from offpolicy.pipeline.suite import Suite
from offpolicy.simulation.mdp_scoring import MeasuredSweep
from offpolicy.simulation.mdp_source import Experience

_LOADING_SECONDS, _SNAKEMAKE_SECONDS = 1.0, 2.5
_FIGURE_BYTES = 8e6
_PROBE_SECONDS = 0.15
_PROBE_INSTANCES, _PROBE_RUNS = 600, 8


def slowdown(study: Study, shard: Shard) -> float:
    """Measured time over estimated time, for a moment's work on part of a shard."""
    experiment = study.experiment
    if experiment.stream:  # Its steps are not at hand until the study runs.
        return 1
    label = experiment.labels[shard.label]
    parameters = label.parameters_at(shard.rows[:_PROBE_INSTANCES])
    work = study.costs.packing(label, parameters)
    updates = _PROBE_SECONDS / (work.cost * SECONDS_PER_OPERATION)
    runs = min(experiment.runs, _PROBE_RUNS if updates > _PROBE_RUNS * 1000 else 1)
    steps = int(np.clip(updates / runs, 20, 200_000))
    schedule = Schedule(
        steps, every=min(experiment.steps // experiment.schedule.evaluations, steps)
    )
    brief = replace(experiment, runs=runs, schedule=schedule, outcomes=None, cuts=None)
    batches, costs = list(Experience(brief).batches(range(runs))), Costs(brief)
    sweep, timings = MeasuredSweep(brief, label.program, parameters), []
    for _ in range(3):  # The first compiles.
        start = time.process_time()
        for trajectories in batches:
            sweep.sums_by_run(trajectories)
        timings.append(time.process_time() - start)
    return min(timings) / costs.simulation_seconds(costs.packing(label, parameters))


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.0f} s"


def describe_plan(suite: Suite, cores: int) -> str:
    local, cluster = suite.plan(cores), suite.plan(None)
    missing = [piece for job in local.jobs_of("sweep") for piece in job.pieces]
    longest = max(missing, key=lambda piece: piece.seconds, default=None)
    studies = {study.place: study for study in suite.studies}
    factor = slowdown(studies[longest.folder], longest.shard) if longest and longest.shard else 1

    def seconds(job: Job) -> float:
        work = (job.seconds - job.overhead) * (factor if job.step in SIMULATING else 1)
        return work + job.overhead - START_SECONDS * local.is_short

    steps = [local.jobs_of(step) for step in local.due]
    cpu = wall = (_LOADING_SECONDS if local.is_short else _SNAKEMAKE_SECONDS) * bool(steps)
    for jobs in steps:
        cpu += (total := sum(map(seconds, jobs)))
        wall += max(total / cores, *(seconds(job) / job.cores for job in jobs))
    memory = max((job.megabytes for jobs in steps for job in jobs), default=0)
    counts = ", ".join(f"{len(jobs)} {jobs[0].step}" for jobs in steps)

    instances: Counter[str] = Counter()
    done: Counter[str] = Counter()
    shards = [shard for study in suite.studies for shard in study.survey.sweep]
    for study in suite.studies:
        finished = {name: np.ones(len(own), bool) for name, own in study.experiment.labels.items()}
        for shard in study.survey.sweep:
            finished[shard.label][shard.rows] &= not shard.missing
        instances.update({name: len(flags) for name, flags in finished.items()})
        done.update({name: int(flags.sum()) for name, flags in finished.items()})
    labels = [["label", "instances", "done"]]
    labels += [[name, f"{count:,}", f"{done[name]:,}"] for name, count in instances.items()]
    disk = sum(map(_table_bytes, suite.studies))
    disk += sum(stream_bytes(study.experiment) for study in suite.studies)
    disk += _FIGURE_BYTES * len(suite.studies) * ("draw" in suite.steps)
    totals = [
        ["Instances", f"{instances.total():,}, of which {done.total():,} are done"],
        ["Shards", f"{len(shards)}, of which {len(shards) - len(missing)} are done"],
        [
            "Jobs",
            f"{counts} (on SLURM: {len(cluster.jobs_of('sweep'))} sweep)" if steps else "none",
        ],
        ["CPU time", f"{_duration(cpu)}, or {_duration(wall)} on {cores} cores"],
        ["Memory", f"{memory:,} MB a job"],
        ["Disk", f"{disk / 1e6:,.1f} MB in {suite.folder.path}"],
    ]
    return "\n\n".join([printing.size(suite), aligned(labels), aligned(totals), *suite.notices()])


def _table_bytes(study: Study) -> float:
    instances = study.experiment.instances
    winners = sum(2 * len(label.lambda_starts) for label in study.experiment.labels.values())
    return 2.2 * (instances + min(winners, instances)) * study.costs.instance_bytes
