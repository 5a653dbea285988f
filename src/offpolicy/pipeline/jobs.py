"""Deals the missing shards into jobs of about equal cost."""

import heapq
import math
from itertools import groupby

from offpolicy.pipeline.costs import COMPILE_SECONDS, START_SECONDS
from offpolicy.pipeline.plan import Job, Piece

# On a scheduler a job costs seconds to start and a place in the queue, so each gets minutes.
SCHEDULER_JOB_SECONDS = 120
MAX_SCHEDULER_JOBS = 500
# Locally, a job must be worth a new process, and a few rounds even out the cores' loads.
_SHORTEST_LOCAL_SECONDS = 0.3
_LOCAL_ROUND_SECONDS = 60
_MAX_LOCAL_ROUNDS = 8


def deal(step: str, pieces: list[Piece], cores: int | None, node_cores: int = 1) -> list[Job]:
    """At least one job. `cores` is None on a scheduler, where each job gets `node_cores`."""
    total = _seconds(pieces)
    if cores is None:
        count = min(int(total / SCHEDULER_JOB_SECONDS / node_cores), MAX_SCHEDULER_JOBS)
    else:
        work = total + _compiling(pieces)
        rounds = min(math.ceil(work / cores / _LOCAL_ROUND_SECONDS), _MAX_LOCAL_ROUNDS)
        count = min(math.ceil(work / _SHORTEST_LOCAL_SECONDS), cores * rounds)
    count = max(1, min(count, len(pieces)))
    batches: list[list[Piece]] = [[] for _ in range(count)]
    labels: list[set[str]] = [set() for _ in batches]
    loads = [(0.0, number) for number in range(count)]
    # Longest first, each to the least loaded job. That also gives jobs a like mix of algorithms,
    # so an estimate that is off for one algorithm is off for all jobs alike.
    for bundle in sorted(_bundles(pieces, total / count / 4), key=lambda b: -_seconds(b)):
        load, number = heapq.heappop(loads)
        compiles = len(set(map(_label, bundle)) - labels[number])
        batches[number] += bundle
        labels[number].update(map(_label, bundle))
        heapq.heappush(loads, (load + _seconds(bundle) + COMPILE_SECONDS * compiles, number))
    batches = [batch for batch in batches if batch] or [[]]
    return [
        Job(
            f"{step}-{number}",
            step,
            # A study's runs are sampled once for all of its pieces that come in a row.
            tuple(sorted(batch, key=lambda piece: piece.folder)),
            START_SECONDS + _compiling(batch),
            max(1, min(node_cores, len(batch))),
        )
        for number, batch in enumerate(batches, 1)
    ]


def _bundles(pieces: list[Piece], most_seconds: float) -> list[list[Piece]]:
    """A small study stays together, so that one job alone samples its runs."""
    bundles = []
    for _, of_a_study in groupby(pieces, lambda piece: piece.folder):
        together = list(of_a_study)
        bundles += [together] if _seconds(together) <= most_seconds else [[p] for p in together]
    return bundles


def _seconds(pieces: list[Piece]) -> float:
    return sum(piece.seconds for piece in pieces)


def _label(piece: Piece) -> str:
    return piece.shard.label if piece.shard else ""


def _compiling(pieces: list[Piece]) -> float:
    return COMPILE_SECONDS * len(set(map(_label, pieces)))
