"""Where a log's episodes end, and where a time limit only cuts them.

After an end nothing follows. After a cut the value of the next state still counts, so that state
has to be known, though many programs log the reset state in its place.
"""

from dataclasses import dataclass

import numpy as np

from offpolicy.common.arrays import Bools, Ints
from offpolicy.inputs.cells import cell_flag, trimmed
from offpolicy.inputs.sheets import Sheet
from offpolicy.tasks.logs.matching import Moves, Steps, refuse
from offpolicy.tasks.mdp.model import END
from offpolicy.tasks.mdp.state_names import UNKNOWN

FLAGS = ("done", "terminated", "truncated")
_SAY_WHICH = "Log `terminated` and `truncated` to say which it is."


@dataclass(frozen=True, eq=False)
class Endings:
    after: Ints  # By step: the next state, END, or UNKNOWN.
    cut: Bools
    lost: Bools  # The log does not say where the step led.


class Episodes:
    """`notes` gathers what the user should hear, if this reading of the log stands."""

    def __init__(self, sheet: Sheet, moves: Moves, notes: list[str]) -> None:
        self.sheet, self.moves, self.notes = sheet, moves, notes
        self.flags = {name: sheet.read(name, cell_flag) for name in FLAGS if name in sheet}
        # With `final_state`, the log says outright where each episode stopped.
        self.may_hide_resets = "next_state" in sheet and "final_state" not in sheet

    def _flag(self, steps: Steps, *names: str) -> Bools:
        given = [self.flags[name][steps.row] for name in names if name in self.flags]
        return np.any([np.zeros(len(steps.row), bool), *given], axis=0)

    def _note(self, steps: Steps, where: Bools, text: str) -> None:
        if count := int(where.sum()):
            more = f" and {count - 1:,} more" * (count > 1)
            self.notes.append(f"{self.sheet.place(steps.row[where].min())}{more}: {text}")

    def without_reset_rows(self, steps: Steps) -> Steps:
        """Vector environments spend a step on each reset, from the last state to the first."""
        stops = self._flag(steps, *FLAGS)
        follows = np.roll(stops & ~steps.last, 1)
        resets = steps.take(follows)
        could_be_steps = (
            self.moves.is_start(resets.state) & self.moves.match(resets, resets.arrival).fits
        )
        if (
            self.may_hide_resets
            and np.array_equal(resets.state, np.roll(steps.arrival, 1)[follows])
            and not could_be_steps.all()
            and self.moves.is_start(resets.arrival).all()
            and not stops[follows].any()
            and (resets.reward is None or not resets.reward.any())
        ):
            self._note(steps, follows, "ignored, as the reset that follows an episode.")
            return steps.take(~follows)
        return steps

    def endings(self, steps: Steps) -> Endings:
        moves = self.moves
        stops = self._flag(steps, *FLAGS) | self._new_episode(steps)
        if "next_state" in self.sheet:
            blank = steps.arrival == END
            after = np.where(moves.is_terminal(steps.arrival), END, steps.arrival)
        else:
            blank = stops | steps.last
            after = np.roll(steps.state, -1)
        if not self.flags and "episode" not in self.sheet:
            return Endings(after, stops, stops)
        fits = moves.match(steps, after).fits
        if not self.flags:  # A run's last episode has no next one to mark its end.
            stops |= steps.last & ~fits
        self._check_flags(steps, stops)

        goes_on = fits & ~blank & (after != END)
        could_be_resets, are_resets = self._shows_resets(steps, stops, goes_on)
        hidden = (stops & (blank | are_resets)) | (steps.last & blank)
        way_on = moves.only_way_on(steps)
        if "terminated" in self.flags:
            ended = self._flag(steps, "terminated")
        else:
            goes_on = np.where(hidden, way_on != END, goes_on)
            ended, undecided = self._infer_ends(steps, stops, goes_on)
            way_on[undecided] = UNKNOWN
        cut = stops & ~ended
        after = np.where(ended, END, np.where(hidden, way_on, after))
        refuse(
            steps,
            ~ended & (after == END),
            "action {action} in state {state} must end the episode, but the log says otherwise",
        )

        lost = hidden & (after == UNKNOWN)
        self._note(
            steps,
            lost,
            "ignored, and the episode is cut a step earlier, because the log does not say where "
            "this step led. Log the last state of each episode as `final_state`.",
        )
        if could_be_resets and not are_resets:
            self._note(
                steps,
                cut & (way_on == UNKNOWN),
                "the next state is read as where the cut episode was, though it could be the reset "
                "state. Log the episode's last state as `final_state` to say which.",
            )
        return Endings(after, cut, lost)

    def _new_episode(self, steps: Steps) -> Bools:
        """Is the next step in another episode?"""
        if "episode" not in self.sheet:
            return np.zeros(len(steps.row), bool)
        seen: dict[str, int] = {}
        episode = self.sheet.read("episode", lambda c: seen.setdefault(trimmed(c), len(seen)))
        episode = steps.run * len(seen) + episode[steps.row]
        changes = (episode != np.roll(episode, -1)) & ~steps.last
        marked = (
            self._flag(steps, *FLAGS)
            | (steps.arrival == END)
            | self.moves.is_terminal(steps.arrival)
        )
        final_step = np.zeros(len(episode), bool)
        final_step[-1 - np.unique(episode[::-1], return_index=True)[1]] = True
        refuse(
            steps,
            changes & ~marked & ~final_step,
            "episode {episode} goes on after another has begun",
            "Put its rows together, or give each environment a `run`.",
        )
        self._note(
            steps,
            marked & ~changes & ~steps.last,
            "the episode stops, though `episode` stays the same. If that column numbers runs, "
            "head it `run`.",
        )
        return changes

    def _shows_resets(self, steps: Steps, stops: Bools, goes_on: Bools) -> tuple[bool, bool]:
        """Could each stop's next state be the next episode's first? And must it be?"""
        inner = stops & ~steps.last
        could = (
            self.may_hide_resets
            and bool(self.moves.is_start(steps.arrival[stops]).all())
            and np.array_equal(steps.arrival[inner], np.roll(steps.state, -1)[inner])
        )
        must = could and bool(np.any(stops & ~goes_on | self._flag(steps, "terminated")))
        return could and bool(inner.any()), must

    def _check_flags(self, steps: Steps, stops: Bools) -> None:
        terminated = self._flag(steps, "terminated")
        ends = (
            terminated | self.moves.is_terminal(steps.arrival) | ((steps.arrival == END) & ~stops)
        )
        for name, marked in (
            ("terminated", terminated),
            ("done", self._flag(steps, "done", "truncated")),
        ):
            if name in self.flags:
                problem = f"the episode ends here, but `{name}` is false"
                refuse(steps, ends & ~marked, problem, "Make the columns agree.")

    def _infer_ends(self, steps: Steps, stops: Bools, goes_on: Bools) -> tuple[Bools, Bools]:
        """Without `terminated`: the steps that end an episode, and those that may or may not.

        `goes_on` says whether the task lets each step continue its episode.
        """
        truncated = self._flag(steps, "truncated")
        terminal = self.moves.is_terminal(steps.arrival)
        written = terminal | (steps.arrival == END)
        can_end = self.moves.match(steps, np.full(len(steps.row), END)).fits
        # A log that writes some of its ends in `next_state` writes them all.
        looks_cut = goes_on & (truncated | (~written & np.any(written & ~truncated)))
        ended = terminal | (written & ~stops) | (stops & can_end & ~looks_cut)
        undecided = np.zeros_like(ended)
        if "truncated" in self.flags and "done" in self.flags:
            return ended | (self._flag(steps, "done") & ~truncated), undecided

        doubtful = ended & stops & goes_on & ~terminal
        surely_cut = stops & ~ended & ~truncated
        length = _episode_lengths(stops | ended | steps.last)
        if surely_cut.any() and np.all(length[surely_cut] == length.max()):
            # That is the time limit, so shorter episodes did end.
            undecided = doubtful & (length == length.max())
        elif surely_cut.any() or "done" not in self.flags:
            self._note(
                steps,
                doubtful & (surely_cut.any() | ~written),
                f"read as the episode's end, though it could be a time limit. {_SAY_WHICH}",
            )
        self._note(
            steps,
            surely_cut | undecided,
            f"read as a time limit, which bootstraps, and not as the episode's end. {_SAY_WHICH}",
        )
        return ended & ~undecided, undecided


def _episode_lengths(stops: Bools) -> Ints:
    """At each episode's last step, and 0 elsewhere."""
    lengths, lasts = np.zeros(len(stops), int), np.flatnonzero(stops)
    lengths[lasts] = np.diff(lasts, prepend=-1)
    return lengths
