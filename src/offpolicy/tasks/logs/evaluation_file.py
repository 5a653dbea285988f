"""Reads a stream's `evaluation`: the states whose true values are known."""

from pathlib import Path

import numpy as np

from offpolicy.common.errors import InputError, quoted
from offpolicy.tasks.logs.log_columns import UsedBy, read_column
from offpolicy.tasks.logs.stream_columns import FeatureColumns, named_batches
from offpolicy.tasks.run_column import RunName, RunNames, rows_by_code
from offpolicy.tasks.streams.steps import widened
from offpolicy.tasks.streams.stream import Evaluation

MAX_EVALUATION_BYTES = 200 << 20


def read_evaluations(
    path: Path, features: FeatureColumns, log: Path, runs: list[RunName]
) -> list[Evaluation]:
    """Returns the states for each of the log's `runs`, or one set of states for all of them."""
    names = RunNames()
    feature_batches, number_batches, size = [], [], 0
    for sheet in named_batches(path, UsedBy.EVALUATION, required=("value",)):
        weights = read_column(sheet, "weight", default=1)
        sheet.refuse(weights < 0, "the weight is negative. Give 0 or more.")
        numbers = [read_column(sheet, "value"), weights, read_column(sheet, "stderr")]
        number_batches.append(np.array([*numbers, names.codes(sheet)]))
        feature_batches.append(features.read(sheet))
        size += feature_batches[-1].nbytes + number_batches[-1].nbytes
        if size > MAX_EVALUATION_BYTES:
            raise InputError(
                f"{path}: is past the limit of {MAX_EVALUATION_BYTES >> 20} MB. Shorten it."
            )
    x = np.concatenate([widened(batch, features.active) for batch in feature_batches])
    values, weights, stderrs, codes = np.hstack(number_batches)
    by_code = rows_by_code(codes.astype(np.int64))

    wanted = [by_code[0]]
    if len(names.seen) > 1 or (names.seen and len(runs) > 1):
        if unmatched := names.seen.keys() ^ runs:
            name = unmatched.pop()
            lacks = path if name in runs else log
            raise InputError(f"{lacks}: has no run {quoted(name)}. Give both files the same runs.")
        wanted = [by_code[names.seen[name]] for name in runs]
    if not all(weights[rows].any() for rows in wanted):
        raise InputError(f"{path}: all the weights of a run are 0. Give some state a weight.")
    return [Evaluation(x[rows], values[rows], weights[rows], stderrs[rows]) for rows in wanted]
