"""The steps of a study, and the plan that its jobs are given."""

from dataclasses import dataclass

from offpolicy.experiment.model import Experiment
from offpolicy.pipeline.jobs import Job
from offpolicy.pipeline.shards import Shard

STEPS = ("sweep", "rerun", "reduce", "solve", "analyse", "draw", "report")
# The number of jobs of each step that comes after the shards.
PARTS = {"reduce": 1, "solve": 1, "analyse": 1, "draw": 1, "report": 1}
PLAN = "plan.pickle"


def stage(step: str, number: int) -> str:
    """The name of a job's receipt."""
    return step if PARTS.get(step, 1) == 1 else f"{step}-{number}"


@dataclass(frozen=True)
class Plan:
    """All that jobs are told. Files that the user edits during a run cannot reach them."""

    experiment: Experiment
    sweep: list[Shard]
    rerun: list[Shard]
    jobs: dict[str, dict[int, Job]]
    keys: dict[str, str]
    cores: int | None  # None on a scheduler.
