"""Reads a file of features, and checks it against the task's states."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.common.errors import InputError, quoted, warn
from offpolicy.common.text import plain_name
from offpolicy.inputs.cells import is_missing, is_number
from offpolicy.inputs.entry import Entry
from offpolicy.inputs.entry_arrays import real_array
from offpolicy.inputs.formats import read_data
from offpolicy.inputs.sheets import Column, KnownColumns, Sheet, warn_ignored
from offpolicy.tasks.mdp.feature_families import MAX_FEATURES
from offpolicy.tasks.mdp.state_names import COUNT_FROM_ZERO, numbering
from offpolicy.tasks.run_column import rows_by_run

_KEYS = ("run", "state")
_LIKE_KEYS = ("s", "states", "state_id", "obs", "id", "run_id", "runs", "seed")


def given_features(
    entry: Entry, states: tuple[str, ...], actions: tuple[str, ...] | None = None
) -> tuple[Floats, bool]:
    """Returns the features in an entry's file or array, and whether the first axis is runs.

    One run's are state × feature. Given the `actions`, they may be state × action × feature.
    """
    if entry.is_list:
        return _checked(real_array(entry), states, actions, entry.place)
    path = entry.file()
    data = read_data(path, KnownColumns.named(*_KEYS, *["action"] if actions else []))
    if isinstance(data, Sheet):
        are_of_pairs = actions and "action" in data
        data = _pair_rows(data, states, actions) if are_of_pairs else _feature_rows(data, states)
    return _checked(data, states, actions, str(path))


def _checked(
    features: Array, states: tuple[str, ...], actions: tuple[str, ...] | None, place: str
) -> tuple[Floats, bool]:
    """Checks the features' shape and values, and returns what `given_features` does."""
    shapes = "(runs, states, features) or (states, features)"
    if actions:
        shapes = f"(states, actions, features), the same with runs in front, {shapes}"
    ranks = (2, 3, 4) if actions else (2, 3)
    if features.dtype.kind not in "biuf" or features.ndim not in ranks or not features.size:
        raise InputError(
            f"{place}: holds {features.dtype} of shape {features.shape}. "
            f"Save numbers, of shape {shapes}."
        )
    if actions and len(actions) > 1 and features.shape[:-1] == (len(states) * len(actions),):
        features = features.reshape(len(states), len(actions), -1)
    axes = _axes(features.shape[:-1], len(states), len(actions or ()), place)
    if (bad := np.argwhere(~np.isfinite(features))).size:
        where = ", ".join(map("{} {}".format, (*axes, "feature"), bad[0]))
        raise InputError(f"{place}: {where} is not finite. Give a number.")
    if features.shape[-1] > MAX_FEATURES:
        raise InputError(f"{place}: past the limit of {MAX_FEATURES:,} features. Use fewer.")
    return np.ascontiguousarray(features, float) + 0.0, axes[0] == "run"


def _axes(shape: tuple[int, ...], states: int, actions: int, place: str) -> tuple[str, ...]:
    """Names the axes before the features. `actions` is 0 for state values."""
    if shape[-2:] == (states, actions):
        return ("run", "state", "action")[-len(shape) :]
    if len(shape) == 3 or shape[-1] != states:
        cure = "Give a row for each state."
        if actions:
            cure = f"For its {actions} actions, give (states, actions, features)."
        elif shape[0] == states:
            cure += " Features for each action need `values: action` in the task."
        given = f"{shape[1]} states and {shape[2]} actions" if shape[2:] else f"{shape[-1]} states"
        raise InputError(f"{place}: has features for {given}, but the task has {states}. {cure}")
    return ("run", "state")[-len(shape) :]


def _pair_rows(sheet: Sheet, states: tuple[str, ...], actions: tuple[str, ...] | None) -> Floats:
    """Returns the features in a table that has a row for each state and action of each run."""
    assert actions is not None
    if "state" not in sheet:
        raise InputError(f"{sheet.path}: has an `action` column. Add a `state` column beside it.")
    numbers = {}
    for column, names in (("state", states), ("action", actions)):
        numbers[column] = sheet.read(column, numbering(names))
        if (numbers[column] < 0).any():
            row = np.argmax(numbers[column] < 0)
            cell = quoted(sheet.cell(column, row))
            raise sheet.error(row, f"unknown {column} {cell}. Use a name, or a number from 0.")
    pair, count = numbers["state"] * len(actions) + numbers["action"], len(states) * len(actions)
    runs = [rows[np.argsort(pair[rows], kind="stable")] for rows in rows_by_run(sheet)]
    for rows in runs:
        if (wrong := np.flatnonzero(np.bincount(pair[rows], minlength=count) != 1)).size:
            state, action = divmod(wrong[0], len(actions))
            raise InputError(
                f"{sheet.path}: state {states[state]}, action {actions[action]} is missing or "
                "repeated. Give one row for each pair."
            )
    columns = [sheet.numbers(name) for name in sheet.columns if name not in (*_KEYS, "action")]
    if not columns:
        raise InputError(f"{sheet.path}: has no features. Give a column for each.")
    sets = np.column_stack(columns)[np.reshape(runs, (len(runs), len(states), len(actions)))]
    return sets if "run" in sheet else sets[0]


