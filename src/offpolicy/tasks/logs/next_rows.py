"""Completes each step from the next row of its run, in a log that has no next states."""

from collections.abc import Iterator

import numpy as np

from offpolicy.common.arrays import Bools, Ints
from offpolicy.common.errors import warn
from offpolicy.tasks.logs.log_rows import marks_episodes
from offpolicy.tasks.logs.step_batches import StepBatch, StepReader
from offpolicy.tasks.logs.time_column import TimeCheck
from offpolicy.tasks.streams.steps import feature_fields


def completed_batches(reader: StepReader) -> Iterator[StepBatch]:
    """Yields a log's steps, each with its next state and its cumulant.

    The last row that a run has in a batch waits for the next batch. The very last has no next row.
    It is marked so, and `stream_episodes` keeps it only if its episode ends there.
    """
    waiting, times = None, TimeCheck(reader.clock)
    for batch in reader.batches():
        if not reader.needs_next_rows:
            yield batch
            continue
        if _ends_where_others_start(batch) and not waiting:
            warn(
                f"{batch.sheet.path}: each episode is read as ending before `episode_starts`, as "
                "Stable-Baselines3 reads it. At a time limit, that library has added its own value "
                "estimate to the reward. Log `terminated` and `truncated` to avoid that."
            )
        if waiting:
            batch = batch.after(waiting)
        following = _next_in_run(batch.steps["run"])
        waiting = batch.take(following < 0)
        if (has_next := following >= 0).any():
            yield _completed(reader, batch.take(has_next), batch, following[has_next], times)
    if waiting:
        times.conclude()
        waiting.marks["has_no_next"][:] = True
        if reader.lacks_next_cumulants:
            waiting.rewards[:] = waiting.steps["reward"] = 0
        if not marks_episodes(columns_of(waiting)):
            waiting = waiting.take(waiting.steps["gamma"] == 0)
        if len(waiting.rows):
            yield waiting


def _ends_where_others_start(batch: StepBatch) -> bool:
    sheet = batch.sheet
    return "episode_starts" in sheet and "terminated" not in sheet and "done" not in sheet


def columns_of(batch: StepBatch) -> frozenset[str]:
    """Returns the names of a log's columns, with `terminated` if `episode_starts` stands for it."""
    implied = ["terminated"] if _ends_where_others_start(batch) else []
    return frozenset([*batch.sheet.columns, *implied])


def _next_in_run(runs: Ints) -> Ints:
    """Returns the position of the next row in each row's run, or −1 if there is none.

    >>> _next_in_run(np.array([0, 1, 0, 1, 1])).tolist()
    [2, 3, -1, 4, -1]
    """
    order = np.argsort(runs, kind="stable")
    goes_on = runs[order[:-1]] == runs[order[1:]]
    following = np.full(len(runs), -1)
    following[order[:-1][goes_on]] = order[1:][goes_on]
    return following


def _completed(
    reader: StepReader, batch: StepBatch, rows: StepBatch, following: Ints, times: TimeCheck
) -> StepBatch:
    """Fills in a batch from the `rows` that are `following` its own, and returns it."""
    steps, marks = batch.steps, batch.marks
    next_marks = {name: values[following] for name, values in rows.marks.items()}
    if _ends_where_others_start(batch):
        marks["terminated"] = next_marks["episode_starts"] & ~marks["truncated"]
        steps["gamma"][marks["terminated"]] = 0
    stops: Bools = marks["done"] | marks["terminated"] | marks["truncated"]
    stops |= marks["episode"] != next_marks["episode"]
    if reader.lacks_next_states:
        x, x_next = feature_fields(steps.dtype)
        steps[x_next] = rows.steps[x][following]
    if reader.lacks_next_cumulants:
        batch.rewards[:] = np.where(stops[:, None], 0, rows.rewards[following])
        steps["reward"] = batch.rewards[:, 0]
    goes_on = ~stops & (steps["gamma"] > 0)
    times.add(batch.sheet, batch.rows[goes_on], (next_marks["time"] - marks["time"])[goes_on])
    return batch
