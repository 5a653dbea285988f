"""Watches our jobs on SLURM, in place of snakemake-executor-plugin-slurm's own watch.

That waits for ever on a job that can never start, on one that was preempted and on one that SLURM
has forgotten. It cannot see hidden partitions, and one failed poll makes it forget its jobs.
"""

import time
from collections import Counter
from collections.abc import AsyncIterator
from typing import Any

from snakemake_interface_common.exceptions import WorkflowError

from offpolicy.common.errors import InputError
from offpolicy.common.messages import tell
from offpolicy.launch.snakemake import site, slurm_words
from offpolicy.launch.snakemake.script import script_of, script_of_job
from offpolicy.launch.snakemake.slurm_submitting import Submitter, clusters_asked_for
from offpolicy.launch.snakemake.slurm_words import FAILED, FORGOTTEN, INTERRUPTED, UNDER_WAY

_FIRST_POLL_SECONDS, _LONGEST_POLL_SECONDS = 5, 60
# With nothing of ours in the queue to wait for.
_PATIENCE_SECONDS = 30 * 60
_SECONDS_BEFORE_A_REASON = 2 * 60
_MOST_FRUITLESS_INTERRUPTIONS = 10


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
    resources = {}
    for rule in workflow.rules:
        if getattr(script_of(rule), "step", "") == "sweep":
            given = ((name, each.raw) for name, each in rule.resources.items() if each.raw)
            resources = {name: str(raw).strip("'\"") for name, raw in given}
    return site.partition(resources.get("slurm_partition"), clusters_asked_for(resources)).job_cores


