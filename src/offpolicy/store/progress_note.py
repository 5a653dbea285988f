"""Keeps a note of how far a run has got, for anyone who looks at its folder."""

import json
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from offpolicy.common.errors import InputError
from offpolicy.common.formatting import duration
from offpolicy.store.folder import PRIVATE, Folder, is_on_this_machine
from offpolicy.store.outdated import outdated_results

_NOTE = f"{PRIVATE}/progress.json"


@dataclass(frozen=True)
class ProgressNote:
    """Holds the counts of one run. What earlier runs finished is not among them."""

    step: str
    share: float  # Of the estimated work.
    shards: tuple[int, int]  # Of the sweep: how many are done, and how many there are.
    jobs: tuple[int, int]
    started: float  # These two are as time.time() gives them.
    written: float

    def write(self, folder: Path) -> None:
        """Replaces the folder's note. A full disk is left for the jobs to report."""
        with suppress(OSError):
            (folder / f"{_NOTE}.new").write_text(json.dumps(asdict(self)))
            (folder / f"{_NOTE}.new").replace(folder / _NOTE)

    def __str__(self) -> str:
        done = f"{self.jobs[0]:,} of {self.jobs[1]:,} jobs"
        if self.shards[1]:
            done = f"{self.shards[0]:,} of {self.shards[1]:,} shards and {done}"
        return f"{self.share:.0%} of its work, in the step `{self.step}`, with {done} done"


def remove_note(folder: Path) -> None:
    (folder / _NOTE).unlink(missing_ok=True)


def _read_note(folder: Path) -> ProgressNote | None:
    try:
        return ProgressNote(**json.loads((folder / _NOTE).read_text()))
    except (OSError, TypeError, ValueError):
        return None


def _note_for(folder: Path) -> ProgressNote | None:
    """Returns a folder's note. For one task of many, that is the top folder's."""
    return _read_note(folder) or _read_note(folder.absolute().parent)


def live_progress(folder: Path) -> str | None:
    """Says how far the command in a folder has got, or returns None if none is alive there."""
    owner = Folder(folder).owner()
    if owner is None:
        return None
    if (note := _note_for(folder)) is None:
        return f"A command is starting ({owner})."
    age, quiet = (duration(time.time() - then) for then in (note.started, note.written))
    text = f"A command is under way ({owner}). After {age} it is at {note}."
    if not is_on_this_machine(owner):
        text += f" That was {quiet} ago. If it has died, only its own machine can tell."
    return text + _where_the_old_results_are(folder)


def unfinished(folder: Path) -> InputError:
    """Returns the refusal of a folder that has no results, with what is known of why."""
    return InputError(f"{folder}: holds no finished results. {_why_unfinished(folder)}")


def _why_unfinished(folder: Path) -> str:
    if live := live_progress(folder):
        return live
    advice = "Make them with `offpolicy run`."
    if note := _note_for(folder):
        advice = f"Its last command stopped at {note}. The same command goes on from there."
    return advice + _where_the_old_results_are(folder)


def _where_the_old_results_are(folder: Path) -> str:
    old = outdated_results(folder)
    return f" The old results, which are out of date, are in {old}" if old else ""
