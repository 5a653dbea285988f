"""A job's command. Our rules are known by it, since a module may rename them."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from offpolicy.launch import bundled
from offpolicy.launch.session import Session
from offpolicy.pipeline.plan import SIMULATING, Job


@dataclass(frozen=True)
class Script:
    session: Session
    step: str
    workspace: Path  # As seen from where Snakemake works.

    def job(self, wildcards: Any) -> Job:
        name = f"{self.step}-{wildcards.part}" if self.step in SIMULATING else self.step
        return self.session.plan.jobs[name]

    def __call__(self, wildcards: Any) -> list[str]:
        file = bundled.SCRIPTS / f"{self.step}.py"
        return [sys.executable, str(file), str(self.workspace), self.job(wildcards).name]


def script_of(rule: Any) -> Script | None:
    """None for a rule that is not ours."""
    script = rule.params.get("script")
    return script if isinstance(script, Script) else None


def script_of_job(job: Any) -> Script | None:
    return None if job.is_group() else script_of(job.rule)
