"""Follows jobs by the files that they leave, which works on a cluster too."""

import threading
import time
from contextlib import suppress

from offpolicy.common.progress import Progress
from offpolicy.launch.job import DONE, done_file
from offpolicy.pipeline.plan import Job
from offpolicy.pipeline.suite import Suite
from offpolicy.store.progress_note import ProgressNote, remove_note

_LOCAL_SECONDS, _SHARED_SECONDS = 0.5, 5


class Watcher:
    """Lists one folder now and then, to show the jobs' progress and note it for `show`."""

    def __init__(self, suite: Suite, jobs: list[Job], shows_progress: bool) -> None:
        self.suite, self.jobs = suite, jobs
        # For each file that has yet to appear, its step and the seconds that it stands for.
        self.waiting: dict[str, tuple[str, float]] = {}
        for job in jobs:
            self.waiting |= {done_file(item): (job.step, item.seconds) for item in job.work_items}
            self.waiting[job.name] = job.step, job.overhead
        self.begun: set[str] = set()
        self.progress = Progress(sum(job.seconds for job in jobs), shows_progress)
        self.closed = threading.Event()
        self.thread: threading.Thread | None = None
        sweeps = [job for job in jobs if job.step == "sweep"]
        self.shards = {done_file(item) for job in sweeps for item in job.work_items}
        self.started = time.time()
        if jobs:
            self._leave_note(jobs[0].step)

    def look(self) -> None:
        """Moves the progress bar on by the work that has been finished since the last look."""
        with suppress(OSError):
            names = [file.name for file in (self.suite.workspace / DONE).iterdir()]
            finished = [self.waiting.pop(name) for name in names if name in self.waiting]
            self.begun.update(step for step, _ in finished)
            left = [step for step, _ in self.waiting.values()] or [self.progress.step]
            step = next((step for step in left if step in self.begun), left[0])
            self.progress.advance(sum(seconds for _, seconds in finished), step)
            if finished:
                self._leave_note(step)

    def _leave_note(self, step: str) -> None:
        shards = len(self.shards - self.waiting.keys()), len(self.shards)
        jobs = sum(job.name not in self.waiting for job in self.jobs), len(self.jobs)
        share = self.progress.done / self.progress.total
        note = ProgressNote(step, share, shards, jobs, self.started, time.time())
        note.write(self.suite.folder.path)

    def follow(self, gently: bool) -> None:
        """Keeps looking, in a thread of its own. It looks less often if asked to go `gently`."""

        def keep_looking() -> None:
            interval = _SHARED_SECONDS if gently else _LOCAL_SECONDS
            while self.waiting and not self.closed.wait(interval):
                self.look()

        self.thread = threading.Thread(target=keep_looking, daemon=True)
        self.thread.start()

    def close(self, finished: bool) -> None:
        """Stops looking, and fills the bar if the jobs have all finished."""
        self.closed.set()
        if self.thread:
            self.thread.join()
        if finished:
            remove_note(self.suite.folder.path)
        else:
            self.look()
        self.progress.close(finished)
