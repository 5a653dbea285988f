"""Turns the states that a user gives to `predict` into features, and so into values."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array, Floats, copied_array
from offpolicy.common.errors import InputError, InputWarning, quoted, suggest, warn
from offpolicy.inputs.dataframes import Frame, is_table
from offpolicy.inputs.entry import Entry
from offpolicy.inputs.formats import read_batches
from offpolicy.inputs.sheets import ListColumn, Sheet
from offpolicy.simulation.mdp_source import MdpSource
from offpolicy.tasks.logs.evaluation_file import states_under_main_names
from offpolicy.tasks.logs.log_columns import UsedBy, known_columns
from offpolicy.tasks.logs.sensors import with_sensors
from offpolicy.tasks.logs.stream_columns import FeatureColumns
from offpolicy.tasks.mdp.state_names import numbering
from offpolicy.tasks.streams.coding import Coding
from offpolicy.tasks.streams.coding_keys import read_coding
from offpolicy.tasks.streams.coverage import Coverage
from offpolicy.tasks.streams.steps import stretch_rows, values_of
from offpolicy.tasks.streams.stream import Stream

_PLACE = "predict: `states`"


def values_of_states(source: MdpSource, run: int, weights: Floats, states: Any) -> Floats:
    """Returns target × state: the values of a finite task's states, given by name or number.

    With action values it returns target × state × action, with NaN where a state lacks the action.
    """
    if np.squeeze(states).ndim > 1:
        raise InputError(f"{_PLACE} is a matrix. Give a list of the states' names or numbers.")
    names, find = source.model.states, numbering(source.model.states)
    written, positions = np.unique(np.asarray(states).astype(str), return_inverse=True)
    numbers = [find(state) for state in written.tolist()]
    for state, number in zip(written.tolist(), numbers, strict=True):
        if number < 0:
            raise InputError(
                f"{_PLACE} has the unknown state {quoted(state)}. {suggest(state, names)}"
            )
    features = source.sampler.features(run)
    values = np.array([values_of(features, each) for each in weights])
    if (model := source.model).action_values:
        is_known = np.repeat(model.terminal, model.items_per_state)
        is_known[model.item] = True
        values = np.where(is_known, values, np.nan).reshape(len(weights), len(names), -1)
    return values[:, np.array(numbers, int)[positions.ravel()]]


def values_on_a_stream(
    stream: Stream, record: dict[str, Any], weights: Floats, states: Any
) -> Floats:
    """Returns the values of an array of states, or of a table with the task's `state` columns.

    If each action has a block of the state's features, it returns state × action.
    """
    names = record["task"].get("state", [])
    blocks = stream.blocks or int(record["provenance"].get("blocks", 0))
    by_block = weights.reshape(blocks or 1, -1)
    coding = stream.coding or _coding_of_an_environment(record)
    width = len(coding.box) if coding else by_block.shape[1]
    columns = FeatureColumns(width, are_states=bool(coding))
    # Steps are dense for the sake of the target's x′ even where a function lists the features.
    listed = int(record["provenance"].get("active", stream.active))
    sheets = _table(states, names) if is_table(states) else [_array(states, listed, columns)]
    batches: Iterable[Array] = [columns.read(sheet) for sheet in sheets]
    if coding:
        rows = np.concatenate(list(batches))
        if outside := Coverage(coding.box, names).add(rows).outside_words():
            warn(f"predict: {outside}")
        batches = map(coding, np.split(rows, range(0, len(rows), stretch_rows(stream.dtype))[1:]))
    values = np.vstack([np.column_stack([values_of(x, w) for w in by_block]) for x in batches])
    return values if blocks else values[:, 0]


def _coding_of_an_environment(record: dict[str, Any]) -> Coding | None:
    """Returns the coding that made the features of rolled-out steps, if a built-in one did."""
    made_by = record["provenance"].get("features")
    if isinstance(made_by, str):
        warn(f"{_PLACE} is read as features, since the folder lacks the function that makes them.")
    return read_coding(Entry(made_by, "resolved.yaml"), None) if isinstance(made_by, dict) else None


def _table(states: Any, names: list[str]) -> list[Sheet]:
    """Returns a table's batches with the column `x` or `active`. It may have any others."""
    known = with_sensors(known_columns(UsedBy.EVALUATION), names)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        sheets = read_batches(Frame(states, _PLACE), known)
        return [states_under_main_names(names, (), sheet) for sheet in sheets]


def _array(states: Any, listed: int, columns: FeatureColumns) -> Sheet:
    """Returns an array as a table with the column `x`, or with `active` if it lists features.

    `listed` is the most features that a state lists, or 0 if they are dense.
    """
    lists_features = bool(listed) and not columns.are_states
    try:
        if lists_features and np.ndim(states[0]):  # Such lists may differ in length.
            rows = [np.asarray(row, float) for row in states]
            column = ListColumn(np.concatenate(rows), np.array(list(map(len, rows))))
        else:
            matrix = copied_array(states).astype(float)
            is_one_state = matrix.ndim < 2 and columns.width != 1
            column = ListColumn.of(matrix.reshape(1, -1) if is_one_state else np.atleast_1d(matrix))
    except (ValueError, TypeError, IndexError):
        raise InputError(f"{_PLACE} is no array of numbers. Give a row for each state.") from None
    if not len(column):
        raise InputError(f"{_PLACE} is empty. Give a row for each state.")
    is_dense = np.all(column.lengths == columns.size) and columns.size > listed
    return Sheet(Path(_PLACE), {"active" if lists_features and not is_dense else "x": column})
