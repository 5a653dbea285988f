"""Lets a step take from its old files the parts that an edit has left as they were."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from offpolicy.common.digests import digest
from offpolicy.store.folder import Folder, link_or_copy
from offpolicy.store.outdated import outdated_results


class Reuse:
    """Knows the parts of a step's old files, such as one label's rows or one figure, by their keys.

    A step asks about every part that it writes, since the keys asked for go on its new receipt.
    """

    def __init__(self, label_keys: Mapping[tuple[Path, str], str] | None = None) -> None:
        """Starts with no old files. `label_keys` are digests of results, by folder and label."""
        self.label_keys = label_keys or {}
        self.asked: list[str] = []
        self.old = Path()  # The folder of the old files, if `has` ever says yes.
        self._old_keys: set[str] = set()

    def look_in(self, folder: Path, step: str, code: str) -> None:
        """Finds the step's old files. They count if this code wrote them, and none has changed."""
        if (old := outdated_results(folder)) is None:
            return
        receipt = Folder(old).receipt(step)
        if (receipt["key"] or "").endswith(code) and not any(Folder(old).changed_files(step)):
            self.old, self._old_keys = old, set(receipt.get("parts", ()))

    def has(self, *inputs: object) -> bool:
        """Tells whether the old files have a part that was made from these inputs."""
        self.asked.append(digest(inputs))
        return self.asked[-1] in self._old_keys

    def has_for(self, folder: Path, label: str, *inputs: object) -> bool:
        """Does as `has`, for a part that is made from a label's results in a folder too."""
        key = self.label_keys.get((folder, label))
        return key is not None and self.has(key, inputs)

    def copy(self, names: Iterable[str], draft: Path) -> None:
        """Puts old files in the draft."""
        for name in names:
            (draft / name).parent.mkdir(exist_ok=True)
            link_or_copy(self.old / name, draft / name)
