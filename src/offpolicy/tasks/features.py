"""Reads users' features, and checks them against the task."""

from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.common.errors import InputError, quoted
from offpolicy.inputs.sheets import Sheet, cell_number, is_number, read_data
from offpolicy.tasks.description import MAX_FEATURES
from offpolicy.tasks.model import Model
from offpolicy.tasks.recorded import COUNT_FROM_ZERO, numbering, rows_by_run


def read_features(path: Path, model: Model) -> Floats:
    """Run × state × feature, or state × feature if the file has one set for all runs."""
    data = read_data(path, ("run", "state"))
    features = _feature_rows(data, model) if isinstance(data, Sheet) else data
    states = len(model.states)
    if features.dtype.kind not in "biuf" or features.ndim not in (2, 3) or not features.size:
        raise InputError(
            f"{path}: holds {features.dtype} of shape {features.shape}. "
            "Save numbers, of shape (runs, states, features) or (states, features)."
        )
    if features.shape[-2] != states:
        raise InputError(
            f"{path}: has features for {features.shape[-2]} states, but the task has {states}. "
            "Give a row for each state."
        )
    for *run, state, feature in np.argwhere(~np.isfinite(features)):
        place = f"{f'run {run[0]}, ' if run else ''}state {state}, feature {feature}"
        raise InputError(f"{path}: {place} is not finite. Give a number.")
    count = features.shape[-1]
    if count > MAX_FEATURES:
        raise InputError(f"{path}: past the limit of {MAX_FEATURES:,} features. Use fewer.")
    if model.initial_weights is not None and len(model.initial_weights) != count:
        raise InputError(
            f"{path}: has {count} features, but the task has {len(model.initial_weights)} "
            "initial weights. Give as many features."
        )
    return np.ascontiguousarray(features, float) + 0.0


def _feature_rows(sheet: Sheet, model: Model) -> Floats:
    states = len(model.states)
    names = [name for name in sheet.columns if name not in ("run", "state")]
    # A column of remarks, with text and no number at all, is not a feature.
    texts = {name: list(filter(None, sheet.columns[name].cells)) for name in names}
    names = [name for name, cells in texts.items() if not cells or any(map(is_number, cells))]
    if not names or not len(sheet):
        raise InputError(f"{sheet.path}: has no features. Give a column for each.")
    if set(names) == {"feature", "value"}:
        raise InputError(f"{sheet.path}: has a row for each feature. Give a column for each.")
    values = np.column_stack([sheet.read(name, cell_number) for name in names])
    runs = rows_by_run(sheet)
    if "run" not in sheet.columns:
        # pandas heads unnamed columns 0, 1, 2, …, which looks like a row of data.
        numbered = np.array_equal(values[0], np.arange(len(names)))
        first = int(numbered and not sheet.has_header and len(values) % states == 1)
        runs = np.split(runs[0][first:], range(states, len(values) - first, states))
    for rows in runs:
        if len(rows) != states:
            raise sheet.error(
                rows[0],
                f"the features that start here are for {len(rows)} states, but the task has "
                f"{states}. Give a row for each state.",
            )
    if "state" in sheet.columns:
        state = sheet.read("state", numbering(model.states))
        from_one = (sheet.read("state", numbering(model.states, shift=1)) >= 0).all()
        for row in np.flatnonzero(state < 0):
            cure = COUNT_FROM_ZERO.format("states") if from_one else "Use the task's states."
            raise sheet.error(row, f"unknown state {quoted(sheet.cell('state', row))}. {cure}")
        runs = [rows[np.argsort(state[rows], kind="stable")] for rows in runs]
        for rows in runs:
            for row in rows[1:][np.diff(state[rows]) == 0]:
                raise sheet.error(row, "this state is repeated. Give one row for each state.")
    sets = values[np.array(runs)]
    return sets[0] if len(sets) == 1 and "run" not in sheet.columns else sets
