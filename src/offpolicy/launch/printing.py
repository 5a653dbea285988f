"""Prints what a command says before its jobs start, and after they end."""

import shutil
from collections.abc import Callable, Iterable
from pathlib import Path

from offpolicy.common.formatting import counted
from offpolicy.common.messages import WARNING, tell
from offpolicy.launch.session import Session
from offpolicy.pipeline.plan import PLAN, Job
from offpolicy.pipeline.step_table import needed_for
from offpolicy.pipeline.suite import Suite
from offpolicy.report.folder_answer import answer_text
from offpolicy.report.terminal import whereabouts

_MAY_STOP = "To edit and run again, you need not wait: press Ctrl-C."
_LOG_LINES = 5
_NEARLY_FULL_BYTES = 100 << 20


class CommandSession(Session):
    """Adds what a terminal shows: the size of the work, the jobs' warnings, and the answer."""

    def __init__(self, suite: Suite) -> None:
        super().__init__(suite)
        self.warnings: set[str] = set()  # Those that have been shown.
        # What is left to print, each with the last steps whose files it reads or names.
        has_tasks = suite.experiments.has_tasks
        self.to_print = [
            (answer_text, ["compare"] if has_tasks else ["analyse", "solve"]),
            (whereabouts, ["overview"] if has_tasks else ["report"]),
        ]

    def announce(self, jobs: list[Job]) -> None:
        if jobs:
            shards = [shard for study in self.suite.studies for shard in study.survey.sweep]
            missing = sum(shard.missing for shard in shards)
            tell(f"{size_of(self.suite)}. {missing} of {len(shards)} shards to compute.")

    def tell_what_is_ready(self, unfinished: set[str]) -> None:
        """Prints the answer, and then where the report is, while the other steps go on."""
        while unfinished and self.to_print and self.watcher:
            _, steps = self.to_print[0]
            if unfinished & needed_for(*steps):
                return
            self.watcher.progress.make_room()
            self._repeat_logs(self.watcher.jobs)
            text_of, _ = self.to_print.pop(0)
            print(f"\n{text_of(self.suite.folder.path)}", flush=True)
            if not self.to_print:
                tell(f"Each task's own report is still to come. {_MAY_STOP}")

    def conclude(self, jobs: list[Job], succeeded: bool) -> None:
        if not succeeded and self.suite.mismatched():
            tell("A rule's compiled form gives other numbers than NumPy. Starting over on NumPy.")
            return
        if self.suite.workspace.exists():
            self._repeat_logs(jobs)
        super().conclude(jobs, succeeded)
        if not succeeded:
            self._explain_failure()
        elif jobs:
            print_answer(self.suite, [text_of for text_of, _ in self.to_print])

    def _repeat_logs(self, jobs: list[Job]) -> None:
        """Shows each job's warnings, and the end of the log of each that failed."""
        workspace, warnings = self.suite.workspace, []
        for job in jobs:
            log, lines = self.log_of(job), []
            if log.exists() and log.stat().st_mtime >= (workspace / PLAN).stat().st_mtime:
                lines = log.read_text(errors="replace").splitlines()
            warnings += [line for line in lines if line.startswith(WARNING)]
            if job.name in self.failures and not self.done_file_of(job).exists():
                sentences = [f"The job {job.name} did not finish.", self.failures[job.name]]
                sentences.append(f"Its log is {log}" if lines else "It wrote no log.")
                tell(" ".join(filter(None, sentences)))
                for line in lines[-_LOG_LINES:]:
                    tell(f"    {line}")
        for warning in warnings:
            if warning not in self.warnings:
                self.warnings.add(warning)
                tell(warning)

    def _explain_failure(self) -> None:
        if not self.suite.workspace.exists():
            tell("Another command has taken the folder over, on a file system with no locks.")
        # A job may have had no room to say so in its log.
        if shutil.disk_usage(self.suite.folder.path).free < _NEARLY_FULL_BYTES:
            tell("The disk is full, or nearly. Free some space.")
        tell("Finished shards are kept. The same command does the rest.")


def size_of(suite: Suite) -> str:
    """Returns a line with the suite's name and its numbers of instances, runs and steps."""
    experiments = list(suite.experiments.by_folder.values())
    instances = sum(experiment.instances for experiment in experiments)
    if suite.experiments.has_tasks:
        return f"{suite.name}: {instances:,} instances on {len(experiments):,} tasks"
    (experiment,) = experiments
    return (
        f"{experiment.name}: {instances:,} instances × {counted(experiment.runs, 'run')} × "
        f"{experiment.schedule} on {experiment.data.name}{experiment.schedule.remark}"
    )


def print_answer(
    suite: Suite, parts: Iterable[Callable[[Path], str]] = (answer_text, whereabouts)
) -> None:
    """Prints the answer, unless the run stopped before the winners were chosen."""
    if all((study.folder.path / "best.parquet").exists() for study in suite.studies):
        for text_of in parts:
            print(f"\n{text_of(suite.folder.path)}")
