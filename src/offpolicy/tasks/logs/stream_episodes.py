"""Tells `episodes.py` what a stream's features and gamma show, and lists the rows to correct."""

from dataclasses import dataclass, field, replace

import numpy as np

from offpolicy.common.arrays import Array, Bools, Ints
from offpolicy.common.errors import warn
from offpolicy.inputs.sheets import Sheet
from offpolicy.tasks.logs.episodes import (
    COULD_BE_THE_RESET,
    Endings,
    Facts,
    read_endings,
    reset_rows,
)
from offpolicy.tasks.logs.log_rows import Contradiction, Notes
from offpolicy.tasks.logs.stream_stops import FEWEST_ROWS, OrdinaryRows, RowsNearStops, StopFinder


def _no_rows() -> Ints:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Corrections:
    """Lists the rows of a stream's file that are not to be taken as they are written."""

    dropped: Ints = field(default_factory=_no_rows)
    ended: Ints = field(default_factory=_no_rows)
    truncated: Ints = field(default_factory=_no_rows)
    discounted: Ints = field(default_factory=_no_rows)  # Their γ′ is `gamma`, and not 0.
    gamma: float = 0.0

    def __bool__(self) -> bool:
        return any(map(len, (self.dropped, self.ended, self.truncated, self.discounted)))

    def apply(self, steps: Array, rows: Ints) -> Bools:
        """Corrects the steps of these rows in place, and marks the ones to keep."""
        steps["gamma"][np.isin(rows, self.ended)] = 0
        steps["gamma"][np.isin(rows, self.discounted)] = self.gamma
        steps["truncated"][np.isin(rows, self.truncated)] = True
        return ~np.isin(rows, self.dropped)


def corrections_of(stops: StopFinder) -> Corrections:
    """Reads a stream's episodes, warns of each guess, and returns what has to change."""
    written, ordinary = stops.rows(), stops.ordinary
    if stops.sheet is None or not len(written.row):
        return Corrections()
    # That a run's last row has no next row is no news.
    notes = Notes(stops.sheet.place, unremarkable=written.row[written.has_no_next])
    resets = reset_rows(written, _facts(written, ordinary), notes)
    rows = written
    if resets.any():  # A reset row has the last state, so the row before it had its next state.
        rows = replace(written.without(resets), may_hide_resets=False, leads_to_next_row=False)
    endings = _endings(rows, ordinary, list(stops.reader.marks.episode_codes), notes)
    lost = endings.lost | (rows.has_no_next & ~endings.ended)
    _check_done(rows, endings.truncated, stops.sheet)
    discounted = endings.truncated & rows.zero_gamma & ~lost
    _note_zero_gammas(rows, discounted, ordinary, notes)
    if not (endings.lost & ~rows.has_no_next).any():
        _note_unproven_resets(rows, endings.truncated, ordinary, notes)
    for message in notes.messages:
        warn(message)
    bootstraps = discounted | ~(rows.zero_gamma | endings.ended)
    return Corrections(
        dropped=np.concatenate([written.row[resets], rows.row[lost]]),
        ended=rows.row[endings.ended & ~rows.zero_gamma],
        truncated=rows.row[
            (endings.truncated | endings.truncated_early) & bootstraps & ~rows.truncated
        ],
        discounted=rows.row[discounted],
        gamma=max(ordinary.gammas, default=0.0),
    )


def _facts(rows: RowsNearStops, ordinary: OrdinaryRows) -> Facts:
    """Returns what the features and gamma say of each row. With no model, any step is possible."""
    stops = rows.is_flagged | rows.episode_changes
    # If a log's one gamma is 0 at a time limit, it was multiplied by 1 − done.
    zeroed = _zero_gamma_at_limits(rows, ordinary) & (len(ordinary.gammas) == 1)
    must_end = (stops | rows.has_no_next) & rows.zero_gamma & ~zeroed
    truncations_jump_back = _jump_back(rows, stops & ~must_end & ~rows.is_last, ordinary)
    return Facts(
        logs_next_state=not rows.leads_to_next_row,
        last_state_column=rows.next_column,
        may_hide_resets=rows.may_hide_resets,
        is_rewarded=rows.is_rewarded,
        leaves_start=np.zeros_like(stops),
        reaches_start=(stops & truncations_jump_back) | _seeming_resets(rows, ordinary),
        joins_next_row=rows.preceding(rows.joins_last_row),
        next_is_empty=zeroed & rows.next_is_zero,
        is_possible=np.ones_like(stops),
        must_end=must_end,
        can_end=must_end,
        ways_on=np.full(len(stops), 2, np.int8),
    )


def _jump_back(rows: RowsNearStops, marked: Bools, ordinary: OrdinaryRows) -> bool:
    """Says whether the marked rows jump back far more often than ordinary rows do."""
    return ordinary.jumps_back.is_far_below(rows.jumps_back[marked & rows.is_away])


