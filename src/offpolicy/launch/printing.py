"""Prints what a command says before its jobs start, and after they end."""

import shutil

from offpolicy.common.formatting import counted
from offpolicy.common.messages import WARNING, tell
from offpolicy.launch.session import Session
from offpolicy.pipeline.plan import PLAN, Job
from offpolicy.pipeline.suite import Suite
from offpolicy.report.folder_answer import final_words

_LOG_LINES = 5
_NEARLY_FULL_BYTES = 100 << 20


class CommandSession(Session):
    """Adds what a terminal shows: the size of the work, the jobs' warnings, and the answer."""

    def announce(self, jobs: list[Job]) -> None:
        if jobs:
            shards = [shard for study in self.suite.studies for shard in study.survey.sweep]
            missing = sum(shard.missing for shard in shards)
            tell(f"{size_of(self.suite)}. {missing} of {len(shards)} shards to compute.")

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
            print_answer(self.suite)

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
        for warning in dict.fromkeys(warnings):
            tell(warning)

    def _explain_failure(self) -> None:
        if not self.suite.workspace.exists():
            tell("Another run has taken the folder over, on a file system that has no locks.")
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


def print_answer(suite: Suite) -> None:
    """Prints the answer, unless the run stopped before the winners were chosen."""
    if all((study.folder.path / "best.parquet").exists() for study in suite.studies):
        print(f"\n{final_words(suite.folder.path)}")
