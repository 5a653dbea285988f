"""What the Snakefile needs to know of a study: the jobs that are left, and what each will cost.

Every SLURM job parses the Snakefile twice, so this module imports nothing heavy.
"""

import json
import math
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

WORKSPACE_VARIABLE = "OFFPOLICY_WORKSPACE"
_FILE = "schedule.json"
# A step that takes no longer than this is not worth a wait in the queue.
_LOCAL_SECONDS = 30
_LOCAL_MEGABYTES = 2000
# A node may be several times slower than the estimate, and runs Snakemake twice around a job.
_TIME_MARGIN, _EXTRA_MINUTES, _SNAKEMAKE_MEGABYTES = 6, 5, 500


@dataclass(frozen=True)
class Schedule:
    workdir: str
    markers: str  # Relative to workdir. Its name is new each run, so no old state can mislead.
    costs: dict[str, dict[str, list[float]]]  # step → job → seconds, megabytes

    def marker(self, step: str) -> str:
        """A job's Snakemake output. Results are not, since a failed job's outputs are deleted."""
        return f"{self.markers}/{step}-{{job}}.done"

    def after(self, *steps: str) -> list[str]:
        return [self.marker(step).format(job=job) for step in steps for job in self.costs[step]]

    def is_small(self, step: str) -> bool:
        jobs = self.costs[step].values()
        quick = sum(seconds for seconds, _ in jobs) <= _LOCAL_SECONDS
        return quick and all(megabytes <= _LOCAL_MEGABYTES for _, megabytes in jobs)

    def megabytes(self, step: str) -> Callable[[Any, int], int]:
        def request(wildcards: Any, attempt: int) -> int:
            return int(self.costs[step][wildcards.job][1] + _SNAKEMAKE_MEGABYTES) * attempt

        return request

    def minutes(self, step: str) -> Callable[[Any, int], int]:
        def request(wildcards: Any, attempt: int) -> int:
            minutes = self.costs[step][wildcards.job][0] * _TIME_MARGIN / 60
            return math.ceil(minutes + _EXTRA_MINUTES) * attempt

        return request

    def save(self, workspace: Path) -> None:
        (workspace / _FILE).write_text(json.dumps(asdict(self)))
        os.environ[WORKSPACE_VARIABLE] = str(workspace)


def schedule_for(workflow: Any) -> Schedule:
    """On a node, reads what the run that submitted the job saved. Otherwise starts the run."""
    if not workflow.is_main_process:
        return Schedule(**json.loads((Path(os.environ[WORKSPACE_VARIABLE]) / _FILE).read_text()))
    from offpolicy.launch.session import Launch

    return Launch.of(workflow).schedule(workflow)


def announce(event: str) -> None:
    """Tells the run of Snakemake's `start`, `success` or `error`."""
    from offpolicy.launch.session import Launch

    getattr(Launch.current, f"on_{event}")()
