"""Holds the plan of a command, which is all that its jobs are told."""

import math
from dataclasses import dataclass
from pathlib import Path

from offpolicy.common.arrays import Ints
from offpolicy.common.digests import digest, source_digest
from offpolicy.experiment.experiment import Experiment

PLAN = "plan.pickle"  # In the workspace.
SWEEP_SHARDS, RERUN_SHARDS = "shards", "rerun/shards"  # In a study's folder.
# A step that takes no more than this is not worth a wait in a cluster's queue.
_LOGIN_NODE_SECONDS, _LOGIN_NODE_MEGABYTES = 30, 2000
# A node may be several times slower than the estimate.
_TIME_MARGIN, _EXTRA_MINUTES, _EXTRA_MEGABYTES = 6, 5, 500


@dataclass(frozen=True)
class Shard:
    """Names a file of results, for some instances of one label on some runs."""

    path: str  # In the study's folder.
    label: str
    rows: Ints  # Among the label's instances. Empty for a rerun, whose job selects them.
    runs: range
    seconds: float = 0  # The estimated time to compute it, or 0 if it need not be.
    found_in: Path | None = None  # A file that holds its results already, and maybe others.

    @property
    def missing(self) -> bool:
        return self.found_in is None


@dataclass(frozen=True)
class StudyPlan:
    """Holds one task's experiment and all of its shards, finished or not."""

    experiment: Experiment
    sweep: list[Shard]
    rerun: list[Shard]

    def key_of(self, label: str) -> str:
        """Returns a digest of a label's results. The names of its rerun shards cover them all."""
        return digest([shard.path for shard in self.rerun if shard.label == label])


@dataclass(frozen=True)
class WorkItem:
    """Describes what a job does at a time: one shard, or all of another step for one folder."""

    name: str
    folder: str  # In the output folder.
    seconds: float
    megabytes: int
    inputs: list[str]  # The files that it reads, in its folder.
    key: str = ""  # For its receipt, if it is no shard.
    shard: Shard | None = None


@dataclass(frozen=True)
class Job:
    """Lists the work that one process, or one job on a cluster, is given."""

    name: str  # Such as `sweep-2` or `draw`.
    step: str
    work_items: tuple[WorkItem, ...]
    overhead: float  # The seconds that go to starting and compiling.
    cores: int = 1
    writes_shards: bool = False

    @property
    def seconds(self) -> float:
        """Returns the estimated CPU time."""
        return self.overhead + sum(item.seconds for item in self.work_items)

    @property
    def megabytes(self) -> int:
        """Returns the estimated memory of each of its processes."""
        return max((item.megabytes for item in self.work_items), default=0)

    def request(self, attempt: int = 1) -> dict[str, int]:
        """Returns the minutes and the memory to ask a scheduler for, under Snakemake's names."""
        minutes = math.ceil(self.seconds / self.cores * _TIME_MARGIN / 60 + _EXTRA_MINUTES)
        megabytes = self.megabytes * self.cores + _EXTRA_MEGABYTES
        return {"runtime": minutes * attempt, "mem_mb": megabytes * attempt}


@dataclass(frozen=True)
class Plan:
    """Holds the studies and the jobs. Files that the user edits during a run cannot reach it."""

    name: str
    studies: dict[str, StudyPlan]  # By folder.
    # Every step has a job, since Snakemake may ask for one that is not due.
    jobs: dict[str, Job]
    due: tuple[str, ...]  # The steps that have work left.
    cores: int | None  # None on a cluster.
    patience: float = 0  # The seconds to wait for a file that another machine wrote.

    def jobs_of(self, *steps: str) -> list[Job]:
        return [job for job in self.jobs.values() if job.step in steps]

    def stays_on_login_node(self, step: str) -> bool:
        """Tells whether a step is too small to submit to a cluster. A sweep never is."""
        if step == "sweep" and step in self.due:
            return False
        jobs = self.jobs_of(step)
        is_quick = sum(job.seconds for job in jobs) <= _LOGIN_NODE_SECONDS
        return is_quick and all(job.megabytes <= _LOGIN_NODE_MEGABYTES for job in jobs)

    def shares_work(self, step: str) -> bool:
        """Tells whether a step's jobs all run at once, so that one may take another's items."""
        return 1 < len(self.jobs_of(step)) <= (self.cores or 0)


def step_key(step: str, *inputs: object) -> str:
    """Returns the key of a step that writes no shards: a digest of its inputs, and of its code."""
    return f"{digest(inputs)}-{source_digest(module_of(step))}"


def code_in(key: str) -> str:
    """Returns the part of a step's key that is the digest of its code."""
    return key.partition("-")[2]


def module_of(step: str) -> str:
    """Returns the name of the module whose `write` does a step."""
    return f"offpolicy.pipeline.steps.{step}"


def manifest(job: str) -> str:
    """Returns the name of the file that lists the shards which a job finished.

    It is the job's output for Snakemake, which deletes the outputs of a job that fails.
    """
    return f".offpolicy/manifests/{job}.json"
