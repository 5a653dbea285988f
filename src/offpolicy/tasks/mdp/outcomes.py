"""Reads and checks a task's `transitions`, from a list, a table or arrays."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats, Ints
from offpolicy.common.errors import InputError, quoted
from offpolicy.inputs.cells import cell_flag
from offpolicy.inputs.entry import Entry
from offpolicy.inputs.formats import read_data
from offpolicy.inputs.mapping_list import MappingList
from offpolicy.inputs.sheets import KnownColumns, Sheet
from offpolicy.tasks.mdp.model import END
from offpolicy.tasks.mdp.state_names import UNKNOWN, Names, numbering

MAX_OUTCOMES = 10_000_000
# Lets thirds be written as 0.333333.
SUM_TOLERANCE = 1e-5
_COLUMNS = {
    "state": (),
    "action": (),
    "next": ("next_state",),
    "probability": ("p", "prob"),
    "reward": (),
    "gamma": ("discount",),
}

Blame = Callable[[Any, str], InputError]  # Makes the error for a row and its problem.


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Holds a task's transitions, with one item in each array for each of them."""

    state: Ints
    action: Ints
    arrival: Ints  # The next state as written: a terminal state is still itself.
    probability: Floats
    reward: Floats
    gamma: Floats | None = None  # NaN or None stands for the task's gamma.

    def take(self, rows: Array) -> "Outcomes":
        """Returns the outcomes at these positions."""
        if np.array_equal(rows, np.arange(len(self.state))):
            return self  # A dense task is too large to hold twice.
        columns = (getattr(self, field.name) for field in fields(self))
        return Outcomes(*(None if column is None else column[rows] for column in columns))  # type: ignore[arg-type]


def check_count(entry: Entry, count: int) -> None:
    if count > MAX_OUTCOMES:
        raise entry.error(f"{count:,} outcomes are past the limit of {MAX_OUTCOMES:,}. Use fewer.")


def read_outcomes(
    entry: Entry, states: Names, actions: Names, terminal: Bools
) -> tuple[Outcomes, Blame]:
    """Returns the outcomes as they were written, and a way to blame one of them."""
    if isinstance(entry.value, Outcomes):
        return entry.value, lambda _, problem: entry.error(problem)
    if entry.is_list or entry.is_mapping:
        return _from_list(entry, states, actions)
    return _from_table(entry, states, actions, terminal)


def _from_list(entry: Entry, states: Names, actions: Names) -> tuple[Outcomes, Blame]:
    """Reads outcomes from a list of mappings."""

    def arrival(member: Entry) -> int:
        ends = member.value is None or states.is_keyword(member.text(), "end")
        return END if ends else states.find(member)

    aliases = {alias: name for name, others in _COLUMNS.items() for alias in others}
    rows = MappingList(entry, _COLUMNS, ("state", "action"), **aliases)
    if not rows.items:
        raise entry.error("is empty. Add at least one transition.")
    outcomes = Outcomes(
        rows.read("state", states.find, UNKNOWN),
        rows.read("action", actions.find, UNKNOWN),
        rows.read("next", arrival, UNKNOWN),
        rows.numbers("probability", 1.0),
        rows.numbers("reward", 0.0),
        rows.numbers("gamma", np.nan) if rows.has("gamma") else None,
    )
    if (outcomes.arrival == UNKNOWN).any():
        row = np.argmax(outcomes.arrival == UNKNOWN)
        raise rows.error(row, "'next' is missing. Add a state, or `next: end` to end the episode.")
    return outcomes, rows.error


