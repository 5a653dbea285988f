"""What the Snakefile asks of a study: its files, and each job's command and resources."""

import math
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from offpolicy.common.digests import digest
from offpolicy.common.errors import InputError
from offpolicy.common.messages import refusal, show_warnings_plainly
from offpolicy.launch.session import Session
from offpolicy.launch.snakemake.configuration import suite_of
from offpolicy.launch.snakemake.hooks import hooks_of
from offpolicy.launch.snakemake.script import Script
from offpolicy.pipeline.plan import ROLLOUT, SIMULATING, manifest

# Snakemake reads these in a file's name as a wildcard or a variable, or trims them.
_SPECIAL = re.compile(r"[{}<>\n]|^\s|^~")
# A node may be several times slower than the estimate.
_TIME_MARGIN, _EXTRA_MINUTES, _EXTRA_MEGABYTES = 6, 5, 500


def study_of(workflow: Any, config: dict[str, Any]) -> "StudyRules":
    show_warnings_plainly()
    prefix = Path(workflow.modifier.modify_path("x", "output")).parent  # A module may have one.
    try:
        session = hooks_of(workflow).session_for(suite_of(workflow, config, prefix))
    except InputError as error:
        sys.exit(refusal(error))
    return StudyRules(session, workflow, prefix)


class StudyRules:
    """Jobs are dealt once the executor is known, so all that depends on them is a function."""

    def __init__(self, session: Session, workflow: Any, prefix: Path) -> None:
        self.session, self.suite = session, session.suite
        self.has_tasks = self.suite.experiments.has_tasks
        self.has_rollouts = ROLLOUT in self.suite.all_steps
        self.folder = _name_for_snakemake(self.suite.folder.path, prefix)
        self.workspace = (
            prefix / self.folder / self.suite.workspace.relative_to(self.suite.folder.path)
        )
        self.uses_conda = any(
            m.name == "CONDA" for m in workflow.deployment_settings.deployment_method
        )

    def environment(self, wildcards: Any) -> str | None:
        """Jobs run in Snakemake's own, which conda can activate only if it made it."""
        return sys.prefix if self.uses_conda and Path(sys.prefix, "conda-meta").is_dir() else None

    def path(self, name: str) -> str:
        return str(self.folder / name)

    def files(self, step: str, *names: str) -> list[str]:
        """These files, or else all, of a step after the shards."""
        return list(map(self.path, self.suite.outputs(step, names)))

    def final_files(self) -> list[str]:
        steps = (step for step in self.suite.steps if step not in SIMULATING)
        return [file for step in steps for file in self.files(step)]

    def manifest(self, job: str) -> str:
        return self.path(manifest(job))

    def manifests(self, step: str) -> Callable[[Any], list[str]]:
        return lambda wildcards: [self.manifest(j.name) for j in self.session.plan.jobs_of(step)]

    def script(self, step: str) -> Script:
        return Script(self.session, step, self.workspace)

    def threads(self, step: str) -> Callable[[Any], int]:
        return lambda wildcards: self.script(step).job(wildcards).cores

    def megabytes(self, step: str) -> Callable[[Any, int], int]:
        def request(wildcards: Any, attempt: int) -> int:
            job = self.script(step).job(wildcards)
            return (job.megabytes * job.cores + _EXTRA_MEGABYTES) * attempt

        return request

    def minutes(self, step: str) -> Callable[[Any, int], int]:
        def request(wildcards: Any, attempt: int) -> int:
            job = self.script(step).job(wildcards)
            return math.ceil(job.seconds / job.cores * _TIME_MARGIN / 60 + _EXTRA_MINUTES) * attempt

        return request


def _name_for_snakemake(folder: Path, prefix: Path) -> Path:
    """The folder's path from here, or a link to it if Snakemake cannot take that path."""
    base = Path.cwd() / prefix
    name = folder.relative_to(base) if folder.is_relative_to(base) else folder
    if not _SPECIAL.search(str(name)):
        return name
    link = Path(".snakemake", "offpolicy", digest(str(folder)))
    (base / link).parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileExistsError):
        (base / link).symlink_to(folder)
    return link
