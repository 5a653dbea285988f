"""Tells the Snakefile a study's steps, with their files, commands and resources."""

import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from snakemake.io import report

from offpolicy.common.digests import digest
from offpolicy.common.errors import InputError
from offpolicy.common.messages import refusal, show_warnings_plainly
from offpolicy.launch.ctrl_c import exiting_at_ctrl_c
from offpolicy.launch.session import Session
from offpolicy.launch.snakemake.configuration import suite_of
from offpolicy.launch.snakemake.hooks import hooks_of
from offpolicy.launch.snakemake.script import Script, script_of
from offpolicy.pipeline.plan import manifest
from offpolicy.pipeline.step_table import STEPS

# Snakemake reads these in a file's name as a wildcard or a variable, or trims them.
_SPECIAL = re.compile(r"[{}<>\n]|^\s|^~")


def study_of(workflow: Any, config: dict[str, Any]) -> "StudyRules":
    """Reads the workflow's experiment, or exits with a message if it is refused."""
    show_warnings_plainly()
    prefix = Path(workflow.modifier.modify_path("x", "output")).parent  # A module may have one.
    try:
        with exiting_at_ctrl_c():
            session = hooks_of(workflow).session_for(suite_of(workflow, config, prefix))
    except InputError as error:
        sys.exit(refusal(error))
    return StudyRules(session, workflow, prefix)


class StudyRules:
    """Gives the parts of each step's Snakemake rule.

    Jobs are planned once the executor is known, so all that depends on them is a function. Users
    have edited copies of the Snakefile, so no attribute or method that one has used may go.
    """

    def __init__(self, session: Session, workflow: Any, prefix: Path) -> None:
        self.session, self.suite = session, session.suite
        self.has_tasks = self.suite.experiments.has_tasks
        self.has_rollouts = "rollout" in self.suite.all_steps
        self.steps = self.suite.all_steps
        self.prefix = prefix
        self.folder = _name_for_snakemake(self.suite.folder.path, prefix)
        self.workspace = (
            prefix / self.folder / self.suite.workspace.relative_to(self.suite.folder.path)
        )
        self.uses_conda = any(
            m.name == "CONDA" for m in workflow.deployment_settings.deployment_method
        )

    def environment(self, wildcards: Any) -> str | None:
        """Returns Snakemake's own environment for jobs to run in, if conda can activate it."""
        return sys.prefix if self.uses_conda and Path(sys.prefix, "conda-meta").is_dir() else None

    def path(self, name: str) -> str:
        return str(self.folder / name)

    def files(self, step: str, *names: str) -> list[str]:
        """Returns the paths of the files that a step writes, or of those among them in `names`."""
        files = []
        for place, written in self.suite.outputs(step).items():
            folder = self.folder / place
            if _SPECIAL.search(place):
                folder = _name_for_snakemake(self.suite.folder.path / place, self.prefix)
            files += [str(folder / name) for name in names or written]
        return files

    def final_files(self) -> list[str]:
        steps = (step for step in self.suite.steps if not _has_many_jobs(step))
        return [file for step in steps for file in self._to_wait_for(step)]

    def inputs(self, step: str) -> list[Any]:
        """Returns files that make a step wait for the steps that it needs."""
        return [file for earlier in STEPS[step].needs for file in self._to_wait_for(earlier)]

    def _to_wait_for(self, step: str) -> list[Any]:
        """Returns a file of each of a step's jobs.

        Snakemake compares each input with each output, so all of them would take minutes for many
        tasks. A job itself waits for every file that it reads.
        """
        return [self.manifests(step)] if _has_many_jobs(step) else self.files(step)[:1]

    def outputs(self, step: str) -> Any:
        """Returns a step's files, or its manifests if it writes shards."""
        if _has_many_jobs(step):
            return self.manifest(_job_pattern(step))
        category = STEPS[step].report_category
        return report(self.files(step), category=category) if category else self.files(step)

    def log(self, step: str) -> str:
        return self.path(f"logs/{_job_pattern(step)}.log")

    def describe_rules(self, workflow: Any) -> None:
        """Gives each of our rules its step's purpose, for `snakemake --list`."""
        for rule in workflow.rules:
            if script := script_of(rule):
                rule.docstring = STEPS[script.step].purpose

    def manifest(self, job: str) -> str:
        return self.path(manifest(job))

    def manifests(self, step: str) -> Callable[[Any], list[str]]:
        return lambda wildcards: [self.manifest(j.name) for j in self.session.plan.jobs_of(step)]

    def script(self, step: str) -> Script:
        return Script(self.session, step, self.workspace)

    def threads(self, step: str) -> Callable[[Any], int]:
        return lambda wildcards: self.script(step).job(wildcards).cores

    def megabytes(self, step: str) -> Callable[[Any, int], int]:
        """Returns a function that gives the memory to ask for, which grows with each attempt."""
        return self._request(step, "mem_mb")

    def minutes(self, step: str) -> Callable[[Any, int], int]:
        """Returns a function that gives the time to ask for, which grows with each attempt."""
        return self._request(step, "runtime")

    def _request(self, step: str, resource: str) -> Callable[[Any, int], int]:
        script = self.script(step)
        return lambda wildcards, attempt: script.job(wildcards).request(attempt)[resource]


def _has_many_jobs(step: str) -> bool:
    return STEPS[step].works_on == "shard"


def _job_pattern(step: str) -> str:
    """Returns the name of a step's jobs, with a wildcard if there may be several."""
    return f"{step}-{{part}}" if _has_many_jobs(step) else step


def _name_for_snakemake(folder: Path, prefix: Path) -> Path:
    """Returns the folder's path from here, or a link to it if Snakemake cannot take that path."""
    base = Path.cwd() / prefix
    name = folder.relative_to(base) if folder.is_relative_to(base) else folder
    if not _SPECIAL.search(str(name)):
        return name
    link = Path(".snakemake", "offpolicy", digest(str(folder)))
    (base / link).parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileExistsError):
        (base / link).symlink_to(folder)
    return link
