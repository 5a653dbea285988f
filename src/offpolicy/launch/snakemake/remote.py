"""Fits any of Snakemake's cluster executors to our jobs.

A node runs our script itself, and no Snakemake around it. So it reads neither the Snakefile nor
the experiment, needs no exported variable, and starts seconds sooner.
"""

import dataclasses
import os
import shlex
from pathlib import Path
from typing import Any

from offpolicy.common.errors import InputError
from offpolicy.common.messages import WARNING, tell
from offpolicy.launch.snakemake.script import script_of_job


def adapted(plugin: Any, settings: Any, workflow: Any) -> tuple[Any, int]:
    """Returns the plugin to use in this one's place, and how many cores each job is given."""
    if not workflow.storage_settings.assume_common_workdir:
        raise InputError(
            f"--executor {plugin.name}: jobs share their files through the output folder. Use an "
            "executor whose nodes can see it, and leave out --shared-fs-usage."
        )
    if workflow.remote_execution_settings.immediate_submit:
        raise InputError("--immediate-submit: jobs need the run to outlast them. Leave it out.")
    executor, node_cores = plugin.executor, 1
    if plugin.name == "slurm":
        from offpolicy.launch.snakemake import slurm

        executor, node_cores = slurm.Executor, slurm.prepare(settings, workflow)
    elif getattr(settings, "status_cmd", "") is None:
        tell(
            f"{WARNING}a job that the scheduler ends is never noticed without "
            "--cluster-generic-status-cmd."
        )
    direct = type(executor.__name__, (_RunsOurScripts, executor), {})
    return dataclasses.replace(plugin, executor=direct), node_cores


class _RunsOurScripts:
    """Makes an executor submit our job script itself, with no Snakemake around it."""

    def format_job_exec(self: Any, job: Any) -> str:
        """Returns the shell command that a node runs for a job."""
        if not script_of_job(job):
            return super().format_job_exec(job)  # type: ignore[misc]
        command = f"cd {shlex.quote(str(Path.cwd()))} && {job.shellcmd}"
        suffix = self.get_job_exec_suffix(job)
        return f"{command} && {suffix}" if suffix else command

    @property
    def tmpdir(self) -> str:
        """Returns a relative path, since executors do not quote the working folder's name."""
        return os.path.relpath(super().tmpdir)  # type: ignore[misc]
