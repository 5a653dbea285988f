"""The steps of a study, and the plan that its jobs are given."""

from dataclasses import dataclass

from offpolicy.experiment.experiment import Experiment
from offpolicy.pipeline.shards import Shard

# Each step, and those whose files it reads. The Snakefile shows the same graph.
NEEDS = {
    "rollout": (),
    "sweep": ("rollout",),
    "rerun": ("sweep",),
    "reduce": ("sweep", "rerun"),
    "solve": ("reduce",),
    "analyse": ("reduce",),
    "compare": ("reduce",),
    "draw": ("reduce", "solve", "analyse"),
    "report": ("reduce", "solve", "analyse", "draw"),
    "overview": ("analyse", "compare"),
}
STEPS = tuple(NEEDS)
# Only a study on a Gymnasium environment with no table has this step.
ROLLOUT = "rollout"
# These write shards, in any number of jobs. Each later step is one job.
SIMULATING = ("sweep", "rerun")
# These are of an experiment with `tasks` as a whole, and write in its top folder.
ACROSS = ("compare", "overview")
PLAN = "plan.pickle"
_SHORT_SECONDS = 20  # Of estimated wall time.


def module_of(step: str) -> str:
    return f"offpolicy.pipeline.steps.{step}"


@dataclass(frozen=True)
class StudyPlan:
    experiment: Experiment
    sweep: list[Shard]
    rerun: list[Shard]


@dataclass(frozen=True)
class Piece:
    """What a job does at a time: one shard of a study, or all of a later step for a folder."""

    name: str
    folder: str  # In the output folder.
    seconds: float
    megabytes: int
    inputs: list[str]  # The files that it reads, from its folder.
    key: str = ""  # For its receipt, if it is no shard.
    shard: Shard | None = None


@dataclass(frozen=True)
class Job:
    name: str  # Such as `sweep-2` or `draw`.
    step: str
    pieces: tuple[Piece, ...]
    overhead: float  # The seconds that go to anything but its pieces.
    cores: int = 1

    @property
    def seconds(self) -> float:
        """Of CPU time."""
        return self.overhead + sum(piece.seconds for piece in self.pieces)

    @property
    def megabytes(self) -> int:
        """Of each of its processes."""
        return max((piece.megabytes for piece in self.pieces), default=0)


@dataclass(frozen=True)
class Plan:
    """All that jobs are told. Files that the user edits during a run cannot reach them."""

    name: str
    studies: dict[str, StudyPlan]  # By folder.
    # Every step has a job, since Snakemake may ask for one that is not due.
    jobs: dict[str, Job]
    due: tuple[str, ...]  # The steps that have work left.
    cores: int | None  # None on a scheduler.
    patience: float = 0  # Seconds to wait for a file that another machine wrote.

    def jobs_of(self, *steps: str) -> list[Job]:
        return [job for job in self.jobs.values() if job.step in steps]

    @property
    def is_short(self) -> bool:
        """Then its jobs are forks of the command, which never loads Snakemake."""
        seconds = sum(job.seconds for job in self.jobs_of(*self.due))
        return seconds < _SHORT_SECONDS * (self.cores or 0)

    def shares_work(self, step: str) -> bool:
        """Cores differ in speed, so jobs that all run at once take each other's pieces."""
        return 1 < len(self.jobs_of(step)) <= (self.cores or 0)


def manifest(job: str) -> str:
    """The list of the shards that a job finished.

    It is the job's output for Snakemake, which deletes the outputs of a job that fails.
    """
    return f".offpolicy/manifests/{job}.json"
