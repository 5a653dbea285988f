"""Decides where a log's episodes stop and why, for finite tasks and for streams.

An episode stops at an *end*, after which nothing follows, or at a *truncation*, such as a time
limit. After a truncation the next state's value still counts, so that state has to be known.

A back end gives the `LogRows`, and the `Facts` that it knows of each. It leaves out the
`reset_rows`, and then asks `read_endings` about the rest.
"""

from dataclasses import dataclass
from enum import IntEnum, auto

import numpy as np

from offpolicy.common.arrays import Bools, Ints
from offpolicy.tasks.logs.log_rows import FLAGS, LogRows, Notes

COULD_BE_THE_RESET = (
    "the next state is read as where the cut episode was, though it could be the reset state. "
    "Log the episode's last state as `{}` to say which."
)
_SAY_WHICH = "Log `terminated` and `truncated` to say which it is."


@dataclass(frozen=True, eq=False)
class Facts:
    """Holds what a back end knows of each row, from the task's model or from the features."""

    logs_next_state: bool  # If not, a step leads to the next row's state.
    last_state_column: str  # Where a user should log the state in which an episode stopped.
    may_hide_resets: bool  # Could a logged next state be where the environment was reset to?

    is_rewarded: Bools  # Is the logged reward other than 0?
    leaves_start: Bools  # Can an episode start in the row's state?
    reaches_start: Bools  # Can an episode start in its next state?
    joins_next_row: Bools  # Does the next row start where this one arrived?
    next_is_empty: Bools  # Does the row leave its next state empty?
    is_possible: Bools  # Can the step happen as it is written?
    must_end: Bools  # Is its next state terminal?
    # These two are read only where the episode may stop.
    can_end: Bools  # Can its action end the episode, with that reward?
    ways_on: Ints  # How many states can its action lead to without ending: 0, 1, or 2 for more?


class Status(IntEnum):
    """Says what happens to the episode after a step."""

    GOES_ON = auto()
    END = auto()
    TRUNCATED = auto()
    LIKELY_END = auto()
    LIKELY_TRUNCATED = auto()


@dataclass(frozen=True, eq=False)
class Endings:
    """Marks the rows after which an episode stops."""

    stops: Bools  # A flag or `episode` says that the episode stops here.
    ended: Bools
    truncated: Bools
    hidden: Bools  # The row does not show where the step led.
    lost: Bools  # Nor can that be worked out, so the step is left out.
    truncated_early: Bools  # The next step is lost, so its truncation comes here.


def reset_rows(rows: LogRows, facts: Facts, notes: Notes) -> Bools:
    """Marks the rows that are no steps: vector environments write one for each reset.

    Such a row leads from an episode's last state to the next one's first. A log has one after
    every flag, or has none.
    """
    after_flag = rows.following(rows.is_flagged)
    looks_like_a_reset = (
        rows.following(facts.joins_next_row)
        & facts.reaches_start
        & ~facts.is_rewarded
        & ~rows.is_flagged
    )
    could_be_a_step = facts.leaves_start & facts.is_possible
    if (
        facts.may_hide_resets
        and looks_like_a_reset[after_flag].all()
        and not could_be_a_step[after_flag].all()
    ):
        notes.add(rows.row[after_flag], "ignored, as the reset that follows an episode.")
        return after_flag
    return np.zeros_like(after_flag)


def read_endings(rows: LogRows, facts: Facts, notes: Notes) -> Endings:
    """Returns where the episodes end and where they are truncated, and notes each guess."""
    stops = _stops(rows, facts, notes)

    # Does the row show where the step led?
    blank = facts.next_is_empty if facts.logs_next_state else stops | rows.is_last
    goes_on_as_written = facts.is_possible & ~blank & ~facts.must_end
    may_show_resets = _may_show_resets(rows, facts, stops)
    # If one stop cannot have led to the next episode's first state, the log writes resets there.
    shows_resets = may_show_resets and bool(np.any(rows.terminated | (stops & ~goes_on_as_written)))
    hidden = (stops & (blank | shows_resets)) | (rows.is_last & blank)

    # Did the episode end, or was it truncated?
    status = _statuses(rows, facts, stops, np.where(hidden, facts.ways_on > 0, goes_on_as_written))
    at_time_limit = _review_guesses(rows, facts, status, notes)
    ended = np.isin(status, (Status.END, Status.LIKELY_END)) & ~at_time_limit
    truncated = stops & ~ended

    # If a hidden next state matters, is there only one that it can be?
    is_open = (facts.ways_on > 1) | at_time_limit
    lost = hidden & ~ended & is_open
    notes.add(
        rows.row[lost],
        "ignored, and the episode is cut a step earlier, because the log does not say where "
        f"this step led. Log the last state of each episode as `{facts.last_state_column}`.",
    )
    if may_show_resets and not shows_resets and np.any(stops & ~rows.is_last):
        notes.add(rows.row[truncated & is_open], COULD_BE_THE_RESET.format(facts.last_state_column))
    return Endings(
        stops, ended, truncated, hidden, lost, truncated_early=rows.preceding(lost & truncated)
    )


