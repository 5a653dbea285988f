"""Carries out `offpolicy plan`: says what a study will cost here, and how much of it is done."""

import time
from collections import Counter

import numpy as np

from offpolicy.cli.timed_plan import TimedPlan
from offpolicy.common.formatting import aligned, counted, duration
from offpolicy.launch.printing import size_of
from offpolicy.pipeline.costs import START_SECONDS
from offpolicy.pipeline.plan import Plan
from offpolicy.pipeline.suite import Suite

_FIGURE_BYTES = 8e6
_MOST_LISTED_JOBS = 20


def describe_plan(suite: Suite, cores: int) -> str:
    """Returns what the command prints."""
    plan = suite.plan(cores)
    jobs = plan.jobs_of(*plan.due)
    loading = time.process_time()  # A run reads and checks all that this process has, too.
    timed = TimedPlan(suite, plan)
    cpu, wall = _cpu_and_wall_seconds(plan, timed, loading)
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
    if caveats := timed.caveats():
        parts.append("\n".join(caveats))
    if jobs:
        parts.append(f"On a cluster:\n{aligned(_cluster_jobs(suite.plan(None), timed))}")
    if notices := suite.notices():
        parts.append("\n".join(notices))
    return "\n\n".join(parts)


def _cluster_jobs(plan: Plan, timed: TimedPlan) -> list[list[str]]:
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
            work = duration(START_SECONDS + max(map(timed.seconds, group)))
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


def _cpu_and_wall_seconds(plan: Plan, timed: TimedPlan, loading: float) -> tuple[float, float]:
    """Estimates a command that takes `loading` seconds to start, and then does the due jobs."""
    if not plan.due:
        return 0, 0
    cpu = wall = loading
    for step in plan.due:
        jobs = plan.jobs_of(step)
        seconds = [timed.seconds(job) for job in jobs]
        longest = max(each / job.cores for each, job in zip(seconds, jobs, strict=True))
        cpu += sum(seconds)
        wall += max(sum(seconds) / (plan.cores or 1), longest)
    return cpu, wall
