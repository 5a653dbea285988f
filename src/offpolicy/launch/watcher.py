"""Follows jobs by the files that they leave, which works on a cluster too."""

import threading
from contextlib import suppress
from pathlib import Path

from offpolicy.common.progress import Progress
from offpolicy.launch.job import done_file
from offpolicy.pipeline.plan import Job

_LOCAL_SECONDS, _SHARED_SECONDS = 0.5, 5


class Watcher:
    """Shows the jobs' progress, by listing one folder now and then."""

    def __init__(self, folder: Path, jobs: list[Job], shows_progress: bool) -> None:
        self.folder, self.jobs = folder, jobs
        # For each file that has yet to appear, its step and the seconds that it stands for.
        self.waiting: dict[str, tuple[str, float]] = {}
        for job in jobs:
            self.waiting |= {done_file(item): (job.step, item.seconds) for item in job.work_items}
            self.waiting[job.name] = job.step, job.overhead
        self.begun: set[str] = set()
        self.progress = Progress(sum(job.seconds for job in jobs), shows_progress)
        self.closed = threading.Event()
        self.thread: threading.Thread | None = None

    def look(self) -> None:
        """Moves the progress bar on by the work that has been finished since the last look."""
        with suppress(OSError):
            names = [file.name for file in self.folder.iterdir()]
            finished = [self.waiting.pop(name) for name in names if name in self.waiting]
            self.begun.update(step for step, _ in finished)
            left = [step for step, _ in self.waiting.values()] or [self.progress.step]
            step = next((step for step in left if step in self.begun), left[0])
            self.progress.advance(sum(seconds for _, seconds in finished), step)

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
        self.progress.close(finished)
