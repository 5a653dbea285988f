"""What a run prints: its size, its progress and its winners."""

import sys
import threading
import warnings
from pathlib import Path
from typing import Any

from offpolicy.common.errors import InputWarning
from offpolicy.common.progress import progress_bar
from offpolicy.pipeline.plan import Plan
from offpolicy.pipeline.study import Study


def show_warnings_plainly() -> None:
    """A warning about the user's input needs no line of our code beside it."""
    usual = warnings.formatwarning

    def plain(message: Any, category: type[Warning], *place: Any, **more: Any) -> str:
        if issubclass(category, InputWarning):
            return f"offpolicy: warning: {message}\n"
        return usual(message, category, *place, **more)

    warnings.formatwarning = plain


def refusal(error: Exception) -> int:
    """Prints the message, and returns the exit status."""
    cure = " Put that right, then run the same command." if isinstance(error, OSError) else ""
    print(f"offpolicy: {error}{'.' if cure else ''}{cure}", file=sys.stderr)
    return 2


def size(study: Study) -> str:
    experiment = study.experiment
    return (
        f"{experiment.name}: {experiment.instances:,} instances × {experiment.runs:,} runs × "
        f"{experiment.steps:,} steps on {experiment.task.name}"
    )


def headline(study: Study, plan: Plan) -> str:
    missing = sum(shard.missing for shard in plan.sweep)
    return f"{size(study)}. {missing} of {len(plan.sweep)} shards to compute."


class Progress:
    """Follows jobs by the files that they leave, which works on a cluster too."""

    def __init__(self, study: Study, plan: Plan) -> None:
        self.waiting: dict[Path, tuple[str, float]] = {}
        for step, jobs in plan.jobs.items():
            for number, job in jobs.items():
                self.waiting |= {study.folder.path / s.path: (step, s.seconds) for s in job.shards}
                self.waiting[study.workspace / f"{step}-{number}.done"] = step, job.overhead
        self.bar = progress_bar(sum(seconds for _, seconds in self.waiting.values()))
        self.closed = threading.Event()
        self.thread = threading.Thread(target=self._follow, daemon=True)
        self.thread.start()

    def _follow(self) -> None:
        while not self.closed.wait(max(0.5, len(self.waiting) / 200)):
            self._look()

    def _look(self) -> None:
        done = [self.waiting.pop(file)[1] for file in list(self.waiting) if file.exists()]
        self.bar.set_description_str(next(iter(self.waiting.values()), ("done",))[0], refresh=False)
        self.bar.update(min(sum(done), self.bar.total - self.bar.n))

    def close(self) -> None:
        self.closed.set()
        self.thread.join()
        self._look()
        self.bar.close()
