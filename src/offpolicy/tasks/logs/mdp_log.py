"""Reads a log of transitions, and checks it against the task."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats, Ints
from offpolicy.common.errors import InputError, warn
from offpolicy.inputs.array_files import from_arrays
from offpolicy.inputs.formats import read_data
from offpolicy.inputs.sheets import Sheet
from offpolicy.tasks.logs.episodes import Endings, Episodes
from offpolicy.tasks.logs.matching import Contradiction, Moves, Steps, refuse
from offpolicy.tasks.logs.side_columns import SIDE_COLUMNS, check_side_columns
from offpolicy.tasks.mdp.model import END, Model
from offpolicy.tasks.mdp.plausibility import warn_if_implausible
from offpolicy.tasks.mdp.state_names import COUNT_FROM_ZERO, UNKNOWN, numbering
from offpolicy.tasks.run_column import rows_by_run

_BY_POSITION = ("run", "state", "action", "next_state")
# Each column, and its other names.
_COLUMNS = {
    "run": ("run_id",),
    "episode": ("episode_id", "ep"),
    "state": ("obs", "observation", "s", "states", "observations"),
    "action": ("a", "act", "actions"),
    "next_state": (
        *("next_obs", "next_observation", "next_states", "next_observations", "next", "next_s"),
        *("nextstate", "nextobs", "state_next", "obs_next", "s_next", "new_state", "new_obs"),
    ),
    "final_state": ("final_obs", "final_observation", "terminal_observation"),
    "reward": ("r", "rew", "rewards"),
    "done": ("dones",),
    "terminated": ("terminal", "terminals", "terminations", "is_terminal"),
    "truncated": ("timeout", "timeouts", "truncations", "timelimit_truncated"),
} | SIDE_COLUMNS
_SHIFTS = {"states": (1, 0), "actions": (0, 1), "states and actions": (1, 1)}


@dataclass(frozen=True, eq=False)
class LoggedRuns:
    """Each array is run × step. See `Run`."""

    outcomes: Array
    rewards: Floats | None
    cuts: Bools | None


class Log:
    """A log of transitions, as the task's outcomes."""

    def __init__(self, path: Path, model: Model) -> None:
        self.model = model
        self.sheet = sheet = _log_sheet(path, model)
        moves = Moves(model)
        readings, faults = [], []
        for rows in (layouts := _layouts(sheet)):
            try:
                readings.append(_Reading(sheet, rows, moves))
            except Contradiction as fault:
                faults.append(fault)
        if not readings:
            raise _explained(faults[0], sheet, layouts[0], moves)
        if len(readings) > 1:
            raise InputError(
                f"{path}: its arrays of shape {sheet.shape} fit the task both as (runs, steps) and "
                "as (steps, runs). Add an array `run` of that shape."
            )
        (self.reading,) = readings
        for note in self.reading.notes:
            warn(note)
        self.lengths = np.bincount(self.reading.steps.run, minlength=1)
        if not self.lengths.any():
            raise InputError(f"{path}: has no step with a next state. Record more.")

    def steps_in(self, episodes: int) -> Ints:
        """Of each run's first episodes. It is more than a run has if it holds fewer."""
        reading = self.reading
        ends = np.flatnonzero((self.model.next_state[reading.outcomes] == END) | reading.cuts)
        starts = np.cumsum(self.lengths) - self.lengths
        last = np.searchsorted(ends, starts) + episodes - 1
        return np.append(ends, len(reading.outcomes))[np.minimum(last, len(ends))] + 1 - starts

    def check_holds(self, count: int, needed: Ints, budget: str) -> None:
        """`needed` is the number of steps for each run."""
        lengths = self.lengths
        for short in np.flatnonzero((lengths < needed)[:count]):
            raise self.sheet.error(
                self.reading.steps.row[lengths[: short + 1].sum() - 1],
                f"the log is too short: this run ends after {lengths[short]:,} steps, but the "
                f"experiment has {budget}. Lower `{budget.split()[-1]}`, or record more.",
            )
        if len(lengths) < count:
            raise self.sheet.error(
                len(self.sheet) - 1,
                f"the log is too short: it ends after {len(lengths)} runs, but `runs` is "
                f"{count}. Lower `runs`, or record more.",
            )

    def runs(self, count: int, needed: Ints) -> LoggedRuns:
        """The first `count` of the runs that are long enough. Outcomes are -1 past a run's end."""
        reading, starts = self.reading, np.cumsum(self.lengths) - self.lengths
        whole = np.flatnonzero(self.lengths >= needed)[:count]
        steps = np.arange(needed[whole].max())
        used = steps < needed[whole, None]
        chosen = (starts[whole, None] + steps) * used
        outcomes, cuts = reading.outcomes[chosen].astype(np.int32), reading.cuts[chosen] & used
        noisy = reading.steps.reward if self.model.reward_noise else None
        rewards = None if noisy is None else noisy[chosen] * used
        checked = None if rewards is None else rewards[used]
        warn_if_implausible(self.sheet.path, self.model, outcomes[used], checked)
        outcomes[~used] = -1
        return LoggedRuns(outcomes, rewards, cuts if cuts.any() else None)


