"""Finds the second samples that `t.again` returns, where a log is a folder's copy of a roll-out."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from offpolicy.common.digests import digest
from offpolicy.experiment.logged_stream import StreamRuns
from offpolicy.tasks.logs.stream_log import LogQuestion
from offpolicy.tasks.streams.logged import (
    SECOND_SAMPLES_FILE,
    STEPS_FILE,
    LoggedStream,
    Signal,
    as_learned,
)
from offpolicy.tasks.streams.steps import (
    create_steps,
    is_steps_file,
    paired,
    read_steps,
    writing_steps,
)


def with_stored_second_samples(runs: StreamRuns, question: LogQuestion) -> StreamRuns:
    """Returns a log's runs with the second samples that a roll-out has left beside its steps."""
    log, stream = question.log, runs.stream
    assert isinstance(stream, LoggedStream)
    file = log.path.with_name(Path(SECOND_SAMPLES_FILE).name)
    if log.path.name != Path(STEPS_FILE).name or not (log.is_our_copy and file.is_file()):
        return runs
    if question.signal or log.keys.rewards:  # Its rewards are no longer the environment's.
        return runs
    if not is_steps_file(file) or _layout(file) != _layout(log.path):
        raise log.keys.entry.error(
            f"{file} does not hold a second sample of each step. Restore it, or delete it."
        )

    count, signal = int(log.lengths.sum()), Signal(gamma=question.gamma)
    contents = digest(stream.contents, [digest(steps) for steps in read_steps(file, 0, count)])
    first = as_learned(next(read_steps(file, 0, len(stream.head))), signal, stream.coding)
    head = paired(stream.head[: len(first)], first)
    record = replace(
        runs.record,
        digest=digest(runs.record.digest, contents),
        files=runs.record.files | {SECOND_SAMPLES_FILE: partial(_copy, file, count, signal)},
        stream_bytes=2 * runs.record.stream_bytes,
    )
    stream = replace(stream, has_second_samples=True, head=head, contents=contents)
    return replace(runs, stream=stream, record=record)


def _layout(file: Path) -> tuple[object, ...]:
    steps = np.load(file, mmap_mode="r")
    return steps.dtype, steps.shape


def _copy(source: Path, count: int, signal: Signal, file: Path) -> None:
    """Copies the second samples, with any discount that the task puts in the place of theirs."""
    create_steps(file, np.load(source, mmap_mode="r").dtype, count)
    with writing_steps(file) as writer:
        position = 0
        for steps in read_steps(source, 0, count):
            writer.write(position, as_learned(steps, signal, None))
            position += len(steps)