def _from_table(
    entry: Entry, states: Names, actions: Names, terminal: Bools
) -> tuple[Outcomes, Blame]:
    """Reads outcomes from the file that the entry names."""
    table = read_data(entry.file(), KnownColumns.named("state", "action", "next", "next_state"))
    if not isinstance(table, Sheet):
        raise entry.error(f"is a bare array. Save a table with the columns {', '.join(_COLUMNS)}.")
    sheet = table.using(_COLUMNS | {"terminated": ("done",)}, ("state", "action", "next"))

    def numbered(column: str, names: Names) -> Ints:
        numbers = sheet.read(column, numbering(names.names))
        is_unknown = numbers == UNKNOWN if column == "next" else numbers < 0
        if is_unknown.any():
            row = is_unknown.argmax()
            cell = quoted(sheet.cell(column, row))
            raise sheet.error(row, f"unknown {names.what} {cell}. Use a name, or a number from 0.")
        return numbers

    def optional(column: str, default: float) -> Floats:
        return sheet.numbers(column, default) if column in sheet else np.full(len(sheet), default)

    arrival = numbered("next", states)
    if "terminated" in sheet:
        arrival[sheet.read("terminated", cell_flag) & ~terminal[arrival]] = END
    outcomes = Outcomes(
        numbered("state", states),
        numbered("action", actions),
        arrival,
        optional("probability", 1.0),
        optional("reward", 0.0),
        optional("gamma", np.nan) if "gamma" in sheet else None,
    )
    return outcomes, sheet.error


def settled(
    written: Outcomes, blame: Blame, states: Names, actions: Names, terminal: Bools, gamma: float
) -> Outcomes:
    """Returns the outcomes checked, sorted and merged, each with its discount."""
    discount = np.full(len(written.state), gamma)
    if written.gamma is not None:
        discount = np.where(np.isnan(written.gamma), gamma, written.gamma)
    written = replace(written, gamma=discount)
    if np.isnan(discount).any():
        row = np.isnan(discount).argmax()
        raise blame(row, "has no discount. Add `gamma` to the task, or to every transition.")
    # Arithmetic can leave a sure thing a hair above 1.
    ranges = (("probability", written.probability, 1 + 1e-12), ("gamma", discount, 1))
    for name, values, highest in ranges:
        if (is_outside := (values < 0) | (values > highest)).any():
            row = is_outside.argmax()
            raise blame(row, f"{name} {values[row]:g} is out of range. Give a number from 0 to 1.")

    idle = (written.reward == 0) & ((written.arrival == written.state) | (written.arrival == END))
    if (leaves_terminal := terminal[written.state] & ~idle & (written.probability > 0)).any():
        row = leaves_terminal.argmax()
        raise blame(
            row,
            f"{states.called(written.state[row])} is terminal, so it can only stay where it is, "
            "with reward 0. Remove its transitions, and pay any reward on the way in.",
        )

    rows = _in_order(written, len(states), len(actions))
    rows = rows[~terminal[written.state[rows]]]
    outcomes = written.take(rows)
    starts = np.flatnonzero(np.diff(outcomes.state * len(actions) + outcomes.action, prepend=-1))
    shares = outcomes.probability.copy()
    for start, group in zip(starts, np.split(shares, starts[1:]), strict=False):
        if abs((total := group.sum()) - 1) > SUM_TOLERANCE:
            raise blame(
                rows[start : start + len(group)].min(),
                f"the probabilities of the outcomes of {states.called(outcomes.state[start])}, "
                f"{actions.called(outcomes.action[start])} sum to {total:.6g}. Make them sum to 1.",
            )
        group /= total
    return _merged(replace(outcomes, probability=shares).take(np.flatnonzero(shares)))


def _in_order(outcomes: Outcomes, states: int, actions: int) -> Ints:
    """Returns the rows sorted by every column. This order decides which run a seed gives."""
    move = (outcomes.state * actions + outcomes.action) * (states + 1) + outcomes.arrival
    if np.all(np.diff(move) > 0):
        return np.arange(len(move))
    assert outcomes.gamma is not None
    return np.lexsort((outcomes.gamma, outcomes.reward, outcomes.probability, move))


def _merged(outcomes: Outcomes) -> Outcomes:
    """Merges identical neighbours into one outcome, which leaves each seed's run as it is."""
    assert outcomes.gamma is not None
    is_new = np.arange(len(outcomes.state)) == 0
    for column in (
        outcomes.state,
        outcomes.action,
        outcomes.arrival,
        outcomes.reward,
        outcomes.gamma,
    ):
        is_new[1:] |= column[1:] != column[:-1]
    firsts = np.flatnonzero(is_new)
    return replace(outcomes.take(firsts), probability=np.add.reduceat(outcomes.probability, firsts))
