"""Works round snakemake-executor-plugin-slurm 2.8.0, on sites that have limits.

The plugin waits for ever on a job that can never start, on one that was preempted and on one that
SLURM has forgotten. One failed poll makes it forget its jobs, and each refusal by a cap on
submitted jobs costs a retry. So its watch over jobs is replaced, and its refusals are sorted.
"""

import re
import time
from collections import Counter
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any, NoReturn

import snakemake_executor_plugin_slurm as plugin
from snakemake_interface_common.exceptions import WorkflowError

from offpolicy.common.errors import InputError
from offpolicy.common.messages import tell
from offpolicy.launch.snakemake import site
from offpolicy.launch.snakemake.script import script_of, script_of_job

_FIRST_POLL_SECONDS, _LONGEST_POLL_SECONDS = 5, 60
# With nothing of ours in the queue to wait for.
_PATIENCE_SECONDS = 30 * 60
_SECONDS_BEFORE_A_REASON = 2 * 60
_FAILED = ("BOOT_FAIL", "CANCELLED", "DEADLINE", "FAILED", "OUT_OF_MEMORY", "SPECIAL_EXIT")
# No fault of the job's. FORGOTTEN is our word for one that squeue no longer lists.
_INTERRUPTED = ("PREEMPTED", "NODE_FAIL", "FORGOTTEN", "TIMEOUT")
_MOST_FRUITLESS_INTERRUPTIONS = 10
_SETTINGS = "Set slurm_account and slurm_partition in the profile, or use --set-resources."


def prepare(settings: Any, workflow: Any) -> int:
    """Checks the plugin's settings, and returns how many cores each job will be given."""
    if settings.array_jobs:
        raise InputError(
            "--slurm-array-jobs: the plugin's arrays can hang, or mark a job done that never ran. "
            "Leave it out: jobs are sized for the queue already."
        )
    settings.pass_command_as_script = True  # Or the submitting shell expands a job's command.
    settings.status_command = None  # Only its warnings are left.
    settings.init_seconds_before_status_checks = min(
        settings.init_seconds_before_status_checks, _FIRST_POLL_SECONDS
    )
    if site.ask("sinfo", "--noheader") is None:
        raise InputError(
            "--executor slurm: SLURM does not answer `sinfo` here. Run on a login node, or leave "
            "the profile out to run on this machine."
        )
    sweeps = [rule for rule in workflow.rules if getattr(script_of(rule), "step", "") == "sweep"]
    resource = sweeps[0].resources.get("slurm_partition") if sweeps else None
    name = None if resource is None or resource.raw is None else str(resource.raw).strip("'\"")
    return site.partition(name).job_cores


