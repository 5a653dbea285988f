"""`offpolicy plan`: what a study will cost on this machine, and how much of it is done."""

import time

import numpy as np

from offpolicy.common.formatting import aligned
from offpolicy.engine.sampler import sample_outcomes
from offpolicy.engine.sweep import Sweep
from offpolicy.engine.trajectory import record
from offpolicy.launch import printing
from offpolicy.pipeline.costs import SECONDS_PER_OPERATION
from offpolicy.pipeline.jobs import Job
from offpolicy.pipeline.shards import Shard
from offpolicy.pipeline.study import Study
from offpolicy.simulation.experience import Experience
from offpolicy.tasks.run import Run

_SNAKEMAKE_SECONDS = 2.0
_FIGURE_BYTES = 8e6
_PROBE_SECONDS = 0.15
_PROBE_INSTANCES = 600


def slowdown(study: Study, shard: Shard) -> float:
    """Measured time over estimated time, for a moment's work on part of a shard."""
    experiment = study.experiment
    label = experiment.labels[shard.label]
    parameters = label.parameters_at(shard.rows[:_PROBE_INSTANCES])
    per_update = study.costs.packing(label, parameters).cost * SECONDS_PER_OPERATION
    steps = int(np.clip(_PROBE_SECONDS / per_update, 20, 20_000))
    outcomes = sample_outcomes(experiment.task, steps, np.random.default_rng(0))
    features, edges = Experience(experiment).features(0), np.arange(21) * steps // 20
    trajectories = record(experiment.task, Run(features, outcomes), experiment.measures, edges)
    sweep, timings = Sweep(label.program, parameters), []
    for _ in range(3):  # The first compiles.
        start = time.process_time()
        sweep.error_sums(trajectories)
        timings.append(time.process_time() - start)
    updates = sum(len(trajectory.arrays["times"]) for trajectory in trajectories)
    return min(timings) / (per_update * updates) if updates else 1


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.0f} s"


def describe_plan(study: Study, cores: int) -> str:
    local, cluster = study.plan(cores), study.plan(None)
    missing = [shard for shard in local.sweep if shard.missing]
    factor = slowdown(study, max(missing, key=lambda shard: shard.seconds)) if missing else 1

    def seconds(job: Job) -> float:
        return job.overhead + factor * (job.seconds - job.overhead)

    steps = [list(map(seconds, jobs.values())) for jobs in local.jobs.values() if jobs]
    driver = _SNAKEMAKE_SECONDS * bool(steps)
    cpu = driver + sum(map(sum, steps))
    wall = driver + sum(max(*step, sum(step) / cores) for step in steps)
    memory = max(
        (job.megabytes for jobs in local.jobs.values() for job in jobs.values()), default=0
    )
    instances = study.experiment.instances
    winners = sum(2 * len(e.bootstrap_starts) for e in study.experiment.labels.values())
    disk = 2.2 * (instances + min(winners, instances)) * study.costs.instance_bytes
    disk += _FIGURE_BYTES * ("draw" in study.steps)
    done = instances - sum(len(shard.rows) for shard in missing)
    counts = ", ".join(f"{len(jobs)} {step}" for step, jobs in local.jobs.items() if jobs)

    labels = [["label", "instances", "done"]]
    for name, label in study.experiment.labels.items():
        left = sum(len(shard.rows) for shard in missing if shard.label == name)
        labels.append([name, f"{len(label):,}", f"{len(label) - left:,}"])
    totals = [
        ["Instances", f"{instances:,}, of which {done:,} are done"],
        ["Shards", f"{len(local.sweep)}, of which {len(local.sweep) - len(missing)} are done"],
        ["Jobs", f"{counts} (on SLURM: {len(cluster.jobs['sweep'])} sweep)" if steps else "none"],
        ["CPU time", f"{_duration(cpu)}, or {_duration(wall)} on {cores} cores"],
        ["Memory", f"{memory:,} MB a job"],
        ["Disk", f"{disk / 1e6:,.1f} MB in {study.folder.path}"],
    ]
    return "\n\n".join([printing.size(study), aligned(labels), aligned(totals)])
