"""Follows jobs by the files that they leave, which works on a cluster too."""

import threading
from contextlib import suppress
from pathlib import Path

from offpolicy.common.progress import Progress
from offpolicy.pipeline.plan import Job

_LOCAL_SECONDS, _SHARED_SECONDS = 0.5, 5


class Watcher:
    """Lists one folder now and then, however many jobs there are."""

    def __init__(self, folder: Path, jobs: list[Job], gently: bool) -> None:
        self.folder, self.jobs = folder, jobs
        self.waiting: dict[str, tuple[str, float]] = {}
        for job in jobs:
            self.waiting |= {f"{p.name}.piece": (job.step, p.seconds) for p in job.pieces}
            self.waiting[job.name] = job.step, job.overhead
        self.progress = Progress(sum(job.seconds for job in jobs))
        self.interval = _SHARED_SECONDS if gently else _LOCAL_SECONDS
        self.closed = threading.Event()
        self.thread = threading.Thread(target=self._follow, daemon=True)
        self.thread.start()

    def _follow(self) -> None:
        while self.waiting and not self.closed.wait(self.interval):
            with suppress(OSError):
                names = [file.name for file in self.folder.iterdir()]
                seconds = sum(self.waiting.pop(name)[1] for name in names if name in self.waiting)
                step = next((step for step, _ in self.waiting.values()), self.progress.step)
                self.progress.advance(seconds, step)

    def close(self, finished: bool) -> None:
        self.closed.set()
        self.thread.join()
        self.progress.close(finished)
