"""Follows jobs by the files that they leave, which works on a cluster too."""

import threading
from contextlib import suppress
from pathlib import Path

from offpolicy.common.progress import Progress
from offpolicy.pipeline.plan import Job

_LOCAL_SECONDS, _SHARED_SECONDS = 0.5, 5


class Watcher:
    """Lists one folder now and then, however many jobs there are."""

    def __init__(self, folder: Path, jobs: list[Job]) -> None:
        self.folder, self.jobs = folder, jobs
        self.waiting: dict[str, tuple[str, float]] = {}
        for job in jobs:
            self.waiting |= {f"{p.name}.piece": (job.step, p.seconds) for p in job.pieces}
            self.waiting[job.name] = job.step, job.overhead
        self.begun: set[str] = set()
        self.progress = Progress(sum(job.seconds for job in jobs))
        self.closed = threading.Event()
        self.thread: threading.Thread | None = None

    def look(self) -> None:
        with suppress(OSError):
            names = [file.name for file in self.folder.iterdir()]
            finished = [self.waiting.pop(name) for name in names if name in self.waiting]
            self.begun.update(step for step, _ in finished)
            left = [step for step, _ in self.waiting.values()] or [self.progress.step]
            step = next((step for step in left if step in self.begun), left[0])
            self.progress.advance(sum(seconds for _, seconds in finished), step)

    def follow(self, gently: bool) -> None:
        """Keeps looking, in a thread of its own."""

        def keep_looking() -> None:
            interval = _SHARED_SECONDS if gently else _LOCAL_SECONDS
            while self.waiting and not self.closed.wait(interval):
                self.look()

        self.thread = threading.Thread(target=keep_looking, daemon=True)
        self.thread.start()

    def close(self, finished: bool) -> None:
        self.closed.set()
        if self.thread:
            self.thread.join()
        self.progress.close(finished)