class Executor(plugin.Executor):  # type: ignore[misc]
    """Submits jobs as the plugin does, but holds back refused ones and watches them itself."""

    slurm_logdir: Path

    def __init__(self, workflow: Any, logger: Any) -> None:
        self.held_back: list[Any] = []  # Jobs that SLURM would not take just now.
        self.is_releasing = False
        self.partitions: dict[str | None, site.Partition] = {}
        self.most_minutes: int | None = None  # Learned from refusals, where no partition says it.
        self.interruptions: Counter[Any] = Counter()
        self.finished_items: Counter[Any] = Counter()
        self.said: set[str] = set()
        self.fault: str | None = None
        self.last_refusal = ""
        self.away_since: float | None = None
        self.last_news = time.monotonic()
        self.pause = workflow.executor_settings.init_seconds_before_status_checks
        super().__init__(workflow, logger)
        if re.search(r"[%\\]", str(self.slurm_logdir)):  # SLURM reads these as a pattern.
            self.slurm_logdir = Path.home() / ".cache" / "offpolicy" / "slurm_logs"

    def _say_once(self, message: str) -> None:
        if message not in self.said:
            self.said.add(message)
            tell(message)

    # Submitting

    def run_job(self, job: Any) -> None:
        """Submits a job, or queues it behind those that are held back."""
        if self.held_back and not self.is_releasing:
            self.held_back.append(job)
            return
        try:
            if script_of_job(job):
                self._fit_to_the_partition(job)
            super().run_job(job)
        except Exception as error:  # Nothing waits for this thread, so it would be lost.
            self.fault = f"The job cannot be submitted. {error} {_SETTINGS}"

    def _fit_to_the_partition(self, job: Any) -> None:
        """Lowers a job's time and memory to what its partition allows."""
        name = job.resources.get("slurm_partition")
        if name not in self.partitions or self.partitions[name] == site.Partition():
            self.partitions[name] = site.partition(name and str(name))
        partition = self.partitions[name]
        limits = {
            "runtime": (partition.minutes, self.most_minutes),
            "mem_mb": (partition.megabytes,),
        }
        for resource, mosts in limits.items():
            asked = job.resources.get(resource)
            if isinstance(asked, int):
                _set(job, resource, min(asked, *(most or asked for most in mosts)))

    def _report_job_error_threadsafe(self, job_info: Any, msg: str) -> None:
        """Holds back a job that sbatch refused, or notes the fault if waiting cannot help."""
        refusal = " ".join(msg.partition("sbatch call:")[0].split())
        if site.TOO_LONG.search(refusal) and self._ask_for_less_time(job_info.job):
            self.held_back.append(job_info.job)
        elif site.is_only_too_many(refusal):
            self._say_once("SLURM takes no more jobs for now. The rest follow as others finish.")
            self.held_back.append(job_info.job)
        elif site.AWAY.search(refusal):
            self.held_back.append(job_info.job)
        else:
            self.fault = f"SLURM refuses the job. {refusal} {_SETTINGS}"
        self.last_refusal = refusal

    def _ask_for_less_time(self, job: Any) -> bool:
        """Halves the time that jobs ask for, and returns whether that was possible."""
        asked = job.resources.get("runtime")
        if not script_of_job(job) or not isinstance(asked, int) or asked < 2:
            return False
        self.most_minutes = min(asked // 2, self.most_minutes or asked)
        self._say_once(f"SLURM allows a job less than {asked} minutes. Asking for less.")
        return True

    def _release(self) -> None:
        """Submits the jobs that were held back, until one is refused again."""
        self.is_releasing = True
        while self.held_back and not self.fault:
            waiting = len(self.held_back)
            self.run_job(self.held_back.pop(0))
            if len(self.held_back) >= waiting:
                break
            self.last_news = time.monotonic()
        self.is_releasing = False

    # Watching

    async def check_active_jobs(self, active_jobs: list[Any]) -> AsyncIterator[Any]:
        """Reports the jobs that have ended, submits held ones, and yields those still active."""
        remaining = self._check(active_jobs) if active_jobs else []
        self._release()
        quiet_seconds = time.monotonic() - self.last_news
        if self.held_back and not remaining and quiet_seconds > _PATIENCE_SECONDS:
            self.fault = f"SLURM has taken no job for half an hour. {self.last_refusal} {_SETTINGS}"
        if self.fault:
            self._give_up(self.fault, remaining)
        # Soon after any news, and ever more gently without.
        self.next_seconds_between_status_checks = min(
            max(self.pause, quiet_seconds / 5), _LONGEST_POLL_SECONDS
        )
        for job_info in remaining:
            yield job_info

    def _check(self, active_jobs: list[Any]) -> list[Any]:
        """Reports the jobs that have ended, and returns the others."""
        states = site.states(self.run_uuid, sorted(self._submitted_job_clusters))
        if states is None:
            self._say_once("SLURM's controller does not answer. Waiting for it.")
            self.away_since = self.away_since or time.monotonic()
            if time.monotonic() - self.away_since > _PATIENCE_SECONDS:
                self.fault = "SLURM's controller has not answered for half an hour."
            return active_jobs
        self.away_since = None
        remaining = [
            job_info
            for job_info in active_jobs
            if self._goes_on(job_info, *states.get(job_info.external_jobid, ("FORGOTTEN", "")))
        ]
        if len(remaining) < len(active_jobs):
            self.last_news = time.monotonic()
        return remaining

    def _goes_on(self, job_info: Any, state: str, reason: str) -> bool:
        """Acts on a job's state, and returns whether the job is still active."""
        log = job_info.aux["slurm_logfile"]
        if state == "COMPLETED":
            if not self.workflow.executor_settings.keep_successful_logs:
                log.unlink(missing_ok=True)
            self.report_job_success(job_info)
        elif state in _INTERRUPTED and self._deserves_another_go(job_info.job, state):
            tell(f"SLURM job {job_info.external_jobid} is {state}. Another goes on from there.")
            site.ask("scancel", job_info.external_jobid)  # In case that SLURM requeues it too.
            self.held_back.append(job_info.job)
        elif state in (*_FAILED, *_INTERRUPTED):
            message = f"SLURM job {job_info.external_jobid} is {state}. "
            self.report_job_error(job_info, msg=message, aux_logs=[str(log)])
        else:
            return state != "PENDING" or self._can_start(job_info, reason)
        return False

    def _deserves_another_go(self, job: Any, state: str) -> bool:
        """Tells whether an interrupted job is submitted again without using up a retry."""
        script = script_of_job(job)
        if script is None:
            return False
        finished = script.session.finished_items(script.job(job.wildcards))
        if finished > self.finished_items[job]:
            self.finished_items[job] = finished
            return True
        self.interruptions[job] += 1
        # A job that ran out of time must have got somewhere.
        return state != "TIMEOUT" and self.interruptions[job] <= _MOST_FRUITLESS_INTERRUPTIONS

    def _can_start(self, job_info: Any, reason: str) -> bool:
        """Acts on the reason why a job is pending, and returns whether to keep waiting for it."""
        is_too_long = site.TOO_LONG.search(reason)
        if is_too_long and self._ask_for_less_time(job_info.job):
            site.ask("scancel", job_info.external_jobid)
            self.held_back.append(job_info.job)
            return False
        if is_too_long or site.NEVER_STARTS.search(reason):
            self.fault = (
                f"SLURM job {job_info.external_jobid} can never start: {reason}. {_SETTINGS}"
            )
        elif time.monotonic() - self.last_news > _SECONDS_BEFORE_A_REASON:
            self._say_once(f"Jobs are waiting in SLURM's queue, for the reason: {reason}.")
        return True

    def _give_up(self, fault: str, active_jobs: list[Any]) -> NoReturn:
        """Cancels all our jobs, and stops the workflow with this message."""
        if numbers := [job_info.external_jobid for job_info in (*active_jobs, *self.active_jobs)]:
            site.ask("scancel", *numbers)
        raise WorkflowError(fault)


def _set(job: Any, resource: str, value: int) -> None:
    """Changes one of a Snakemake job's resources."""
    job.resources[job.resources._names[resource][0]] = value
    setattr(job.resources, resource, value)
