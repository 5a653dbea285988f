"""Adds to any of Snakemake's cluster executors what our jobs need.

A node runs our script itself, and no Snakemake around it. So it reads neither the Snakefile nor
the experiment, needs no exported variable, and starts seconds sooner.
"""

import asyncio
import os
import shlex
import threading
import time
from concurrent import futures
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from offpolicy.common.messages import tell
from offpolicy.common.stoppable import StoppableThread
from offpolicy.launch.ctrl_c import before_exiting, is_stopping
from offpolicy.launch.snakemake.script import script_of_job

# After Ctrl-C: how long a submission that is under way may take, and that and the cancelling.
_SECONDS_TO_SUBMIT, _SECONDS_TO_CANCEL = 0.6, 1.3
_SECONDS_OF_A_NAP = 0.1

if TYPE_CHECKING:
    _Executor = Any
else:
    _Executor = object  # It is the plugin's executor, which is mixed in below this class.


class ClusterJobs(_Executor):  # type: ignore[misc]
    """Submits our script, believes a job over the scheduler, and cancels the jobs at Ctrl-C."""

    def __init__(self, workflow: Any, logger: Any) -> None:
        self.submitting = threading.RLock()
        # By Snakemake's job. Its own list is empty while it asks about them.
        self.submitted: dict[Any, Any] = {}
        self.cleanup = ExitStack()
        super().__init__(workflow, logger)
        self.cleanup.enter_context(before_exiting(self._cancel_at_ctrl_c))

    @property
    def tmpdir(self) -> str:
        """Returns a relative path, since executors do not quote the working folder's name."""
        return os.path.relpath(super().tmpdir)

    def format_job_exec(self, job: Any) -> str:
        """Returns the shell command that a node runs for a job. It leaves its exit status."""
        if script_of_job(job):
            commands = (
                f"cd {shlex.quote(str(Path.cwd()))}",
                self.workflow.remote_execution_settings.precommand,
                job.shellcmd,
                self.get_job_exec_suffix(job),
            )
            command = " && ".join(filter(None, commands))
        else:
            command = super().format_job_exec(job)
        file = shlex.quote(str(self._status_file(job)))
        return f"({command}); status=$?; echo $status > {file}; exit $status"

    def _status_file(self, job: Any) -> Path:
        return Path(self.tmpdir, f"{job.jobid}.status").absolute()

    def _done_file(self, job: Any) -> Path | None:
        """Returns the file that one of our jobs makes once its work is done."""
        script = script_of_job(job)
        return script.session.done_file_of(script.job(job.wildcards)) if script else None

    def exit_status(self, job: Any) -> int | None:
        """Returns how a job itself says that it ended, or None if it has not."""
        if (done := self._done_file(job)) and done.exists():
            return 0
        try:
            return int(self._status_file(job).read_text())
        except (OSError, ValueError):
            return None

    def run_jobs(self, jobs: list[Any]) -> None:
        """Submits from another thread, so that Ctrl-C can wait for a submission to end."""
        StoppableThread(partial(super().run_jobs, jobs)).start().result()

    def run_job(self, job: Any) -> None:
        with self.submitting:
            if not is_stopping.is_set():
                for left_over in filter(None, (self._status_file(job), self._done_file(job))):
                    left_over.unlink(missing_ok=True)
                super().run_job(job)

    def report_job_submission(self, job_info: Any, **options: Any) -> None:
        self.submitted[job_info.job] = job_info
        super().report_job_submission(job_info, **options)

    def report_job_success(self, job_info: Any) -> None:
        self.submitted.pop(job_info.job, None)
        super().report_job_success(job_info)

    def report_job_error(self, job_info: Any, msg: str | None = None, **details: Any) -> None:
        """Reports a failure, unless the job finished and the scheduler only lost sight of it."""
        job, status = job_info.job, self.exit_status(job_info.job)
        if status == 0:
            self.report_job_success(job_info)
            return
        self.submitted.pop(job, None)
        if script := script_of_job(job):
            name = script.job(job.wildcards).name
            script.session.note_failure(name, status)
            again = "Trying again." if job.attempt <= job.restart_times else ""
            sentences = f"The job {name} failed.", msg, script.session.failures[name], again
            tell(" ".join(sentence.strip() for sentence in sentences if sentence))
        super().report_job_error(job_info, msg, **details)

    async def sleep(self) -> None:
        """Waits until the next look at the jobs, but not past the end of the run."""
        deadline = time.monotonic() + self.next_seconds_between_status_checks
        while self.wait and time.monotonic() < deadline:
            await asyncio.sleep(_SECONDS_OF_A_NAP)

    def shutdown(self) -> None:
        with self.cleanup:
            super().shutdown()

    def cancel_all(self) -> bool:
        """Cancels every job of this run, and returns whether the scheduler was told."""
        if not self.submitted:
            return True
        if getattr(self.workflow.executor_settings, "cancel_cmd", "") is None:
            return False
        self.cancel_jobs(list(self.submitted.values()))
        return True

    def how_to_cancel(self) -> str:
        """Returns the advice for jobs that could not be cancelled."""
        numbers = " ".join(str(info.external_jobid) for info in list(self.submitted.values()))
        return f"Cancel them yourself: {numbers}"

    def _cancel_at_ctrl_c(self) -> str | None:
        def cancel() -> bool:
            is_settled = self.submitting.acquire(timeout=_SECONDS_TO_SUBMIT)
            return self.cancel_all() and is_settled

        cancelling = StoppableThread(cancel).start().future
        futures.wait([cancelling], _SECONDS_TO_CANCEL)
        if cancelling.done() and not cancelling.exception() and cancelling.result():
            return None
        return f"Some jobs may still be queued. {self.how_to_cancel()}"
