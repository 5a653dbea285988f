"""One run of a suite: its lock, its start, and what it prints at its end."""

import shutil
from contextlib import ExitStack
from pathlib import Path

from offpolicy.common.messages import WARNING, tell
from offpolicy.launch import printing
from offpolicy.launch.job import DONE
from offpolicy.launch.watcher import Watcher
from offpolicy.pipeline.plan import PLAN, Job, Plan
from offpolicy.pipeline.suite import Suite
from offpolicy.report import terminal

_LOG_LINES = 5
_NEARLY_FULL_BYTES = 100 << 20


class Session:
    """Until `start`, it only reads the folder."""

    plan: Plan  # Set once the executor is known.
    watcher: Watcher  # Set by `start`.

    def __init__(self, suite: Suite) -> None:
        self.suite = suite
        self.cleanup = ExitStack()

    def start(self, jobs: list[Job]) -> None:
        """Takes the folder, and gets it ready for the jobs that are about to run."""
        suite = self.suite
        suite.check_memory(self.plan)
        self.cleanup.enter_context(suite.locked())
        for notice in suite.notices():
            tell(notice)
        suite.start(self.plan)
        (suite.workspace / DONE).mkdir()
        (suite.folder.path / "logs").mkdir(exist_ok=True)
        if jobs:
            tell(printing.headline(suite))
        self.watcher = Watcher(suite.workspace / DONE, jobs)

    def end(self, succeeded: bool) -> None:
        with self.cleanup:
            if not hasattr(self, "watcher"):
                return
            self.watcher.close(succeeded)
            if not succeeded and self.suite.mismatched():
                tell(
                    "A rule's compiled form gives other numbers than NumPy. Starting over on NumPy."
                )
                return
            self._repeat_logs(self.watcher.jobs)
            if not succeeded:
                self._explain_failure()
                return
            self.suite.finish()
            if self.watcher.jobs:
                print_winners(self.suite)

    def log_of(self, job: Job) -> Path:
        return self.suite.folder.path / "logs" / f"{job.name}.log"

    def finished_pieces(self, job: Job) -> int:
        done = self.suite.workspace / DONE
        return sum((done / f"{piece.name}.piece").exists() for piece in job.pieces)

    def _repeat_logs(self, jobs: list[Job]) -> None:
        """Shows each job's warnings, and the end of the log of one that did not finish."""
        workspace, warnings = self.suite.workspace, []
        for job in jobs if workspace.exists() else ():
            log = self.log_of(job)
            if not log.exists() or log.stat().st_mtime < (workspace / PLAN).stat().st_mtime:
                continue
            lines = log.read_text(errors="replace").splitlines()
            warnings += [line for line in lines if line.startswith(WARNING)]
            if not (workspace / DONE / job.name).exists():
                tell(f"The job {job.name} did not finish. Its log is {log}")
                tell("\n".join(f"    {line}" for line in lines[-_LOG_LINES:]))
        for warning in dict.fromkeys(warnings):
            tell(warning)

    def _explain_failure(self) -> None:
        if not self.suite.workspace.exists():
            tell("Another run has taken the folder over, on a file system that has no locks.")
        # A job may have had no room to say so in its log.
        if shutil.disk_usage(self.suite.folder.path).free < _NEARLY_FULL_BYTES:
            tell("The disk is full, or nearly. Free some space.")
        tell("Finished shards are kept. The same command does the rest.")


def print_winners(suite: Suite) -> None:
    folders = {study.place: study.folder.path for study in suite.studies}
    if not all((folder / "best.parquet").exists() for folder in folders.values()):
        return  # As after --until sweep.
    if suite.experiments.has_tasks:
        print(terminal.winners_across(suite.folder.path, folders))
    else:
        print(terminal.winners(suite.folder.path))
