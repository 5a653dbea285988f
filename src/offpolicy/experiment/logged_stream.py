"""Makes the stream that jobs read of one question on a log, and the record that repeats it."""

import math
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.common.digests import digest
from offpolicy.experiment.experiment import Files, SharedFile, TaskRecord
from offpolicy.experiment.logged_coding import log_coding
from offpolicy.experiment.logged_runs import LogSplit, RunRequest, logged_runs
from offpolicy.inputs.entry import Entry
from offpolicy.measures.returns import LEAST_DISCOUNT
from offpolicy.tasks.logs.stream_log import LogQuestion
from offpolicy.tasks.streams.coding_keys import coding_as_keys
from offpolicy.tasks.streams.logged import (
    EVALUATION_FILE,
    STEPS_FILE,
    LoggedStream,
    Signal,
)
from offpolicy.tasks.streams.stream import Stream, save_evaluations


@dataclass(frozen=True)
class StreamRuns:
    """Holds a stream that has been cut into runs."""

    stream: Stream
    record: TaskRecord
    runs: int
    rerun_runs: int
    steps: int  # How many steps a run learns from. With `episodes`, about so many.
    spare: int  # How many steps after those every run can hold out.
    # Says whether each run has a whole return in so many held-out steps. A simulator is trusted to.
    has_returns: Callable[[int], bool] = lambda held_out: True


def runs_of_a_log(question: LogQuestion, request: RunRequest, keys: dict[str, Entry]) -> StreamRuns:
    """Takes the runs from a user's log, which the record copies."""
    log = question.log
    if request.episodes and question.gamma == 0:
        raise keys["episodes"].error("with `gamma: 0` every step is an episode. Give `steps`.")
    split = logged_runs(log, request, keys)
    coding, evaluations, outside_box = log_coding(log, split)
    if len(evaluations) > 1:
        evaluations = [evaluations[run] for run in split.of_file]
    stream = LoggedStream(
        name=question.name,
        size=coding.size if coding else log.size,
        active=coding.active if coding else log.active,
        head=question.head(coding),
        coding=coding,
        contents=question.contents,
        signal=question.signal or Signal(),
        max_pi_b=(min(log.survey.max_pi_b), max(log.survey.max_pi_b)),
        starts=split.starts,
        stops=split.stops,
        evaluations=evaluations,
        action_values=log.keys.action_values,
        has_only_ratios=log.has_only_ratios,
        is_on_policy=log.survey.is_on_policy,
        outside_box=outside_box,
    )
    return StreamRuns(
        stream,
        _record(question, stream, has_rerun=split.rerun_runs > 0),
        split.runs,
        split.rerun_runs,
        steps=int(np.max(split.learned - split.starts)),
        spare=int(np.min(split.stops - split.learned)),
        has_returns=partial(_has_returns, question, split),
    )


def keys_of_stored_steps(stream: Stream, features: object, has_values: bool) -> dict[str, Any]:
    """Returns the task by which a record reads the steps that its folder keeps."""
    task = {"name": stream.name, "stream": STEPS_FILE, "features": features}
    if stream.action_values:
        task["values"] = "action"
    if has_values:
        task["evaluation"] = EVALUATION_FILE
    return task


def _record(question: LogQuestion, stream: LoggedStream, has_rerun: bool) -> TaskRecord:
    log = question.log
    features = coding_as_keys(stream.coding) if stream.coding else stream.size
    task = keys_of_stored_steps(stream, features, bool(log.evaluations))
    if log.keys.state:
        task["state"] = log.keys.state  # `predict` finds these columns in a table.
    files: Files = {STEPS_FILE: log.copy_steps}
    # A lone question's discount is in its copy. A second discount makes it a shared copy.
    copied = digest(log.survey.digests, list(log.runs.values()), log.keys.gammas[:2])
    if signal := question.signal:
        files[STEPS_FILE] = SharedFile(copied, log.copy_steps)
        if log.is_shared_copy:  # The tasks of one record name links to the same file.
            status = log.path.stat()
            key = digest(status.st_dev, status.st_ino)
            files[STEPS_FILE] = SharedFile(key, partial(_copy, log.path))
        task["reward"] = signal.reward
        if question.gamma is not None:
            task["gamma"] = question.gamma
    if log.evaluations:
        files[EVALUATION_FILE] = partial(save_evaluations, by_run=log.evaluations)
    copy_bytes = int(log.lengths.sum()) * log.stored(log.survey.head).itemsize
    return TaskRecord(
        keys={"task": task},
        digest=digest(task, copied, log.evaluations),
        rerun_origins=dict.fromkeys(
            ("rerun_trajectories", "rerun_features"), "file" if has_rerun else "none"
        ),
        files=files,
        stream_bytes=copy_bytes // len(log.questions),
    )


def _copy(source: Path, file: Path) -> None:
    shutil.copyfile(source, file)


def _has_returns(question: LogQuestion, split: LogSplit, held_out: int) -> bool:
    """Says whether every run has a step whose return counts, among its first held-out ones."""
    ends, truncations, gaps = question.log.breaks
    cuts = np.union1d(truncations, gaps)
    gamma = question.log.survey.highest_gamma if question.gamma is None else question.gamma
    horizon = math.inf if gamma == 1 else math.log(LEAST_DISCOUNT) / math.log(max(gamma, 1e-9))

    def inside(positions: Any, first: int) -> Any:
        return positions[slice(*np.searchsorted(positions, (first, first + held_out), "right"))]

    for first in split.learned.tolist():
        unbroken = np.diff([first, *inside(cuts, first), first + held_out])
        if not len(inside(ends, first)) and unbroken.max() <= horizon:
            return False
    return True
