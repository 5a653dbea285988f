"""Splits the work that is left into jobs of about equal cost."""

import heapq
import math
from itertools import groupby

from offpolicy.pipeline.costs import COMPILE_SECONDS, START_SECONDS
from offpolicy.pipeline.plan import Job, WorkItem

# On a cluster, more jobs finish sooner, but each has to be submitted and scheduled. If that takes
# c seconds, n jobs take work / n + c·n, which is least at n = √(work / c).
SECONDS_TO_SCHEDULE = 0.75
MAX_SCHEDULER_JOBS = 500
# Locally, a job must be worth a new process. Several rounds, each of one job for every core, even
# out the cores' loads.
_SHORTEST_LOCAL_SECONDS = 0.3
_LOCAL_ROUND_SECONDS = 60
_MAX_LOCAL_ROUNDS = 8


def split_into_jobs(
    step: str,
    items: list[WorkItem],
    cores: int | None,
    node_cores: int = 1,
    count: int | None = None,
) -> list[Job]:
    """Splits the items of one step of the workflow into jobs. They must come study by study.

    `cores` are this machine's. On a cluster that is None, and each job has `node_cores`.
    There are `count` jobs if that is given, but never more than items.
    """
    # A step with no work has one empty job, since Snakemake may ask for it.
    count = max(1, min(count or _job_count(items, cores, node_cores), len(items)))
    batches: list[list[WorkItem]] = [[] for _ in range(count)]  # The items of each job.
    labels: list[set[str]] = [set() for _ in batches]  # A job compiles each of its labels once.
    loads = [(0.0, number) for number in range(count)]
    # Longest first, each to the least loaded job. That also gives jobs a similar mix of labels,
    # so an estimate that is off for one label is off for all jobs alike.
    # Bundles of up to a quarter of a job still let the loads come out even.
    bundles = _bundles(items, most_seconds=_seconds(items) / count / 4)
    if len(bundles) < count:
        bundles = [[item] for item in items]
    for bundle in sorted(bundles, key=_seconds, reverse=True):
        load, number = heapq.heappop(loads)
        load += _seconds(bundle) + COMPILE_SECONDS * len(_labels(bundle) - labels[number])
        batches[number] += bundle
        labels[number] |= _labels(bundle)
        heapq.heappush(loads, (load, number))

    jobs = []
    for number, batch in enumerate(batches, 1):
        # Consecutive items of one study reuse its sampled runs. Each study has its own folder.
        by_study = tuple(sorted(batch, key=lambda item: item.folder))
        overhead = START_SECONDS + COMPILE_SECONDS * len(_labels(batch))
        job_cores = max(1, min(node_cores, len(batch)))
        jobs.append(
            Job(f"{step}-{number}", step, by_study, overhead, job_cores, writes_shards=True)
        )
    return jobs


def _job_count(items: list[WorkItem], cores: int | None, node_cores: int) -> int:
    """Returns how many jobs the items are worth."""
    seconds = _seconds(items)
    if cores is None:
        return min(round(math.sqrt(seconds / node_cores / SECONDS_TO_SCHEDULE)), MAX_SCHEDULER_JOBS)
    seconds += COMPILE_SECONDS * len(_labels(items))
    rounds = min(math.ceil(seconds / cores / _LOCAL_ROUND_SECONDS), _MAX_LOCAL_ROUNDS)
    return min(math.ceil(seconds / _SHORTEST_LOCAL_SECONDS), cores * rounds)


def _bundles(items: list[WorkItem], most_seconds: float) -> list[list[WorkItem]]:
    """Keeps a small study's items together, so that only one job has to sample that study."""
    bundles = []
    for _, group in groupby(items, lambda item: item.folder):
        of_a_study = list(group)
        if _seconds(of_a_study) <= most_seconds:
            bundles.append(of_a_study)
        else:
            bundles += [[item] for item in of_a_study]
    return bundles


def _seconds(items: list[WorkItem]) -> float:
    return sum(item.seconds for item in items)


def _labels(items: list[WorkItem]) -> set[str]:
    return {item.shard.label for item in items if item.shard}