def _statuses(rows: LogRows, facts: Facts, stops: Bools, can_go_on: Bools) -> Ints:
    """Returns each row's `Status`. The first line of the table that fits a row decides."""
    logs_terminated = "terminated" in rows.columns
    logs_truncated = "truncated" in rows.columns
    writes_its_ends = np.any((facts.must_end | facts.next_is_empty) & ~rows.truncated)
    table = [
        # The log says what happened.
        (rows.terminated | facts.must_end, Status.END),
        (~stops & facts.next_is_empty, Status.END),
        (~stops, Status.GOES_ON),
        # The episode stops, and another flag rules out one of the two reasons.
        (stops & logs_terminated, Status.TRUNCATED),
        (rows.done & ~rows.truncated & logs_truncated, Status.END),
        # The task rules out one of them. An end can fall on the time limit, so it comes first.
        (facts.can_end & ~can_go_on, Status.END),
        (rows.truncated, Status.TRUNCATED),
        (~facts.can_end, Status.LIKELY_TRUNCATED),
        # Both are possible. A log that writes some ends in its next states writes them all.
        (~facts.next_is_empty & writes_its_ends, Status.LIKELY_TRUNCATED),
        (stops, Status.LIKELY_END),
    ]
    return np.select([fits for fits, _ in table], [status for _, status in table])


def _stops(rows: LogRows, facts: Facts, notes: Notes) -> Bools:
    """Marks the rows where a flag is set or `episode` changes."""
    if "episode" not in rows.columns:
        return rows.is_flagged
    _check_episode_column(rows, facts, notes)
    if rows.columns.isdisjoint(FLAGS):
        # A run's last episode has no next one to show that it stopped.
        return rows.episode_changes | (rows.is_last & ~facts.is_possible)
    return rows.episode_changes | rows.is_flagged


def _check_episode_column(rows: LogRows, facts: Facts, notes: Notes) -> None:
    """Checks that each episode's rows are together, and that each stop starts a new episode."""
    shows_a_stop = rows.is_flagged | facts.next_is_empty | facts.must_end
    episode = rows.run.astype(np.int64) * (int(rows.episode.max()) + 1) + rows.episode
    is_last_of_episode = np.zeros(len(episode), bool)
    is_last_of_episode[-1 - np.unique(episode[::-1], return_index=True)[1]] = True
    rows.refuse(
        rows.episode_changes & ~shows_a_stop & ~is_last_of_episode,
        "episode {episode} goes on after another has begun",
        "Put its rows together, or give each environment a `run`.",
    )
    notes.add(
        rows.row[shows_a_stop & ~rows.episode_changes & ~rows.is_last],
        "the episode stops, though `episode` stays the same. If that column numbers runs, "
        "head it `run`.",
    )


def _may_show_resets(rows: LogRows, facts: Facts, stops: Bools) -> bool:
    """Says whether the next state of every stop could be the next episode's first state."""
    could_be_the_reset = facts.reaches_start & (facts.joins_next_row | rows.is_last)
    return facts.may_hide_resets and bool(could_be_the_reset[stops].all())


def _review_guesses(rows: LogRows, facts: Facts, status: Ints, notes: Notes) -> Bools:
    """Notes the statuses that are guesses, and marks the likely ends that are truncations.

    If only the longest episodes were truncated, their length is the time limit. Any other episode
    of that length is then read as truncated too, and the shorter ones did end.
    """
    likely_end = status == Status.LIKELY_END
    likely_truncated = status == Status.LIKELY_TRUNCATED
    at_time_limit = np.zeros_like(likely_end)
    if "terminated" in rows.columns or {"done", "truncated"} <= rows.columns:
        return at_time_limit
    lengths = _episode_lengths((status != Status.GOES_ON) | rows.is_last)
    is_longest = lengths == lengths.max()
    doubt = f"read as the episode's end, though it could be a time limit. {_SAY_WHICH}"
    if likely_truncated.any() and is_longest[likely_truncated].all():
        at_time_limit = likely_end & is_longest
    elif likely_truncated.any():
        notes.add(rows.row[likely_end], doubt)
    elif "done" not in rows.columns:
        notes.add(rows.row[likely_end & ~facts.next_is_empty], doubt)
    notes.add(
        rows.row[likely_truncated | at_time_limit],
        f"read as a time limit, which bootstraps, and not as the episode's end. {_SAY_WHICH}",
    )
    return at_time_limit


def _episode_lengths(stops: Bools) -> Ints:
    """Returns each episode's length at its last row, and 0 at all other rows."""
    lengths = np.zeros(len(stops), int)
    last_rows = np.flatnonzero(stops)
    lengths[last_rows] = np.diff(last_rows, prepend=-1)
    return lengths
