"""Deals the missing shards into jobs of about equal cost."""

import heapq
import math
import os
from dataclasses import dataclass

from offpolicy.pipeline.costs import COMPILE_SECONDS, START_SECONDS, Costs
from offpolicy.pipeline.shards import Shard

# On a scheduler a job costs seconds to start and a place in the queue, so each gets minutes.
SCHEDULER_JOB_SECONDS = 120
MAX_SCHEDULER_JOBS = 500
# Locally, a job must be worth a new process, and a few rounds even out the cores' loads.
_SHORTEST_LOCAL_SECONDS = 0.3
_LOCAL_ROUND_SECONDS = 60
_MAX_LOCAL_ROUNDS = 8


@dataclass(frozen=True)
class Job:
    shards: tuple[Shard, ...]
    seconds: float
    megabytes: int

    @property
    def overhead(self) -> float:
        """The seconds that go to anything but its shards."""
        return self.seconds - sum(shard.seconds for shard in self.shards)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def deal(shards: list[Shard], costs: Costs, cores: int | None) -> list[Job]:
    """`cores` is None on a scheduler."""
    missing = [shard for shard in shards if shard.missing]
    total = sum(shard.seconds for shard in missing)
    if cores is None:
        count = min(max(1, int(total / SCHEDULER_JOB_SECONDS)), MAX_SCHEDULER_JOBS)
    else:
        work = total + COMPILE_SECONDS * len({shard.label for shard in missing})
        rounds = min(math.ceil(work / cores / _LOCAL_ROUND_SECONDS), _MAX_LOCAL_ROUNDS)
        count = min(math.ceil(work / _SHORTEST_LOCAL_SECONDS), cores * rounds)
    batches: list[list[Shard]] = [[] for _ in range(min(count, len(missing)))]
    loads = [(0.0, number) for number in range(len(batches))]
    # Longest first, each to the least loaded job. That also gives jobs a like mix of algorithms,
    # so an estimate that is off for one algorithm is off for all jobs alike.
    for shard in sorted(missing, key=lambda shard: -shard.seconds):
        load, number = heapq.heappop(loads)
        compiles = all(other.label != shard.label for other in batches[number])
        batches[number].append(shard)
        heapq.heappush(loads, (load + shard.seconds + COMPILE_SECONDS * compiles, number))
    return [
        Job(
            tuple(batches[number]),
            START_SECONDS + costs.sampling_seconds + load,
            costs.megabytes(max(len(shard.rows) for shard in batches[number])),
        )
        for load, number in sorted(loads, key=lambda pair: pair[1])
    ]
