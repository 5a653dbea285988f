"""Reads a stream's `evaluation`: the states whose true values are known."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import plain_name
from offpolicy.inputs.dataframes import Frame
from offpolicy.inputs.sheets import ListColumn, NumberColumn, Sheet
from offpolicy.tasks.logs.log_columns import UsedBy, known_columns, read_column
from offpolicy.tasks.logs.sensors import Sensors, with_sensors
from offpolicy.tasks.logs.stream_columns import FeatureColumns, batches_of, with_features_named
from offpolicy.tasks.run_column import RunName, RunNames, rows_by_code
from offpolicy.tasks.streams.steps import widened
from offpolicy.tasks.streams.stream import Evaluation

MAX_EVALUATION_BYTES = 200 << 20


def states_under_main_names(state: list[str], required: tuple[str, ...], sheet: Sheet) -> Sheet:
    """Returns a table of states with `x` or `active`, which the columns in `state` may make."""
    if state and ("x" not in sheet or "x" in map(plain_name, state)):
        sensors = Sensors(sheet)
        x = ListColumn.of(np.hstack([sensors.now(name, "state") for name in state]))
        others = {name: each for name, each in sheet.columns.items() if name not in sensors.used}
        sheet = replace(sheet, columns=others | {"x": x})
    sheet, known = with_features_named(sheet, UsedBy.EVALUATION)
    return sheet.using(known.aliases, ("active" if "active" in sheet else "x", *required))


def read_evaluations(
    source: Path | Frame, state: list[str], features: FeatureColumns, log: Path, runs: list[RunName]
) -> list[Evaluation]:
    """Returns the states for each of the log's `runs`, or one set of states for all of them.

    `state` names the columns that make x, if the task does.
    """
    names = RunNames()
    known = with_sensors(known_columns(UsedBy.EVALUATION), state)
    feature_batches, number_batches, size = [], [], 0
    for sheet in batches_of(source, known, partial(states_under_main_names, state, ("value",))):
        path = sheet.path
        if sheet.shape and "run" not in sheet:
            sheet.columns["run"] = NumberColumn(np.arange(len(sheet)) // sheet.shape[-1])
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
