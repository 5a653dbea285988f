"""Keeps a folder's old results apart, from when they go stale until their replacements are ready.

They go in a folder of their own, so that nothing that reads the usual names takes them for current.
"""

import json
from contextlib import suppress
from pathlib import Path

from offpolicy.store.folder import PRIVATE, Folder, link_or_copy

# The second is for when the user, or a task, has a folder with the first name.
_PLACES = ("outdated", f"{PRIVATE}/outdated")
_LISTING = f"{PRIVATE}/outdated.json"  # Of the files that we put there.
WARNING = "are out of date, and go once the command in the folder above has replaced them"


def is_outdated(path: Path) -> bool:
    return (path / _LISTING).is_file()


def outdated_results(path: Path) -> Path | None:
    """Returns the folder with a result folder's old results, if it has any."""
    return next(filter(is_outdated, (path / place for place in _PLACES)), None)


def task_folder(top: Path, place: str) -> Path:
    """Returns a task's folder. For old results across tasks, that has the task's old results."""
    if not is_outdated(top):
        return top / place
    above = top.resolve().parent
    study = (above.parent if above.name == PRIVATE else above) / place
    return outdated_results(study) or study  # A task that has not changed has none.


def set_aside(folder: Folder, workspace: Path) -> None:
    """Links all that the folder has published, with its record, into a folder that opens alone.

    The receipts go with it, so that the steps can tell what to reuse.
    """
    names = [name for step in folder.published() for name in folder.receipt(step)["files"]]
    private = [*folder.private.glob("functions.*"), *folder.receipts.glob("*.json")]
    names += [str(file.relative_to(folder.path)) for file in private]
    with folder.draft(workspace) as draft:
        old = draft / "old"
        (old / PRIVATE).mkdir(parents=True)
        for name in names:
            (old / name).parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileNotFoundError):
                link_or_copy(folder.path / name, old / name)
        (old / _LISTING).write_text(json.dumps(names))
        remove_outdated(folder)
        for place in _PLACES:
            if not (folder.path / place).exists():
                old.rename(folder.path / place)
                break


def forbid_reuse(folder: Folder) -> None:
    """Removes the old results' receipts, so that no step takes anything from them."""
    if path := outdated_results(folder.path):
        Folder(path).remove(Folder(path).receipts.glob("*.json"))


def remove_outdated(folder: Folder) -> None:
    """Removes the old results, and no file that the user has put with them."""
    if path := outdated_results(folder.path):
        Folder(path).remove([*json.loads((path / _LISTING).read_text()), _LISTING])
        for directory in (*sorted(path.rglob("*"), reverse=True), path):
            with suppress(OSError):
                directory.rmdir()
