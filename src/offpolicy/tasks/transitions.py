"""Reads a log of transitions, and checks it against the task."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Array, Ints
from offpolicy.common.errors import InputError
from offpolicy.inputs.sheets import Sheet, cell_number, from_arrays, read_data
from offpolicy.tasks.model import END, Model
from offpolicy.tasks.recorded import COUNT_FROM_ZERO, UNKNOWN, numbering, rows_by_run

LOG_COLUMNS = ("run", "state", "action", "next_state")


class Log:
    """A log of transitions, as the task's outcomes."""

    def __init__(self, path: Path, model: Model) -> None:
        self.model = model
        self.sheet = _log_sheet(path)
        self.rows = rows_by_run(self.sheet)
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
                    cure = COUNT_FROM_ZERO.format(what)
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
        return self.outcomes[np.array(whole)].astype(np.int32)

    def _match(self, state_shift: int, action_shift: int) -> Ints:
        model, sheet = self.model, self.sheet
        state = sheet.read("state", numbering(model.states, state_shift))
        action = sheet.read("action", numbering(model.actions, action_shift))
        after = sheet.read("next_state", numbering(model.states, state_shift))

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
            after == UNKNOWN,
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
            "action {action} leads from state {state} to {next_state} in several ways",
            "Give each its own next state, or let the task sample its runs.",
        )
        came_from = np.full(len(state), UNKNOWN)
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
                f"{path}: has no column '{name}'. It has: {', '.join(list(columns)[:9])}. "
                f"Head the columns {', '.join(LOG_COLUMNS)}."
            )
    if not len(data):
        raise InputError(f"{path}: has a header and no rows. Save the transitions in it.")
    return Sheet(path, columns, data.lines, data.has_header)