class Executor(Submitter):
    """Looks at the queue now and then, and acts on the state of each job."""

    def __init__(self, workflow: Any, logger: Any) -> None:
        self.interruptions: Counter[Any] = Counter()
        self.finished_items: Counter[Any] = Counter()
        self.unlisted_since: dict[Any, float] = {}  # By job.
        self.away_since: dict[str, float] = {}  # By cluster.
        self.last_news = time.monotonic()
        self.pause = workflow.executor_settings.init_seconds_before_status_checks
        super().__init__(workflow, logger)

    async def check_active_jobs(self, active_jobs: list[Any]) -> AsyncIterator[Any]:
        """Reports the jobs that have ended, submits held ones, and yields those still active."""
        remaining = self._check(active_jobs)
        quiet_seconds = time.monotonic() - self.last_news
        if self.held_back and not remaining and quiet_seconds > _PATIENCE_SECONDS:
            self.fault = f"SLURM has taken no job for half an hour. {self.last_refusal}"
        if self.fault:
            self.cancel_jobs(remaining)
            # If it were raised here, it would be printed twice and with a traceback.
            self.wait = False
            self.workflow.scheduler.executor_error_callback(WorkflowError(self.fault))
            return
        # Soon after any news, and ever more gently without.
        self.next_seconds_between_status_checks = min(
            max(self.pause, quiet_seconds / 5), _LONGEST_POLL_SECONDS
        )
        for job_info in remaining:
            yield job_info

    def _check(self, active_jobs: list[Any]) -> list[Any]:
        """Reports the jobs that have ended, submits held ones, and returns the others."""
        if not self.clusters:  # Nothing has been submitted yet.
            return active_jobs
        # No job is submitted meanwhile, or it would look like one that we never heard of.
        with self.submitting:
            was_away = bool(self.away_since)
            clusters = {job_info.external_jobid.cluster for job_info in active_jobs}
            if self.unanswered:
                clusters |= self.clusters
            queues = {cluster: self._queue(cluster) for cluster in sorted(clusters)}
            remaining = [
                job_info
                for job_info in active_jobs
                if self._goes_on(job_info, queues[job_info.external_jobid.cluster])
            ]
            for cluster, queue in queues.items():
                self.settle_unanswered(cluster, queue or {})
            # A controller that is just back may have yet to read a job that got no answer.
            was_taken = not (was_away or self.away_since) and self.release()
        if was_taken or len(remaining) < len(active_jobs):
            self.last_news = time.monotonic()
        return remaining

    def _queue(self, cluster: str) -> dict[str, site.QueueEntry] | None:
        """Returns our jobs on a cluster, or None if its controller does not answer."""
        queue = site.queue(self.run_uuid, cluster)
        if queue is not None:
            if self.away_since.pop(cluster, None):
                self.last_news = time.monotonic()
            return queue
        self.say_once("SLURM's controller does not answer. Waiting for it.")
        since = self.away_since.setdefault(cluster, time.monotonic())
        if time.monotonic() - since > _PATIENCE_SECONDS:
            self.fault = "SLURM's controller has not answered for half an hour."
        return None

    def _goes_on(self, job_info: Any, queue: dict[str, site.QueueEntry] | None) -> bool:
        """Acts on a job's state, and returns whether the job is still active."""
        job, number = job_info.job, job_info.external_jobid
        if queue is None:
            state, reason = "", ""
        else:
            state, reason, _ = queue.get(number, site.QueueEntry(FORGOTTEN))
        # A job's own word outranks all but the queue's saying that it is still on its node.
        status = None if state in ("RUNNING", "COMPLETING") else self.exit_status(job)
        if state == "COMPLETED" or status == 0:
            if not self.workflow.executor_settings.keep_successful_logs:
                job_info.aux["slurm_logfile"].unlink(missing_ok=True)
            self.report_job_success(job_info)
            return False
        if queue is None or (state == FORGOTTEN and status is None and self._may_yet_show(job)):
            return True
        self.unlisted_since.pop(job, None)
        if state == FORGOTTEN and status:
            state = "FAILED"
        is_held = state == "PENDING" and slurm_words.HELD_AFTER_A_FAULT.search(reason)
        if is_held or state in INTERRUPTED or state in FAILED:
            self._end(job_info, state, f"held ({reason})" if is_held else state)
            return False
        if state not in UNDER_WAY:
            self.say_once(f"SLURM calls a job {state}, which offpolicy does not know. Waiting.")
        return state != "PENDING" or self._can_start(job_info, reason)

    def _may_yet_show(self, job: Any) -> bool:
        """Tells whether an unlisted job's last files could still be on their way to us."""
        since = self.unlisted_since.setdefault(job, time.monotonic())
        return time.monotonic() - since < self.workflow.execution_settings.latency_wait

    def _end(self, job_info: Any, state: str, in_words: str) -> None:
        """Replaces a job that was interrupted, or reports one that failed."""
        number, log = job_info.external_jobid, job_info.aux["slurm_logfile"]
        site.cancel(self.run_uuid, number.cluster, number)  # SLURM may hold it, or requeue it.
        news = f"SLURM job {number} is {in_words}."
        if state not in FAILED and self._deserves_another_go(job_info.job, state):
            tell(f"{news} Another goes on from there.")
            self.held_back.append(job_info.job)
        else:
            has_log = log.exists() and log.stat().st_size
            message = f"{news} SLURM's log is {log} " if has_log else f"{news} "
            self.report_job_error(job_info, msg=message, aux_logs=[str(log)])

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
        job, number = job_info.job, job_info.external_jobid
        is_too_long = slurm_words.TOO_LONG.search(reason)
        if is_too_long and self.ask_for_less_time(job):
            site.cancel(self.run_uuid, number.cluster, number)
            self.held_back.append(job)
            return False
        lacks_nodes = reason == slurm_words.TOO_FEW_NODES
        if is_too_long or self._never_starts(job_info, reason):
            cure = slurm_words.cure_for(reason)
            self.fault = f"SLURM job {number} can never start: {reason}. {cure}"
        elif lacks_nodes or time.monotonic() - self.last_news > _SECONDS_BEFORE_A_REASON:
            self.say_once(f"Jobs are waiting in SLURM's queue, for the reason: {reason}.")
        return True

    def _never_starts(self, job_info: Any, reason: str) -> bool:
        """Tells whether a job that is pending for this reason would wait for ever."""
        if reason not in (slurm_words.TOO_FEW_NODES, slurm_words.DOES_NOT_FIT):
            return bool(slurm_words.NEVER_STARTS.search(reason))
        if not self.partition_of(job_info.job).takes_one_node:
            return True
        if reason == slurm_words.TOO_FEW_NODES:
            return False
        since = job_info.aux.setdefault("unfit_since", time.monotonic())
        return time.monotonic() - since > _SECONDS_BEFORE_A_REASON
