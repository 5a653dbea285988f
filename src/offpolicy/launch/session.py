"""Takes a suite's folder for one run of its jobs, and gives it back."""

from contextlib import ExitStack
from pathlib import Path

from offpolicy.common.messages import killed_by, tell
from offpolicy.launch.ctrl_c import before_exiting
from offpolicy.launch.job import DONE, done_file
from offpolicy.launch.watcher import Watcher
from offpolicy.pipeline.plan import Job, Plan
from offpolicy.pipeline.suite import Suite
from offpolicy.store.outdated import outdated_results


class Session:
    """Holds the lock and follows the jobs, however they run. Until `start`, it only reads."""

    plan: Plan  # Set once it is known where the jobs will run.

    def __init__(self, suite: Suite, shows_progress: bool = True) -> None:
        self.suite = suite
        self.shows_progress = shows_progress
        self.cleanup = ExitStack()
        self.watcher: Watcher | None = None
        self.failures: dict[str, str] = {}  # By job: how it ended, if its log cannot say.

    def start(self, jobs: list[Job]) -> Watcher:
        """Locks the folder, and gets it ready for the jobs that are about to run."""
        suite = self.suite
        suite.check_machine(self.plan)
        self.failures.clear()
        self.cleanup.enter_context(before_exiting(self.cleanup.close))
        self.cleanup.enter_context(suite.locked())
        for notice in suite.notices():
            tell(notice)
        suite.start(self.plan)
        (suite.workspace / DONE).mkdir()
        (suite.folder.path / "logs").mkdir(exist_ok=True)
        if any(outdated_results(each.folder.path) for each in suite.step_folders):
            where = outdated_results(suite.folder.path) or "outdated/ in each task's folder"
            tell(f"Until they are replaced, the old results are in {where}")
        self.announce(jobs)
        self.watcher = Watcher(suite, jobs, self.shows_progress)
        return self.watcher

    def end(self, succeeded: bool) -> None:
        """Finishes the folder if all jobs succeeded, and frees its lock in any case."""
        with self.cleanup:
            watcher, self.watcher = self.watcher, None
            if watcher:
                watcher.close(succeeded)
                self.conclude(watcher.jobs, succeeded)

    def announce(self, jobs: list[Job]) -> None:
        """Says what is about to run. Only a command does."""

    def tell_what_is_ready(self, unfinished: set[str]) -> None:
        """Says what need not wait for the unfinished steps. Only a command does."""

    def conclude(self, jobs: list[Job], succeeded: bool) -> None:
        if succeeded:
            self.suite.finish()

    def note_failure(self, job: str, status: int | None) -> None:
        """Notes that a job failed. A signal is a negative status, or from a shell, 128 plus it."""
        if status and (status < 0 or status > 128):
            self.failures[job] = killed_by(abs(status) % 128)
        else:
            self.failures[job] = ""

    def log_of(self, job: Job) -> Path:
        return self.suite.folder.path / "logs" / f"{job.name}.log"

    def done_file_of(self, job: Job) -> Path:
        return self.suite.workspace / DONE / job.name

    def finished_items(self, job: Job) -> int:
        done = self.suite.workspace / DONE
        return sum((done / done_file(item)).exists() for item in job.work_items)
