"""Makes a job's command. Our rules are known by it, since a module may rename them."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from offpolicy.launch import bundled
from offpolicy.launch.session import Session
from offpolicy.pipeline.plan import Job
from offpolicy.pipeline.step_table import STEPS


@dataclass(frozen=True)
class Script:
    """Gives Snakemake, as a rule's parameter, the words of each job's command."""

    session: Session
    step: str
    workspace: Path  # As seen from where Snakemake works.

    def job(self, wildcards: Any) -> Job:
        """Returns the plan's job that one of Snakemake's stands for."""
        has_many_jobs = STEPS[self.step].works_on == "shard"
        name = f"{self.step}-{wildcards.part}" if has_many_jobs else self.step
        return self.session.plan.jobs[name]

    def __call__(self, wildcards: Any) -> list[str]:
        name = self.job(wildcards).name
        return [sys.executable, str(bundled.JOB_SCRIPT), str(self.workspace), name]


def script_of(rule: Any) -> Script | None:
    """Returns a Snakemake rule's script, or None if the rule is not ours."""
    script = rule.params.get("script")
    return script if isinstance(script, Script) else None


def script_of_job(job: Any) -> Script | None:
    return None if job.is_group() else script_of(job.rule)
