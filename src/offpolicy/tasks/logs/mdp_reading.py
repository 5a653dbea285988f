"""Turns the rows of a finite task's log into the task's outcomes, or finds a row that is wrong."""

from dataclasses import dataclass

import numpy as np

from offpolicy.common.arrays import Bools, Ints
from offpolicy.inputs.sheets import Sheet
from offpolicy.tasks.logs.episodes import Endings, read_endings, reset_rows
from offpolicy.tasks.logs.log_rows import Contradiction, MarkReader, Notes, marks_episodes
from offpolicy.tasks.logs.matching import LoggedSteps, Moves
from offpolicy.tasks.logs.side_columns import check_side_columns
from offpolicy.tasks.mdp.model import END, Model
from offpolicy.tasks.mdp.state_names import UNKNOWN, numbering


@dataclass(frozen=True, eq=False)
class LogReading:
    """Holds the steps of a log that fits its task."""

    steps: LoggedSteps
    outcomes: Ints
    truncations: Bools
    warnings: list[str]


def numbered_steps(
    sheet: Sheet, runs: list[Ints], model: Model, first_state: int = 0, first_action: int = 0
) -> LoggedSteps:
    """Returns the rows of these runs. The file counts from `first_state` and `first_action`."""
    row = np.concatenate(runs)
    marks = MarkReader().read(sheet)
    find_state = numbering(model.states, first_state)
    arrival = np.full(len(row), UNKNOWN)
    if "next_state" in sheet:
        arrival = sheet.read("next_state", find_state)[row]
    if "final_state" in sheet:
        final = sheet.read("final_state", find_state)[row]
        arrival = np.where(final == END, arrival, final)
    return LoggedSteps(
        columns=frozenset(sheet.columns),
        row=row,
        run=np.repeat(np.arange(len(runs)), [len(rows) for rows in runs]),
        state=sheet.read("state", find_state)[row],
        action=sheet.read("action", numbering(model.actions, first_action))[row],
        arrival=arrival,
        reward=sheet.numbers("reward")[row] if "reward" in sheet else None,
        **{name: values[row] for name, values in marks.items()},
    )


def checked_reading(sheet: Sheet, steps: LoggedSteps, moves: Moves) -> LogReading:
    """Returns the steps as the task's outcomes. Raises a `Contradiction` if they cannot be."""
    notes = Notes(sheet.place)
    if marks_episodes(sheet.columns):
        facts = moves.facts(steps)
        if (resets := reset_rows(steps, facts, notes)).any():
            steps = steps.without(resets)
            facts = moves.facts(steps)
        _check_choices(steps, moves.model)
        endings = read_endings(steps, facts, notes)
        _check_flags(steps, endings.stops, moves)
        after = _next_states(steps, endings, moves)
        truncated, truncated_early, lost = endings.truncated, endings.truncated_early, endings.lost
    else:
        _check_choices(steps, moves.model)
        after = moves.next_as_written(steps)
        truncated = truncated_early = lost = np.zeros(len(after), bool)

    kept = steps.without(lost)
    outcomes = _outcomes(kept, after[~lost], moves)
    _check_order(steps, after, truncated, moves)
    truncations = ((truncated | truncated_early) & (after != END))[~lost]
    warnings = notes.messages + check_side_columns(sheet, moves.model, kept, outcomes, truncations)
    return LogReading(kept, outcomes, truncations, warnings)


def _state_range(model: Model) -> str:
    return f"The task has {len(model.states)} states, from {model.states[0]}."


def _check_choices(steps: LoggedSteps, model: Model) -> None:
    """Checks that the behaviour can take each logged action in its state."""
    actions = f"It has {', '.join(model.actions[:9])}, from 0."
    steps.refuse(steps.state < 0, "state {state} is not one of the task's", _state_range(model))
    steps.refuse(steps.action < 0, "action {action} is not one of the task's", actions)
    steps.refuse(
        model.behaviour[steps.state, steps.action] == 0,
        "the behaviour never takes action {action} in state {state}",
    )


def _check_flags(steps: LoggedSteps, stops: Bools, moves: Moves) -> None:
    """Checks that `terminated` and `done` are set wherever another column shows an end."""
    ends = steps.terminated | moves.is_terminal(steps.arrival) | ((steps.arrival == END) & ~stops)
    flags = {"terminated": steps.terminated, "done": steps.done | steps.truncated}
    for name, is_set in flags.items():
        if name in steps.columns:
            problem = f"the episode ends here, but `{name}` is false"
            steps.refuse(ends & ~is_set, problem, "Make the columns agree.")


def _next_states(steps: LoggedSteps, endings: Endings, moves: Moves) -> Ints:
    """Returns where each step really led: a state, END, or UNKNOWN."""
    after = moves.next_as_written(steps)
    after[endings.hidden] = moves.only_way_on(steps.without(~endings.hidden))
    after[endings.lost] = UNKNOWN
    after[endings.ended] = END
    steps.refuse(
        ~endings.ended & (after == END),
        "action {action} in state {state} must end the episode, but the log says otherwise",
    )
    return after


def _outcomes(steps: LoggedSteps, after: Ints, moves: Moves) -> Ints:
    """Returns each step's outcome, and checks that there is exactly one."""
    ending = "To end an episode, leave it empty or set `terminated`."
    steps.refuse(
        after == UNKNOWN,
        "next_state {next_state} is not one of the task's",
        f"{_state_range(moves.model)} {ending}",
    )
    match = moves.match(steps, after)
    impossible = match.outcome == UNKNOWN
    steps.refuse(
        impossible & ((after != END) | moves.is_terminal(steps.arrival)),
        "action {action} cannot lead from state {state} to {next_state}",
        f"Check the log, and the task. {ending}",
    )
    steps.refuse(
        impossible,
        "action {action} in state {state} cannot end the episode",
        "If a time limit cut it, set `truncated` and give the next state. If it did end, "
        "say so in the task, with `terminal` or `next: end`.",
    )
    if not match.fits.all():
        first = np.flatnonzero(~match.fits)[0]
        expected = moves.model.targets[0].reward[match.outcome[first]]
        raise Contradiction(
            steps.row[first],
            f"the reward is {{reward}}, but the task's is {expected:g} for action {{action}} "
            "in state {state}",
            "Drop the column to use the task's rewards. If they are noisy, add `reward_noise` "
            "to the task, and the logged ones are used.",
        )
    steps.refuse(
        match.tied,
        "action {action} leads from state {state} to {next_state} in several ways",
        "Log a `reward` that tells them apart, or give each its own next state.",
    )
    return match.outcome


def _check_order(steps: LoggedSteps, after: Ints, truncated: Bools, moves: Moves) -> None:
    """Checks that each step starts where the last one arrived, or starts an episode."""
    jumps = steps.following(after != np.roll(steps.state, -1))
    steps.refuse(
        jumps & ~steps.following(truncated | (after == END)),
        "state {state} is not the next_state of the row before",
        "Keep each run's rows complete and in time order. If a time limit cut the episode "
        "there, add a `truncated` or an `episode` column.",
    )
    steps.refuse(jumps & ~moves.is_start(steps.state), "an episode cannot start in state {state}")