class _Reading:
    """One way to read a log: its rows in each run, and what its numbers count from."""

    def __init__(
        self, sheet: Sheet, rows: list[Ints], moves: Moves, shifts: tuple[int, int] = (0, 0)
    ) -> None:
        self.moves, self.model = moves, moves.model
        self.notes: list[str] = []
        episodes = Episodes(sheet, moves, self.notes)
        steps = episodes.without_reset_rows(self._steps(sheet, rows, *shifts))
        self._check_choices(steps)
        endings = episodes.endings(steps)
        kept = ~endings.lost
        self.steps = steps.take(kept)
        self.outcomes = self._outcomes(self.steps, endings.after[kept])
        self._check_order(steps, endings)
        before_a_lost_step = np.roll(endings.lost & endings.cut, -1) & ~steps.last
        self.cuts = ((endings.cut | before_a_lost_step) & (endings.after != END))[kept]
        self.notes += check_side_columns(sheet, self.model, self.steps, self.outcomes, self.cuts)

    def _steps(self, sheet: Sheet, rows: list[Ints], state_shift: int, action_shift: int) -> Steps:
        row = np.concatenate(rows)
        find_state = numbering(self.model.states, state_shift)
        arrival = np.full(len(row), UNKNOWN)
        if "next_state" in sheet:
            arrival = sheet.read("next_state", find_state)[row]
        if "final_state" in sheet:
            final = sheet.read("final_state", find_state)[row]
            arrival = np.where(final == END, arrival, final)
        return Steps(
            row,
            np.repeat(np.arange(len(rows)), [len(own) for own in rows]),
            sheet.read("state", find_state)[row],
            sheet.read("action", numbering(self.model.actions, action_shift))[row],
            arrival,
            sheet.numbers("reward")[row] if "reward" in sheet else None,
        )

    @property
    def _states(self) -> str:
        return f"The task has {len(self.model.states)} states, from {self.model.states[0]}."

    def _check_choices(self, steps: Steps) -> None:
        actions = f"It has {', '.join(self.model.actions[:9])}, from 0."
        refuse(steps, steps.state < 0, "state {state} is not one of the task's", self._states)
        refuse(steps, steps.action < 0, "action {action} is not one of the task's", actions)
        refuse(
            steps,
            self.model.behaviour[steps.state, steps.action] == 0,
            "the behaviour never takes action {action} in state {state}",
        )

    def _outcomes(self, steps: Steps, after: Ints) -> Ints:
        ending = "To end an episode, leave it empty or set `terminated`."
        refuse(
            steps,
            after == UNKNOWN,
            "next_state {next_state} is not one of the task's",
            f"{self._states} {ending}",
        )
        match = self.moves.match(steps, after)
        impossible = match.outcome == UNKNOWN
        refuse(
            steps,
            impossible & ((after != END) | self.moves.is_terminal(steps.arrival)),
            "action {action} cannot lead from state {state} to {next_state}",
            f"Check the log, and the task. {ending}",
        )
        refuse(
            steps,
            impossible,
            "action {action} in state {state} cannot end the episode",
            "If a time limit cut it, set `truncated` and give the next state. If it did end, "
            "say so in the task, with `terminal` or `next: end`.",
        )
        if not match.fits.all():
            first = np.flatnonzero(~match.fits)[0]
            expected = self.model.targets[0].reward[match.outcome[first]]
            raise Contradiction(
                steps.row[first],
                f"the reward is {{reward}}, but the task's is {expected:g} for action {{action}} "
                "in state {state}",
                "Drop the column to use the task's rewards. If they are noisy, add `reward_noise` "
                "to the task, and the logged ones are used.",
            )
        refuse(
            steps,
            match.tied,
            "action {action} leads from state {state} to {next_state} in several ways",
            "Log a `reward` that tells them apart, or give each its own next state.",
        )
        return match.outcome

    def _check_order(self, steps: Steps, endings: Endings) -> None:
        follows = np.roll(~steps.last, 1)
        came_from = np.roll(endings.after, 1)
        restarts = np.roll(endings.cut | (endings.after == END), 1)
        jumps = follows & (came_from != steps.state)
        refuse(
            steps,
            jumps & ~restarts,
            "state {state} is not the next_state of the row before",
            "Keep each run's rows complete and in time order. If a time limit cut the episode "
            "there, add a `truncated` or an `episode` column.",
        )
        refuse(
            steps,
            jumps & ~self.moves.is_start(steps.state),
            "an episode cannot start in state {state}",
        )


