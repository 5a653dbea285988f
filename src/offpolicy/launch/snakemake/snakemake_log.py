"""Corrects what Snakemake's log says of our jobs, and keeps it off the command's terminal."""

import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from snakemake.logging import logger

_MOST_FILES = 12  # Of a job's inputs or outputs.
# Snakemake's words on a job that failed. Our own account of it is shorter, and has its log.
_OF_A_FAILED_JOB = re.compile(
    "CalledProcessError|Error in rule|Exiting because a job|At least one job did not"
)


def keep_off_the_terminal() -> None:
    """Lets only Snakemake's warnings and its own errors reach the terminal."""

    def is_trouble(record: logging.LogRecord) -> bool:
        is_of_a_job = _event(record) == "job_error" or _OF_A_FAILED_JOB.search(str(record.msg))
        return record.levelno >= logging.WARNING and not is_of_a_job

    for handler in logger.handlers:
        if handler.name == "DefaultStreamHandler":
            handler.addFilter(is_trouble)


def write_to(file: Path, workflow: Any) -> None:
    """Starts a new copy of Snakemake's log in a file."""
    if not any(getattr(handler, "baseFilename", "") == str(file) for handler in logger.handlers):
        file.unlink(missing_ok=True)
        logger.addHandler(workflow.logger_manager._default_filehandler(file))


def describe_jobs(reason_for: Callable[[str], str | None]) -> None:
    """Gives our jobs their true reasons, in place of "Forced execution", and shortens their lists.

    `reason_for` takes a rule's name, and returns None if the rule is not ours.
    """

    def corrected(record: logging.LogRecord) -> bool:
        entry = vars(record)
        if _event(record) == "job_info" and (reason := reason_for(entry["rule_name"])):
            entry["reason"] = reason
            for side in ("input", "output"):
                if (more := len(entry[side]) - _MOST_FILES) > 0:
                    entry[side] = [*entry[side][:_MOST_FILES], f"and {more:,} more"]
        return True

    for handler in logger.handlers:
        handler.filters.insert(0, corrected)


def _event(record: logging.LogRecord) -> str:
    return str(getattr(getattr(record, "event", None), "value", ""))
