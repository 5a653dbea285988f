"""Words what a run does with the work that its folder holds, and why."""

from collections.abc import Iterable
from typing import NamedTuple

from offpolicy.common.formatting import counted, listed

UPGRADED = "offpolicy has changed"
FORCED = "that was asked for"


class Notice(NamedTuple):
    """Says that something in one folder is redone, or kept."""

    action: str  # Such as "Redoing the sweep of".
    subject: str  # A label, or what a step makes.
    reason: str  # It follows "because".


def sentences(by_folder: Iterable[list[Notice]], has_tasks: bool) -> list[str]:
    """Returns one sentence for each action and reason, however many labels and tasks have them.

    >>> sentences([[Notice("Redoing", each, FORCED) for each in ("this", "that")]], False)
    ['Redoing this and that, because that was asked for.']
    """
    subjects: dict[tuple[str, str], dict[str, None]] = {}
    folders: dict[tuple[str, str], set[int]] = {}
    for number, notices in enumerate(by_folder):
        for action, subject, reason in notices:
            subjects.setdefault((action, reason), {})[subject] = None
            folders.setdefault((action, reason), set()).add(number)
    said = []
    for (action, reason), names in subjects.items():
        where = f" in {counted(len(folders[action, reason]), 'folder')}" if has_tasks else ""
        said.append(f"{action} {listed(names)}{where}, because {reason}.")
    return said
