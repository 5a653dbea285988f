"""`offpolicy run`: calls Snakemake in this process, or does short work without it."""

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
from offpolicy.launch import bundled, printing
from offpolicy.launch.local import run_forked
from offpolicy.launch.session import Session, print_winners
from offpolicy.launch.snakemake.configuration import handed_over
from offpolicy.pipeline.suite import Suite

_CORES = {"-c", "--cores", "-j", "--jobs"}
_CLUSTER = {"--profile", "--executor", "-e"}
_DRY_RUN = {"-n", "--dry-run", "--dryrun"}
_NAME_NO_FILE = {"-F", "--forceall", "-k", "-p", "--retries", *_CORES, *_CLUSTER, *_DRY_RUN}


def drive(suite: Suite, options: list[str]) -> int:
    """Returns the exit status. `options` are Snakemake's."""
    flags = _flags(options)
    has_targets = any(_is_in(suite.folder.path, word) for word in options)
    if not suite.due and flags <= _CORES | _CLUSTER and not has_targets:
        _tidy(suite)
        tell(f"{printing.size(suite)}. Nothing to be done.")
        print_winners(suite)
        return 0
    if (cores := _only_cores(options)) and "SNAKEMAKE_PROFILE" not in os.environ:
        session = Session(suite)
        session.plan = suite.plan(cores)
        if session.plan.is_short:
            if run_forked(session):
                return 0
            if not (places := suite.mismatched()):
                return 1
            suite.verify(places)
            return drive(suite, options)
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
    """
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
    """The number of cores, if the options say nothing else.

    >>> _only_cores(["--jobs", "3"]), _only_cores(["-c4"]), _only_cores(["-c4", "draw"])
    (3, 4, None)
    """
    match = re.fullmatch(r"(?:(?:-c|-j|--cores|--jobs)[ =]?([1-9]\d*|all))?", " ".join(options))
    if not match:
        return None
    return available_cores() if match[1] in (None, "all") else int(match[1])


def _is_in(folder: Path, word: str) -> bool:
    return folder in Path(word).absolute().parents and not word.startswith("-") and "." in word


def _tidy(suite: Suite) -> None:
    """An edit may leave files to remove and a record to write, and nothing to compute."""
    if not all(part.is_tidy for part in suite.parts):
        with suite.locked():
            suite.start(suite.plan(1))
            suite.finish()


def _find_a_cache(cleanup: ExitStack) -> None:
    """Snakemake does not start without one, and a home may be read-only."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "snakemake")
    try:
        usual.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=usual).close()
    except OSError:
        os.environ["XDG_CACHE_HOME"] = cleanup.enter_context(tempfile.TemporaryDirectory())


def _is_trouble(record: logging.LogRecord) -> bool:
    """Snakemake's own --quiet hides its errors too."""
    return record.levelno >= logging.ERROR


def _snakemake(options: list[str], quiet: bool) -> int:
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
