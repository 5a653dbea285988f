"""Carries out `offpolicy run`, with Snakemake if an option or a profile asks for it."""

import io
import logging
import os
import re
import sys
import tempfile
import threading
from contextlib import ExitStack, redirect_stderr
from pathlib import Path
from typing import Any

from offpolicy.common.errors import InputError
from offpolicy.common.garbage import loading
from offpolicy.common.machine import available_cores
from offpolicy.common.messages import tell
from offpolicy.common.parallel import CAN_FORK
from offpolicy.launch import bundled
from offpolicy.launch.local import Forks, JobFailed, run_locally
from offpolicy.launch.printing import CommandSession, print_answer, size_of
from offpolicy.launch.snakemake.configuration import Command, handed_over
from offpolicy.launch.snakemake.private_names import require_names
from offpolicy.pipeline.suite import Suite

_CORES = {"-c", "--cores", "-j", "--jobs"}
_CLUSTER = {"--profile", "--executor", "-e"}
_DRY_RUN = {"-n", "--dry-run", "--dryrun"}
_NAME_NO_FILE = {"-F", "--forceall", "-k", "-p", "--retries", "--verbose"}
_NAME_NO_FILE |= _CORES | _CLUSTER | _DRY_RUN
# Snakemake's arguments that ask for something in its log, which the terminal then shows.
_ASK_FOR_THE_LOG = ("verbose", "printshellcmds", "show_failed_logs", "debug_dag")


def drive(suite: Suite, options: list[str], directory: Path | None = None) -> int:
    """Runs what is left of a suite, and returns the exit status.

    `options` are Snakemake's, and `directory` is where it is to work, if the user has said.
    """
    flags = _flags(options)
    has_targets = any(_is_in(suite.folder.path, word, directory) for word in options)
    if not suite.due and flags <= _CORES | _CLUSTER and not has_targets:
        _tidy(suite)
        tell(f"{size_of(suite)}. Nothing to be done.")
        print_answer(suite)
        return 0
    has_a_profile = "SNAKEMAKE_PROFILE" in os.environ or Path("profiles/default").exists()
    if (cores := _only_cores(options)) and CAN_FORK and not has_a_profile:
        session = CommandSession(suite)
        session.plan = suite.plan(cores)
        try:
            run_locally(session, Forks(session))
        except JobFailed:
            return drive(suite, options, directory) if suite.give_up_wrong_kernels() else 1
        return 0
    with ExitStack() as cleanup:
        _find_a_cache(cleanup)
        parser, arguments = _parsed(options, suite.folder.path)
        # Snakemake leaves its own files where it works, so that is here only if paths start here.
        if directory or has_targets or arguments.precommand or not flags <= _NAME_NO_FILE:
            arguments.directory = (directory or Path()).absolute()
        elif flags & _DRY_RUN:
            arguments.directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        else:
            suite.folder.create()
            arguments.directory = suite.folder.path
        is_quiet = not any(getattr(arguments, name) for name in _ASK_FOR_THE_LOG)
        handed_over[:] = [Command(suite, is_quiet)]
        cleanup.callback(handed_over.clear)
        return _snakemake(parser, arguments)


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


def _is_in(folder: Path, word: str, directory: Path | None = None) -> bool:
    """Tells whether a word on the command line names a file in the folder."""
    file = Path(directory or "", word).absolute()
    return folder in file.parents and not word.startswith("-") and "." in word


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


def _parsed(options: list[str], folder: Path) -> tuple[Any, Any]:
    """Returns Snakemake's parser, and its reading of the options and of the profiles they name."""
    with loading():
        from snakemake import cli

    require_names("snakemake", cli, "parse_args", "args_to_api")
    words = ["--snakefile", str(bundled.SNAKEFILE), *options, "--scheduler", "greedy"]
    try:
        with redirect_stderr(io.StringIO()) as said:  # It names each profile that it reads.
            parser, arguments = cli.parse_args(words)
    except SystemExit:
        sys.stderr.write(said.getvalue())
        raise
    except Exception as error:
        raise InputError(f"{' '.join(options)}: Snakemake cannot use these. {error}") from None
    for target in arguments.targets:
        if Path(target).is_file() and not _is_in(folder, target):
            raise InputError(
                f"{target}: is not one of the study's files. If it is the experiment, put it "
                "right after `offpolicy run`."
            )
    if arguments.directory:
        raise InputError("directory: is set in a profile. Give --directory to the command instead.")
    for name, value in vars(arguments).items():
        # A profile's scripts have paths from here, and Snakemake may work elsewhere.
        if name.endswith("_cmd") and isinstance(value, str) and os.path.isfile(value):  # noqa: PTH113
            setattr(arguments, name, str(Path(value).absolute()))
    if arguments.executor in (None, "local") and not (arguments.cores or arguments.jobs):
        arguments.cores = available_cores()
    return parser, arguments


def _is_worth_saying(record: logging.LogRecord) -> bool:
    """Drops the one line that Snakemake logs before our hooks can send its log to a file."""
    return not str(record.msg).startswith("Assuming unrestricted")


def _snakemake(parser: Any, arguments: Any) -> int:
    """Runs Snakemake on our Snakefile, and returns the exit status."""
    from snakemake import cli
    from snakemake.logging import logger

    logger.addFilter(_is_worth_saying)
    try:
        return 0 if cli.args_to_api(arguments, parser) else 1
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else 1
    except Exception as error:  # It reports all but those in its own arguments.
        raise InputError(str(error)) from None
    finally:
        logger.removeFilter(_is_worth_saying)
        # Its scheduler leaves timers that would hold the process for a second.
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer):
                thread.cancel()