def _feature_rows(sheet: Sheet, states: tuple[str, ...]) -> Floats:
    """Returns the features in a table that has a row for each state of each run."""
    if sheet.shape is not None:
        raise InputError(
            f"{sheet.path}: has several matrices, which could be runs or features. Save one "
            "array, of shape (runs, states, features) or (states, features)."
        )
    sheet = _without_labels(sheet, states)
    names = [name for name in sheet.columns if name not in _KEYS]
    if not names or not len(sheet):
        raise InputError(f"{sheet.path}: has no features. Give a column for each.")
    if set(names) == {"feature", "value"}:
        raise InputError(f"{sheet.path}: has a row for each feature. Give a column for each.")
    values = np.column_stack([sheet.numbers(name) for name in names])
    _warn_of_other_readings(sheet, names, values, states)

    runs = rows_by_run(sheet)
    if "run" not in sheet:
        # pandas heads unnamed columns 0, 1, 2, …, which looks like a row of data.
        numbered = np.array_equal(values[0], np.arange(len(names)))
        first = int(numbered and not sheet.has_header and len(values) % len(states) == 1)
        runs = np.split(runs[0][first:], range(len(states), len(values) - first, len(states)))
    for rows in runs:
        if len(rows) != len(states):
            raise sheet.error(
                rows[0],
                f"the features that start here are for {len(rows)} states, but the task has "
                f"{len(states)}. Give a row for each state.",
            )
    if "state" in sheet:
        runs = _by_state(sheet, runs, states)
    else:
        for index in sheet.indexes:
            _check_index(sheet.path, index, np.array(runs), states)
    sets = values[np.array(runs)]
    return sets[0] if len(sets) == 1 and "run" not in sheet else sets


def _warn_of_other_readings(
    sheet: Sheet, names: list[str], values: Floats, states: tuple[str, ...]
) -> None:
    """Warns if a feature's column looks like labels, or the table transposed."""
    doubtful = [name for name in names if name in _LIKE_KEYS]
    if not sheet.has_header and min(values.shape) > 1 and len(states) > 2:
        counts_states = np.array_equal(values[: len(states), 0] - values[0, 0], range(len(states)))
        if counts_states:
            doubtful.append(names[0])
    for name in doubtful:
        warn(
            f"{sheet.path}: the column {quoted(name)} is read as a feature. If it says which state "
            "or run a row is for, head it `state` or `run`; if not, give it another name."
        )
    headed_by_states = names == list(map(plain_name, states)) and not names[0].isdigit()
    if headed_by_states and "state" not in sheet and not np.array_equal(values, values.T):
        warn(
            f"{sheet.path}: each row is read as a state, though the columns have the states' "
            "names. Add a `state` column, and transpose the table if each column is a state."
        )


def _is_text(column: Column) -> bool:
    """Says whether a column has words and no numbers."""
    return (
        column.numbers() is None
        and not column.is_empty
        and not any(map(is_number, column.coded[0]))
    )


def _without_labels(sheet: Sheet, states: tuple[str, ...]) -> Sheet:
    """Drops the columns of text. One that names the states becomes the `state` column."""
    labels = {quoted(n): c for n, c in sheet.columns.items() if n not in _KEYS and _is_text(c)}
    columns = {
        name: column for name, column in sheet.columns.items() if column not in labels.values()
    }
    indexes = [index for index in sheet.indexes if index.numbers() is not None]
    labels |= {f"row index {k + 1}": c for k, c in enumerate(sheet.indexes) if c not in indexes}
    find = numbering(states)

    def share_of_states(name: str) -> float:
        cells = labels[name].coded[0]
        return sum(find(cell) >= 0 and not is_missing(cell) for cell in cells) / len(states)

    if (
        labels
        and "state" not in sheet
        and share_of_states(best := max(labels, key=share_of_states)) >= 0.5
    ):
        columns["state"] = labels.pop(best)
    order = "" if "state" in columns else " Rows go by position."
    warn_ignored(sheet.path, list(labels), f"Text that names no states is no feature.{order}")
    return replace(sheet, columns=columns, indexes=indexes)


def _check_index(path: Path, index: Column, runs: Ints, states: tuple[str, ...]) -> None:
    """Checks that an index of numbers does not put the rows in another order."""
    cells, codes = index.coded
    in_order = np.arange(len(states))
    for shift in (0, 1):
        named = np.array([*map(numbering(states, shift), cells)])[codes][runs]
        if np.all(named == in_order):
            return
        if np.all(np.sort(named) == in_order):
            problem = (
                f"{path}: by position its rows are the states in the task's order, but by its "
                "index they are in another. Head the index `state`, or save the table without it."
            )
            if not index.counts_rows:
                raise InputError(problem)
            warn(f"{problem} They go by position.")
            return
    if not index.counts_rows:
        warn_ignored(path, ["the row index"], "Rows go by position.")


def _by_state(sheet: Sheet, runs: list[Ints], states: tuple[str, ...]) -> list[Ints]:
    """Returns each run's rows, sorted by the `state` column."""
    state = sheet.read("state", numbering(states))
    if (state < 0).any():
        row = np.argmax(state < 0)
        from_one = (sheet.read("state", numbering(states, shift=1)) >= 0).all()
        cure = COUNT_FROM_ZERO.format("states") if from_one else "Use the task's states."
        raise sheet.error(row, f"unknown state {quoted(sheet.cell('state', row))}. {cure}")
    runs = [rows[np.argsort(state[rows], kind="stable")] for rows in runs]
    for rows in runs:
        if (repeats := rows[1:][np.diff(state[rows]) == 0]).size:
            raise sheet.error(repeats[0], "this state is repeated. Give one row for each state.")
    return runs
