"""Carries out `offpolicy run`, by calling Snakemake in this process or, for short work, not."""

import logging
import os
import re
import tempfile
import threading
from contextlib import ExitStack
from pathlib import Path

from offpolicy.common.garbage import loading
from offpolicy.common.machine import available_cores
from offpolicy.common.messages import tell
from offpolicy.launch import bundled
from offpolicy.launch.local import Forks, JobFailed, run_locally
from offpolicy.launch.printing import CommandSession, print_answer, size_of
from offpolicy.launch.snakemake.configuration import handed_over
from offpolicy.pipeline.suite import Suite

_CORES = {"-c", "--cores", "-j", "--jobs"}
_CLUSTER = {"--profile", "--executor", "-e"}
_DRY_RUN = {"-n", "--dry-run", "--dryrun"}
_NAME_NO_FILE = {"-F", "--forceall", "-k", "-p", "--retries", *_CORES, *_CLUSTER, *_DRY_RUN}


def drive(suite: Suite, options: list[str]) -> int:
    """Runs what is left of a suite, and returns the exit status. `options` are Snakemake's."""
    flags = _flags(options)
    has_targets = any(_is_in(suite.folder.path, word) for word in options)
    if not suite.due and flags <= _CORES | _CLUSTER and not has_targets:
        _tidy(suite)
        tell(f"{size_of(suite)}. Nothing to be done.")
        print_answer(suite)
        return 0
    if (cores := _only_cores(options)) and "SNAKEMAKE_PROFILE" not in os.environ:
        session = CommandSession(suite)
        session.plan = suite.plan(cores)
        if session.plan.is_short:
            try:
                run_locally(session, Forks(session))
            except JobFailed:
                return drive(suite, options) if suite.give_up_wrong_kernels() else 1
            return 0
    if not flags & (_CORES | _CLUSTER) and "SNAKEMAKE_PROFILE" not in os.environ:
        options = [*options, "--cores", str(available_cores())]
    with ExitStack() as cleanup:
        # Snakemake leaves its own files where it works, so that is here only if paths start here.
        if has_targets or not flags <= _NAME_NO_FILE:
            directory = Path.cwd()
        elif flags & _DRY_RUN:
            directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        else:
            suite.folder.create()
            directory = suite.folder.path
        _find_a_cache(cleanup)
        handed_over[:] = [suite]
        cleanup.callback(handed_over.clear)
        return _snakemake([*options, "--directory", str(directory)], quiet=flags <= _CORES)


def _flags(options: list[str]) -> set[str]:
    """Returns the options without their values.

    >>> sorted(_flags(["-np", "-c4", "--profile=x", "draw"]))
    ['--profile', '-c', '-n', '-p']
    """
    flags = set()
    for word in options:
        if re.fullmatch("-[npkF]+", word):
            flags |= {f"-{letter}" for letter in word[1:]}
        elif word.startswith("-"):
            flags.add(re.sub(r"^(-[cj])(\d+|all)$", r"\1", word.partition("=")[0]))
    return flags


def _only_cores(options: list[str]) -> int | None:
    """Returns the number of cores, if the options say nothing else.

    >>> _only_cores(["--jobs", "3"]), _only_cores(["-c4"]), _only_cores(["-c4", "draw"])
    (3, 4, None)
    """
    match = re.fullmatch(r"(?:(?:-c|-j|--cores|--jobs)[ =]?([1-9]\d*|all))?", " ".join(options))
    if not match:
        return None
    return available_cores() if match[1] in (None, "all") else int(match[1])


def _is_in(folder: Path, word: str) -> bool:
    """Tells whether a word on the command line names a file in the folder."""
    return folder in Path(word).absolute().parents and not word.startswith("-") and "." in word


def _tidy(suite: Suite) -> None:
    """Removes stale files and writes the record, after an edit that leaves nothing to compute."""
    if not all(folder.is_tidy for folder in suite.step_folders):
        with suite.locked():
            suite.start(suite.plan(1))
            suite.finish()


def _find_a_cache(cleanup: ExitStack) -> None:
    """Gives Snakemake a temporary cache if the home is read-only, since it needs one to start."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "snakemake")
    try:
        usual.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=usual).close()
    except OSError:
        os.environ["XDG_CACHE_HOME"] = cleanup.enter_context(tempfile.TemporaryDirectory())


def _is_trouble(record: logging.LogRecord) -> bool:
    """Lets errors through, which Snakemake's own --quiet would hide too."""
    return record.levelno >= logging.ERROR


def _snakemake(options: list[str], quiet: bool) -> int:
    """Runs Snakemake on our Snakefile, and returns its exit status."""
    with loading():
        from snakemake.cli import main
        from snakemake.logging import logger

    if quiet:
        logger.addFilter(_is_trouble)
    try:
        main(["--snakefile", str(bundled.SNAKEFILE), *options, "--scheduler", "greedy"])
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else 1
    finally:
        logger.removeFilter(_is_trouble)
        # Its scheduler leaves timers that would hold the process for a second.
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer):
                thread.cancel()
    return 0
