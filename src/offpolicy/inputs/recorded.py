"""Reads users' features and logs of transitions, and checks them against the task."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from offpolicy.arrays import Array, Floats, Ints
from offpolicy.errors import InputError, quoted
from offpolicy.inputs.sheets import Sheet, cell_number, from_arrays, is_number, read_data
from offpolicy.tasks.description import MAX_FEATURES
from offpolicy.tasks.model import END, Model

LOG_COLUMNS = ("run", "state", "action", "next_state")
_UNKNOWN = -2


def _numbering(names: tuple[str, ...], shift: int = 0) -> Callable[[str | None], int]:
    """Finds a state or an action by its name, or by its number less `shift`."""
    numbers = {name: number for number, name in enumerate(names)}
    folded = {name.casefold(): number for name, number in numbers.items()}
    numbered = any(name.isdigit() for name in names)

    def find(cell: str | None) -> int:
        if cell is None:
            return END
        with suppress(ValueError):
            if (value := cell_number(cell)).is_integer():
                number = int(value) - shift
                if value == END or numbered:
                    return numbers.get(str(number), END if value == END else _UNKNOWN)
                return number if 0 <= number < len(names) else _UNKNOWN
        ends = cell.casefold() in ("end", "terminal")
        return numbers.get(cell, folded.get(cell.casefold(), END if ends else _UNKNOWN))

    return find


def _runs(sheet: Sheet) -> list[Ints]:
    """The rows of each run. Runs go in the order of their numbers, or else as they appear."""
    if "run" not in sheet.columns:
        return [np.arange(len(sheet))]
    seen: dict[str, int] = {}

    def by_appearance(cell: str | None) -> int:
        if cell is None:
            raise ValueError("the cell is empty. Say which run the row belongs to.")
        return seen.setdefault(cell, len(seen))

    numbered = any(map(is_number, filter(None, sheet.columns["run"].cells)))
    run = sheet.read("run", cell_number if numbered else by_appearance)
    order = np.argsort(run, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(run[order])) + 1)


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
    runs = _runs(sheet)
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
        state = sheet.read("state", _numbering(model.states))
        from_one = (sheet.read("state", _numbering(model.states, shift=1)) >= 0).all()
        for row in np.flatnonzero(state < 0):
            cure = _COUNT_FROM_ZERO.format("states") if from_one else "Use the task's states."
            raise sheet.error(row, f"unknown state {quoted(sheet.cell('state', row))}. {cure}")
        runs = [rows[np.argsort(state[rows], kind="stable")] for rows in runs]
        for rows in runs:
            for row in rows[1:][np.diff(state[rows]) == 0]:
                raise sheet.error(row, "this state is repeated. Give one row for each state.")
    sets = values[np.array(runs)]
    return sets[0] if len(sets) == 1 and "run" not in sheet.columns else sets


_COUNT_FROM_ZERO = "The file seems to count {} from 1, but they count from 0. Subtract 1."


class Log:
    """A log of transitions, as the task's outcomes."""

    def __init__(self, path: Path, model: Model) -> None:
        self.model = model
        self.sheet = _log_sheet(path)
        self.rows = _runs(self.sheet)
        try:
            self.outcomes = self._match(0, 0)
        except _Contradiction as fault:
            row, problem, cure = fault.args
            for shifts, what in (
                ((1, 0), "states"),
                ((0, 1), "actions"),
                ((1, 1), "states and actions"),
            ):
                with suppress(_Contradiction):
                    self._match(*shifts)
                    cure = _COUNT_FROM_ZERO.format(what)
                    break
            raise self.sheet.error(row, f"{problem}. {cure}") from None

    def runs(self, count: int, steps: int) -> Array:
        """Run × step: the first `count` runs, and as many further ones as are long enough."""
        for rows in self.rows[:count]:
            if len(rows) < steps:
                raise self.sheet.error(
                    rows[-1],
                    f"the log is too short: this run ends after {len(rows):,} steps, but `steps` "
                    f"is {steps:,}. Lower `steps`, or record more.",
                )
        if len(self.rows) < count:
            raise self.sheet.error(
                len(self.sheet) - 1,
                f"the log is too short: it ends after {len(self.rows)} runs, but `runs` is "
                f"{count}. Lower `runs`, or record more.",
            )
        whole = [rows[:steps] for rows in self.rows if len(rows) >= steps]
        return self.outcomes[np.array(whole[: 2 * count])].astype(np.int32)

    def _match(self, state_shift: int, action_shift: int) -> Ints:
        model, sheet = self.model, self.sheet
        state = sheet.read("state", _numbering(model.states, state_shift))
        action = sheet.read("action", _numbering(model.actions, action_shift))
        after = sheet.read("next_state", _numbering(model.states, state_shift))

        def refuse(wrong: Array, problem: str, cure: str = "Check the log, and the task.") -> None:
            for row in np.flatnonzero(wrong):
                cells = {name: sheet.cell(name, row) or "(empty)" for name in LOG_COLUMNS[1:]}
                raise _Contradiction(row, problem.format(**cells), cure)

        count = f"The task has {len(model.states)} states, from {model.states[0]}."
        refuse(state < 0, "state {state} is not one of the task's", count)
        refuse(
            action < 0,
            "action {action} is not one of the task's",
            f"It has {', '.join(model.actions[:9])}, from 0.",
        )
        refuse(
            after == _UNKNOWN,
            "next_state {next_state} is not one of the task's",
            f"{count} Leave it empty at an episode's end.",
        )
        after = np.where(model.terminal[after], END, after)
        refuse(
            model.behaviour[state, action] == 0,
            "the behaviour never takes action {action} in state {state}",
        )

        def code(s: Array, a: Array, to: Array) -> Ints:
            return (s * len(model.actions) + a) * (len(model.states) + 1) + to + 1

        codes, first, counts = np.unique(
            code(model.state, model.action, model.next_state), return_index=True, return_counts=True
        )
        found = np.minimum(np.searchsorted(codes, code(state, action, after)), len(codes) - 1)
        refuse(
            codes[found] != code(state, action, after),
            "action {action} cannot lead from state {state} to {next_state}",
        )
        refuse(
            counts[found] > 1,
            "the task has several outcomes from state {state} to {next_state} under action {action}",
            "Give each its own next state, or let the task sample its runs.",
        )
        came_from = np.full(len(state), _UNKNOWN)
        for rows in self.rows:
            came_from[rows[1:]] = after[rows[:-1]]
        refuse(
            (came_from >= 0) & (came_from != state),
            "state {state} is not the next_state of the row before",
            "Keep each run's rows complete and in time order.",
        )
        refuse(
            (came_from == END) & (model.start[state] == 0),
            "an episode cannot start in state {state}",
        )
        if "reward" in sheet.columns and len(model.targets) == 1:
            expected = model.targets[0].reward[first[found]]
            differs = ~np.isclose(sheet.read("reward", cell_number), expected, rtol=1e-4, atol=1e-6)
            refuse(differs, "the reward is not the task's for action {action} in state {state}")
        return first[found]


class _Contradiction(Exception):
    """The row, what is wrong with it, and the cure."""


def _log_sheet(path: Path) -> Sheet:
    data = read_data(path, LOG_COLUMNS)
    if not isinstance(data, Sheet):
        if data.ndim != 2 or data.shape[1] != len(LOG_COLUMNS):
            raise InputError(f"{path}: has shape {data.shape}. Save the columns {LOG_COLUMNS}.")
        return from_arrays(path, dict(zip(LOG_COLUMNS, data.T, strict=True)))
    columns = {name.replace("nextstate", "next_state"): c for name, c in data.columns.items()}
    if not data.has_header and len(columns) == len(LOG_COLUMNS):
        columns = dict(zip(LOG_COLUMNS, columns.values(), strict=True))
    for name in LOG_COLUMNS[1:]:
        if name not in columns:
            raise InputError(
                f"{path}: has no column '{name}'. It has: {', '.join(list(columns)[:9])}. Head the columns {', '.join(LOG_COLUMNS)}."
            )
    if not len(data):
        raise InputError(f"{path}: has a header and no rows. Save the transitions in it.")
    return Sheet(path, columns, data.lines, data.has_header)