def _seeming_resets(rows: RowsNearStops, ordinary: OrdinaryRows) -> Bools:
    """Marks the rows that follow a flag, if together they seem to lead to starts."""
    after_flag = rows.following(rows.is_flagged)
    jumps = rows.jumps_back[after_flag].sum()
    # If the flagged rows jump back, they show the reset, and true first steps follow them.
    jumps_at_flags = rows.jumps_back[rows.preceding(after_flag)].sum()
    by_jumps = _jump_back(rows, after_flag, ordinary) and jumps > 3 * jumps_at_flags + FEWEST_ROWS
    # Where starts are many, few resets jump back. A reward of 0 that is rare elsewhere shows them.
    unrewarded = ~rows.is_rewarded[after_flag & rows.moves & rows.is_away]
    by_rewards = ordinary.unrewarded.is_far_below(unrewarded) and jumps >= jumps_at_flags
    return after_flag & (by_jumps or by_rewards)


def _zero_gamma_at_limits(rows: RowsNearStops, ordinary: OrdinaryRows) -> Bools:
    """Marks the flagged rows whose gamma is 0 though `terminated` is false.

    If ordinary rows have a gamma of 0 too, it is the task's, and none is marked.
    """
    is_telling = "terminated" in rows.columns and min(ordinary.gammas, default=0) > 0
    return rows.is_flagged & rows.zero_gamma & ~rows.terminated & is_telling


def _endings(
    rows: RowsNearStops, ordinary: OrdinaryRows, episode_labels: list[str], notes: Notes
) -> Endings:
    """Reads the endings. An `episode` column is mended or ignored if the steps contradict it."""
    unflagged = rows.episode_changes & ~rows.is_flagged & ~rows.zero_gamma
    joins = rows.preceding(rows.joins_last_row)
    goes_straight_on = unflagged.any() and joins[unflagged].all() and not rows.leads_to_next_row
    if goes_straight_on and not _jump_back(rows, unflagged, ordinary):
        notes.add(
            rows.row[unflagged],
            "`episode` changes, but the next row goes on from here, so the column is ignored. "
            "To restart traces here, set `truncated`.",
        )
        rows = replace(
            rows, columns=rows.columns - {"episode"}, episode=np.zeros_like(rows.episode)
        )
    try:
        return read_endings(rows, _facts(rows, ordinary), notes)
    except Contradiction as fault:  # RLlib writes episodes in pieces, so this is no error.
        is_wrong = rows.row == fault.row
        problem = fault.problem.format(episode=episode_labels[rows.episode[is_wrong][0]])
        cure = f"{fault.cure} Until then, each piece is an episode that is cut short."
        notes.add(rows.row[is_wrong], f"{problem}. {cure}")
    rows = replace(rows, episode=np.cumsum(rows.following(rows.episode_changes)))
    return read_endings(rows, _facts(rows, ordinary), notes)


def _check_done(rows: RowsNearStops, truncated: Bools, sheet: Sheet) -> None:
    """Refuses a `done` that no other column explains, since no model can settle it."""
    if "terminated" in rows.columns and "truncated" not in rows.columns:
        return
    if (unexplained := truncated & rows.done & ~rows.truncated & ~rows.zero_gamma).any():
        raise sheet.error(
            rows.row[unexplained].min(),
            "is 'done' with a gamma above 0, which may be an end or a time limit. Call the "
            "column 'terminated' or 'truncated', or log both.",
        )


def _note_zero_gammas(
    rows: RowsNearStops, discounted: Bools, ordinary: OrdinaryRows, notes: Notes
) -> None:
    """Says how a gamma of 0 at a time limit was read."""
    if len(ordinary.gammas) == 1:
        marked = discounted
        reading = f"a time limit, which bootstraps with gamma {max(ordinary.gammas):g}"
    else:
        marked = _zero_gamma_at_limits(rows, ordinary)
        reading = "the episode's end, as the other rows have no one gamma"
    notes.add(
        rows.row[marked],
        f"gamma is 0, though `terminated` is false. It is read as {reading}. Log the true gamma "
        "at a time limit, or set `terminated` at an end.",
    )


def _note_unproven_resets(
    rows: RowsNearStops, truncated: Bools, ordinary: OrdinaryRows, notes: Notes
) -> None:
    """Warns if the log goes straight on from its ends, and the features do not show how.

    Each end's next state is then the reset state, or the next row is the reset.
    """
    if not rows.may_hide_resets or not np.any(rows.terminated & ~rows.is_last):
        return
    column = rows.next_column
    after_flag = rows.following(rows.is_flagged)
    if (
        np.sum(after_flag & rows.moves & rows.is_away) >= FEWEST_ROWS
        and not np.any(after_flag & (rows.is_rewarded | rows.is_flagged))
        and not _jump_back(rows, rows.preceding(after_flag), ordinary)
    ):
        notes.add(
            rows.row[after_flag],
            "read as an episode's first step, though it could be the reset that follows an "
            f"episode. Remove such rows if they are resets; if not, empty `{column}` at ends.",
        )
    inner_truncations = truncated & ~rows.is_last
    if (
        np.any(inner_truncations & rows.moves)
        and rows.preceding(rows.joins_last_row)[inner_truncations].all()
        and not _jump_back(rows, inner_truncations, ordinary)
    ):
        notes.add(rows.row[truncated], COULD_BE_THE_RESET.format(column))
