"""Carries out `offpolicy plan`: says what a study will cost here, and how much of it is done."""

import time
from collections import Counter

import numpy as np

from offpolicy.common.formatting import aligned, counted, duration
from offpolicy.experiment.experiment import MdpData
from offpolicy.experiment.schedule import Schedule
from offpolicy.launch.printing import size_of
from offpolicy.pipeline.costs import START_SECONDS, run_cost
from offpolicy.pipeline.plan import Job, Plan, Shard
from offpolicy.pipeline.study import Study
from offpolicy.pipeline.suite import Suite
from offpolicy.simulation.mdp_source import MdpSource

_LOADING_SECONDS = 1.0
_FIGURE_BYTES = 8e6
_MOST_LISTED_JOBS = 20
_PROBE_SECONDS = 0.15
_PROBE_INSTANCES, _PROBE_RUNS = 600, 8


def describe_plan(suite: Suite, cores: int) -> str:
    """Returns what the command prints."""
    plan = suite.plan(cores)
    jobs = plan.jobs_of(*plan.due)
    cpu, wall = _cpu_and_wall_seconds(plan, _slowdown(suite, plan))
    instances, done = _instances_by_label(suite)
    shards = [shard for study in suite.studies for shard in study.survey.sweep]
    disk = sum(study.costs.disk_bytes for study in suite.studies)
    if "draw" in suite.steps:
        disk += _FIGURE_BYTES * len(suite.studies)
    by_step = ", ".join(f"{len(plan.jobs_of(step))} {step}" for step in plan.due)

    labels = [["label", "instances", "done"]]
    labels += [[name, f"{count:,}", f"{done[name]:,}"] for name, count in instances.items()]
    totals = [
        ["Instances", f"{instances.total():,}, of which {done.total():,} are done"],
        ["Shards", f"{len(shards)}, of which {sum(not s.missing for s in shards)} are done"],
        ["Jobs", by_step or "none"],
        ["CPU time", f"{duration(cpu)}, or {duration(wall)} on {cores} cores"],
        ["Memory", f"{max((job.megabytes for job in jobs), default=0):,} MB a job"],
        ["Disk", f"{disk / 1e6:,.1f} MB in {suite.folder.path}"],
    ]
    parts = [size_of(suite), aligned(labels), aligned(totals)]
    if jobs:
        parts.append(f"On a cluster:\n{aligned(_cluster_jobs(suite.plan(None)))}")
    if notices := suite.notices():
        parts.append("\n".join(notices))
    return "\n\n".join(parts)


def _cluster_jobs(plan: Plan) -> list[list[str]]:
    """Returns a table of the jobs and what each asks for. A step's many jobs share one row."""

    def span(numbers: list[int]) -> str:
        low, high = min(numbers), max(numbers)
        return f"{low:,}" if low == high else f"{low:,} to {high:,}"

    rows = [["job", "shards", "work", "asks for"]]
    for step in plan.due:
        jobs = plan.jobs_of(step)
        is_local = plan.stays_on_login_node(step)
        is_listed = len(jobs) <= _MOST_LISTED_JOBS and not is_local
        for group in [[job] for job in jobs] if is_listed else [jobs]:
            name = group[0].name if len(group) == 1 else f"{group[0].name} to {group[-1].name}"
            shards = span([len(job.work_items) for job in group]) if group[0].writes_shards else ""
            work = duration(max(job.seconds for job in group))
            minutes = span([job.request()["runtime"] for job in group])
            megabytes = span([job.request()["mem_mb"] for job in group])
            cores = counted(max(job.cores for job in group), "core")
            request = f"{minutes} min, {megabytes} MB, {cores}"
            rows.append([name, shards, work, "runs on the login node" if is_local else request])
    return rows


def _instances_by_label(suite: Suite) -> tuple[Counter[str], Counter[str]]:
    """Counts each label's instances over all tasks, and those whose sweep is done."""
    instances: Counter[str] = Counter()
    done: Counter[str] = Counter()
    for study in suite.studies:
        is_done = {name: np.ones(len(x), bool) for name, x in study.experiment.labels.items()}
        for shard in study.survey.sweep:
            is_done[shard.label][shard.rows] &= not shard.missing
        instances.update({name: len(flags) for name, flags in is_done.items()})
        done.update({name: int(flags.sum()) for name, flags in is_done.items()})
    return instances, done


def _cpu_and_wall_seconds(plan: Plan, slowdown: float) -> tuple[float, float]:
    """Estimates the due jobs, if simulating takes `slowdown` times as long as the model says."""

    def seconds(job: Job) -> float:
        work = (job.seconds - job.overhead) * (slowdown if job.writes_shards else 1)
        return work + job.overhead - START_SECONDS

    if not plan.due:
        return 0, 0
    cpu = wall = _LOADING_SECONDS
    for step in plan.due:
        jobs = plan.jobs_of(step)
        total = sum(map(seconds, jobs))
        cpu += total
        wall += max(total / (plan.cores or 1), *(seconds(job) / job.cores for job in jobs))
    return cpu, wall


def _slowdown(suite: Suite, plan: Plan) -> float:
    """Returns the probe's measured time over its estimate, for the longest missing shard."""
    items = [item for job in plan.jobs_of("sweep") for item in job.work_items]
    longest = max(items, key=lambda item: item.seconds, default=None)
    if longest is None or longest.shard is None:
        return 1
    study = next(study for study in suite.studies if study.place == longest.folder)
    return _probe(study, longest.shard)


def _probe(study: Study, shard: Shard) -> float:
    """Simulates part of a shard for a moment, and returns the time over the model's estimate."""
    experiment = study.experiment
    if not isinstance(experiment.data, MdpData):  # A stream's steps are not at hand until it runs.
        return 1
    label, schedule = experiment.labels[shard.label], experiment.schedule
    parameters = label.parameters_at(shard.rows[:_PROBE_INSTANCES])
    one_run = run_cost(study.costs.source, label.program, parameters, experiment.runs)
    total_steps = _PROBE_SECONDS / one_run.seconds * schedule.steps
    runs = min(experiment.runs, _PROBE_RUNS if total_steps > _PROBE_RUNS * 1000 else 1)
    steps = int(np.clip(total_steps / runs, 20, 200_000))
    brief = Schedule(steps, every=min(schedule.steps // schedule.evaluations, steps))
    sampled = MdpData(experiment.data.model, experiment.data.features)

    timings = []
    for _ in range(3):  # The first compiles.
        source = MdpSource(sampled, brief, experiment.seed, experiment.measures)
        start = time.process_time()
        list(source.errors(label, parameters, range(runs), None))
        timings.append(time.process_time() - start)
    return min(timings) / (runs * run_cost(source, label.program, parameters, runs).seconds)
