"""Checks the settings of a cluster's executor, and puts ours in its place."""

import dataclasses
import os
import shlex
from typing import Any

from offpolicy.common.errors import InputError
from offpolicy.common.messages import WARNING, tell
from offpolicy.launch.snakemake.cluster_jobs import ClusterJobs


def adapted(plugin: Any, settings: Any, workflow: Any) -> tuple[Any, int]:
    """Returns the plugin to use in this one's place, and how many cores each job is given."""
    shared = {usage.name for usage in workflow.storage_settings.shared_fs_usage}
    if "INPUT_OUTPUT" not in shared:
        raise InputError(
            f"--executor {plugin.name}: jobs share their files through the output folder. Use an "
            "executor whose nodes can see it, and leave out --shared-fs-usage."
        )
    if workflow.remote_execution_settings.immediate_submit:
        raise InputError("--immediate-submit: the command must outlast its jobs. Leave it out.")
    if plugin.name == "slurm":
        from offpolicy.launch.snakemake import slurm

        node_cores = slurm.prepare(settings, workflow)
        return dataclasses.replace(plugin, executor=slurm.Executor), node_cores
    if plugin.name == "cluster-generic":
        _prepare_generic(settings)
    executor = type(plugin.executor.__name__, (ClusterJobs, plugin.executor), {})
    return dataclasses.replace(plugin, executor=executor), 1


def _prepare_generic(settings: Any) -> None:
    """Mends the commands of the executor for any scheduler, which hands them to a shell."""
    # Or Ctrl-C could end it between the scheduler's taking a job and our hearing its id.
    settings.submit_cmd = f"trap '' INT; {settings.submit_cmd}"
    if settings.status_cmd is None:
        tell(
            f"{WARNING}a job that the scheduler ends is never noticed without "
            "--cluster-generic-status-cmd."
        )
    elif os.path.isfile(settings.status_cmd):  # noqa: PTH113  A command may be too long for Path.
        settings.status_cmd = shlex.quote(settings.status_cmd)
