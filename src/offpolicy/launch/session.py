"""Runs a study through Snakemake, whether `offpolicy run` or `snakemake` was typed."""

import atexit
import gc
import os
import re
import shutil
import sys
import tempfile
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Any, ClassVar

from offpolicy.common.errors import InputError
from offpolicy.experiment.reading import default_folder, read_experiment
from offpolicy.launch import bundled, printing
from offpolicy.launch.schedule import Schedule
from offpolicy.pipeline.plan import Plan
from offpolicy.pipeline.study import Study
from offpolicy.report import terminal
from offpolicy.store.folder import PRIVATE, Folder

DRY_RUN = {"-n", "--dry-run", "--dryrun"}
FORCE_ALL = {"-F", "--forceall"}
# Snakemake's cluster commands do not quote these in the path of its working directory.
_MISQUOTED = re.compile(r"""['"\\$`%\n]""")
_LOG_LINES = 5
_NEARLY_FULL_BYTES = 100 << 20


class Launch:
    """Holds the folder's lock, unless this is a dry run, until the process ends."""

    current: ClassVar["Launch | None"] = None

    def __init__(
        self, files: list[Path], overrides: list[str], out: Path | None, last: str, flags: set[str]
    ) -> None:
        experiment = read_experiment(*(files or [_default_experiment()]), overrides=overrides)
        self.cleanup = ExitStack()
        self.stand_in: Path | None = None
        path = (out or default_folder(experiment)).absolute()
        self.is_dry_run = bool(flags & DRY_RUN)
        if not self.is_dry_run:
            self.cleanup.enter_context(Folder(path).locked())
        self.study = Study(experiment, path, last, redo=bool(flags & FORCE_ALL))
        for notice in self.study.notices():
            print(notice, file=sys.stderr)
        Launch.current = self

    @classmethod
    def of(cls, workflow: Any) -> "Launch":
        if cls.current is not None:
            return cls.current
        settings = workflow.config_settings
        outs = [text for text in settings.config_args if text.startswith("out=")]
        flags = FORCE_ALL & set(sys.argv) | (DRY_RUN if workflow.output_settings.dryrun else set())
        try:
            return cls(
                list(settings.configfiles),
                [text for text in settings.config_args if text not in outs],
                Path(outs[-1].removeprefix("out=")) if outs else None,
                "report",
                flags,
            )
        except InputError as error:
            sys.exit(printing.refusal(error))

    def schedule(self, workflow: Any) -> Schedule:
        resources, study = workflow.resource_settings, self.study
        on_scheduler = resources.nodes is not None and resources.nodes != resources.cores
        self.plan: Plan = study.plan(None if on_scheduler else resources.cores or 1)
        workdir = study.folder.path
        if self.is_dry_run:
            workdir = Path.cwd()
        elif on_scheduler and _MISQUOTED.search(str(workdir)):
            workdir = self._plainly_named_workdir()
        os.chdir(workdir)  # The Snakefile's `workdir:` gives way to --directory.
        self._schedule = Schedule(
            str(workdir),
            f"{PRIVATE}/{study.workspace.name}",
            {
                step: {str(number): [job.seconds, job.megabytes] for number, job in jobs.items()}
                for step, jobs in self.plan.jobs.items()
            },
        )
        return self._schedule

    def _plainly_named_workdir(self) -> Path:
        """A stand-in for the output folder, in the home folder that nodes share."""
        workdir = Path.home() / ".cache" / "offpolicy" / self.study.workspace.name
        workdir.mkdir(parents=True)
        for name in (PRIVATE, "logs"):
            (self.study.folder.path / name).mkdir(exist_ok=True)
            (workdir / name).symlink_to(self.study.folder.path / name)
        self.stand_in = workdir
        return workdir

    def on_start(self) -> None:
        try:
            self.study.start(self.plan)
            self._schedule.save(self.study.workspace)
        except OSError as error:
            sys.exit(printing.refusal(error))
        print(printing.headline(self.study, self.plan), file=sys.stderr)
        self.progress = printing.Progress(self.study, self.plan)

    def on_success(self) -> None:
        self.progress.close()
        self.study.finish()
        if self.stand_in:
            atexit.register(shutil.rmtree, self.stand_in, ignore_errors=True)
        if (self.study.folder.path / "best.parquet").exists():  # Not after --until sweep.
            print(terminal.winners(self.study.folder.path))

    def on_error(self) -> None:
        self.progress.close()
        for step, jobs in self.plan.jobs.items():
            for number in jobs:
                log = self.study.folder.path / "logs" / f"{step}-{number}.log"
                marker = self.study.workspace / f"{step}-{number}.done"
                if _is_newer(log, self.study.workspace / "schedule.json") and not marker.exists():
                    tail = log.read_text(errors="replace").splitlines()[-_LOG_LINES:]
                    print(f"A job did not finish. Its log is {log}", file=sys.stderr)
                    print(*(f"    {line}" for line in tail), sep="\n", file=sys.stderr)
        # A job may have had no room to say so in its log.
        if shutil.disk_usage(self.study.folder.path).free < _NEARLY_FULL_BYTES:
            print("The disk is full, or nearly. Free some space.", file=sys.stderr)
        print("Finished shards are kept. The same command does the rest.", file=sys.stderr)

    def drive(self, options: list[str]) -> int:
        """Calls Snakemake in this process, so that the experiment is read once."""
        gc.disable()  # Collecting while it loads takes a good part of a small study's time.
        from snakemake.cli import main

        gc.freeze()
        gc.enable()
        # Snakemake starts its own log where it is run, which should not be the user's folder.
        directory = self.study.folder.private
        if self.is_dry_run:
            directory = Path(self.cleanup.enter_context(tempfile.TemporaryDirectory()))
        try:
            main(
                [
                    "--snakefile",
                    str(bundled.SNAKEFILE),
                    "--scheduler",
                    "greedy",
                    *options,
                    "--directory",
                    str(directory),
                ]
            )
        except SystemExit as stop:
            return stop.code if isinstance(stop.code, int) else 1
        finally:
            # Its scheduler leaves timers that would hold the process for a second.
            for thread in threading.enumerate():
                if isinstance(thread, threading.Timer):
                    thread.cancel()
        return 0


def _is_newer(file: Path, other: Path) -> bool:
    return file.exists() and other.exists() and file.stat().st_mtime >= other.stat().st_mtime


def _default_experiment() -> Path:
    """The paper's study: this folder's copy, if it has one."""
    local = Path("config/config.yaml")
    return local if local.is_file() else bundled.PAPER_STUDY