def _explained(fault: Contradiction, sheet: Sheet, rows: list[Ints], moves: Moves) -> InputError:
    row, problem, cure = fault.args
    for what, shifts in _SHIFTS.items():
        with suppress(Contradiction):
            _Reading(sheet, rows, moves, shifts)
            cure = COUNT_FROM_ZERO.format(what)
            break
    cells = {"next_state": "the next row's"} | {
        name: sheet.cell(name, row) for name in sheet.columns
    }
    return sheet.error(row, f"{problem.format(**cells)}. {cure}")


def _layouts(sheet: Sheet) -> list[list[Ints]]:
    """The rows of each run, in each way that they could be meant."""
    if sheet.shape is None or ("run" in sheet and len(sheet.shape) == 2):
        return [rows_by_run(sheet)]
    if len(sheet.shape) > 2:
        raise InputError(f"{sheet.path}: has arrays of shape {sheet.shape}. Save (runs, steps).")
    rows = np.arange(len(sheet)).reshape(sheet.shape)
    return [list(rows), list(rows.T)]


def _log_sheet(path: Path, model: Model) -> Sheet:
    headers = [name for column in _BY_POSITION for name in (column, *_COLUMNS[column]) if name[1:]]
    data = read_data(path, headers)
    if not isinstance(data, Sheet):
        if data.ndim != 2 or data.shape[1] != len(_BY_POSITION):
            raise InputError(f"{path}: has shape {data.shape}. Save the columns {_BY_POSITION}.")
        data = replace(
            from_arrays(path, dict(zip(_BY_POSITION, data.T, strict=True)), ()), has_header=False
        )
    if not data.has_header and len(data.columns) == len(_BY_POSITION):
        data = replace(data, columns=dict(zip(_BY_POSITION, data.columns.values(), strict=True)))
        warn(
            f"{path}: has no header, so its columns are read as {', '.join(_BY_POSITION)}, and "
            "not as state, action, reward, next_state. Name them to say which."
        )
    # Where a flag marks the ends, the next state can be taken from the next row.
    marks_ends = any(
        name in data for flag in ("done", "terminated") for name in (flag, *_COLUMNS[flag])
    )
    columns = {
        name: others
        for name, others in _COLUMNS.items()
        if name != "reward" or model.reward is not None
    }
    return data.using(columns, _BY_POSITION[1:3] if marks_ends else _BY_POSITION[1:])
