"""Reads the log of a finite task, and hands out its runs."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats, Ints
from offpolicy.common.errors import InputError, warn
from offpolicy.inputs.array_files import from_arrays
from offpolicy.inputs.formats import read_data
from offpolicy.inputs.sheets import KnownColumns, Sheet
from offpolicy.tasks.logs.log_columns import UsedBy, known_columns
from offpolicy.tasks.logs.log_rows import Contradiction
from offpolicy.tasks.logs.matching import Moves
from offpolicy.tasks.logs.mdp_reading import LogReading, checked_reading, numbered_steps
from offpolicy.tasks.mdp.model import END, Model
from offpolicy.tasks.mdp.plausibility import warn_if_implausible
from offpolicy.tasks.mdp.state_names import COUNT_FROM_ZERO
from offpolicy.tasks.run_column import rows_by_run

_BY_POSITION = ("run", "state", "action", "next_state")  # The columns of a log with no header.
# What a user may have counted from 1, with the first state's and the first action's number.
_MISCOUNTS = {"states": (1, 0), "actions": (0, 1), "states and actions": (1, 1)}


@dataclass(frozen=True, eq=False)
class LoggedRuns:
    """Holds the runs that an experiment takes from a log. Each array is run × step."""

    outcomes: Array  # -1 past the end of a run.
    rewards: Floats | None  # None unless the task's rewards are noisy.
    truncations: Bools | None  # None if no episode is cut.


class Log:
    """Holds a log of transitions that has been checked against its finite task."""

    def __init__(self, path: Path, model: Model) -> None:
        self.model = model
        self.sheet = _log_sheet(path, model)
        self.reading = _only_reading(self.sheet, Moves(model))
        for message in self.reading.warnings:
            warn(message)
        self.lengths = np.bincount(self.reading.steps.run, minlength=1)
        self.starts = np.cumsum(self.lengths) - self.lengths
        if not self.lengths.any():
            raise InputError(f"{path}: has no step with a next state. Record more.")

    def steps_in(self, episodes: int) -> Ints:
        """Returns the steps in each run's first episodes, or more than it has if it has fewer."""
        reading = self.reading
        stops = np.flatnonzero(
            (self.model.next_state[reading.outcomes] == END) | reading.truncations
        )
        last_stop = np.minimum(np.searchsorted(stops, self.starts) + episodes - 1, len(stops))
        return np.append(stops, len(reading.outcomes))[last_stop] + 1 - self.starts

    def check_holds(self, count: int, needed: Ints, budget: str) -> None:
        """Checks that the log has `count` runs, and that these have the `needed` steps."""
        lengths = self.lengths
        if (is_short := (lengths < needed)[:count]).any():
            run = is_short.argmax()
            raise self.sheet.error(
                self.reading.steps.row[self.starts[run] + lengths[run] - 1],
                f"the log is too short: this run ends after {lengths[run]:,} steps, but the "
                f"experiment has {budget}. Lower `{budget.split()[-1]}`, or record more.",
            )
        if len(lengths) < count:
            raise self.sheet.error(
                len(self.sheet) - 1,
                f"the log is too short: it ends after {len(lengths)} runs, but `runs` is "
                f"{count}. Lower `runs`, or record more.",
            )

    def runs(self, count: int, needed: Ints) -> LoggedRuns:
        """Returns the `needed` steps of the first `count` runs that have so many."""
        reading = self.reading
        runs = np.flatnonzero(self.lengths >= needed)[:count]
        steps = np.arange(needed[runs].max())
        used = steps < needed[runs, None]
        chosen = (self.starts[runs, None] + steps) * used
        outcomes = reading.outcomes[chosen].astype(np.int32)
        truncations = reading.truncations[chosen] & used
        rewards = None
        if self.model.reward_noise and reading.steps.reward is not None:
            rewards = reading.steps.reward[chosen] * used
        used_rewards = None if rewards is None else rewards[used]
        warn_if_implausible(self.sheet.path, self.model, outcomes[used], used_rewards)
        outcomes[~used] = -1
        return LoggedRuns(outcomes, rewards, truncations if truncations.any() else None)


def _only_reading(sheet: Sheet, moves: Moves) -> LogReading:
    """Tries each way to split the rows into runs, and returns the one that fits the task."""
    layouts = _layouts(sheet)
    readings, faults = [], []
    for runs in layouts:
        try:
            readings.append(checked_reading(sheet, numbered_steps(sheet, runs, moves.model), moves))
        except Contradiction as fault:
            faults.append(fault)
    if not readings:
        raise _explained(faults[0], sheet, layouts[0], moves)
    if len(readings) > 1:
        raise InputError(
            f"{sheet.path}: its arrays of shape {sheet.shape} fit the task both as (runs, steps) "
            "and as (steps, runs). Add an array `run` of that shape."
        )
    return readings[0]


def _explained(fault: Contradiction, sheet: Sheet, runs: list[Ints], moves: Moves) -> InputError:
    """Returns the user's error. If the log fits when counted from 1, the cure says so."""
    cure = fault.cure
    for what, firsts in _MISCOUNTS.items():
        with suppress(Contradiction):
            checked_reading(sheet, numbered_steps(sheet, runs, moves.model, *firsts), moves)
            cure = COUNT_FROM_ZERO.format(what)
            break
    cells = {name: sheet.cell(name, fault.row) for name in sheet.columns}
    cells.setdefault("next_state", "the next row's")
    return sheet.error(fault.row, f"{fault.problem.format(**cells)}. {cure}")


def _layouts(sheet: Sheet) -> list[list[Ints]]:
    """Returns the rows of each run, in each way that they could be meant."""
    if sheet.shape is None or ("run" in sheet and len(sheet.shape) == 2):
        return [rows_by_run(sheet)]
    if len(sheet.shape) > 2:
        raise InputError(f"{sheet.path}: has arrays of shape {sheet.shape}. Save (runs, steps).")
    rows = np.arange(len(sheet)).reshape(sheet.shape)
    return [list(rows), list(rows.T)]


def _log_sheet(path: Path, model: Model) -> Sheet:
    """Reads the file, and returns its columns under their main names."""
    aliases = dict(known_columns(UsedBy.FINITE).aliases)
    if model.reward is None:  # The targets' rewards differ, so a logged one cannot be checked.
        del aliases["reward"]
    # A single letter could be a state or an action, so it is no sign of a header.
    headers = [name for main in _BY_POSITION for name in (main, *aliases[main]) if len(name) > 1]
    data = read_data(path, KnownColumns.named(*headers))
    if not isinstance(data, Sheet):
        if data.ndim != 2 or data.shape[1] != len(_BY_POSITION):
            raise InputError(f"{path}: has shape {data.shape}. Save the columns {_BY_POSITION}.")
        arrays = dict(zip(_BY_POSITION, data.T, strict=True))
        data = replace(from_arrays(path, arrays, KnownColumns.named()), has_header=False)
    if not data.has_header and len(data.columns) == len(_BY_POSITION):
        data = replace(data, columns=dict(zip(_BY_POSITION, data.columns.values(), strict=True)))
        warn(
            f"{path}: has no header, so its columns are read as {', '.join(_BY_POSITION)}, and "
            "not as state, action, reward, next_state. Name them to say which."
        )
    # Where a flag marks the ends, the next state can be taken from the next row.
    end_flags = ("done", *aliases["done"], "terminated", *aliases["terminated"])
    if any(name in data for name in end_flags):
        return data.using(aliases, required=("state", "action"))
    return data.using(aliases, required=("state", "action", "next_state"))
