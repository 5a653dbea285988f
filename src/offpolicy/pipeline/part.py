"""One folder of a suite, whose receipts say which of its steps are left to do."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from functools import cached_property
from pathlib import Path

from offpolicy.pipeline.plan import Piece
from offpolicy.pipeline.record import Files
from offpolicy.pipeline.shards import RERUN, SWEEP, shard_files
from offpolicy.store.folder import Folder

RECORDING = "record"  # The receipt of resolved.yaml, which is written before any job.


class Part(ABC):
    """Making one only reads the folder. The steps in `redo` reuse nothing."""

    def __init__(self, top: Path, place: str, redo: Collection[str]) -> None:
        self.place = place
        self.folder = Folder(top / place)
        self.redo = redo

    @property
    @abstractmethod
    def keys(self) -> dict[str, str]:
        """For the record and each step after the shards, a digest of all that decides its files."""

    @property
    @abstractmethod
    def files(self) -> dict[str, list[str]]:
        """What each of its steps after the shards writes."""

    @property
    @abstractmethod
    def due(self) -> list[str]:
        """The steps with work left, and all that read what those write."""

    @abstractmethod
    def pieces(self, step: str, name: str) -> list[Piece]:
        """The work of a step, in pieces whose names start with `name`."""

    @abstractmethod
    def record(self) -> Files:
        """resolved.yaml, and the files that it names."""

    @cached_property
    def stale(self) -> list[str]:
        """The steps with a published file that is missing, or not what this experiment gives.

        Another release, or another kind of experiment, may have had steps that this one has not.
        """
        published = (step for step in self.folder.published() if step != RECORDING)
        return [s for s in published if not self.folder.is_current(s, self.keys.get(s, ""))]

    def is_done(self, step: str) -> bool:
        is_published = self.folder.receipt(step)["key"] is not None
        return is_published and step not in self.stale and step not in self.redo

    def shards_present(self) -> list[Path]:
        return [file for name in (SWEEP, RERUN) for file in shard_files(self.folder.path / name)]

    @property
    def is_tidy(self) -> bool:
        """Would `tidy` leave the folder as it is?"""
        return self.folder.is_current(RECORDING, self.keys[RECORDING]) and not self.stale

    def tidy(self, workspace: Path) -> None:
        """Leaves nothing stale in the folder, and the record of this experiment."""
        for step in self.stale:
            self.folder.withdraw(step)
        if not self.folder.is_current(RECORDING, key := self.keys[RECORDING]):
            with self.folder.publishing(workspace, RECORDING, key) as draft:
                for name, content in self.record().items():
                    (draft / name).parent.mkdir(parents=True, exist_ok=True)
                    if isinstance(content, bytes):
                        (draft / name).write_bytes(content)
                    else:
                        content(draft / name)

    def retire(self, shards: list[Path]) -> dict[Path, Path]:
        """Moves shards to where an undone edit finds them, and says where."""
        self.folder.retired.mkdir(exist_ok=True)
        return {file: file.replace(self.folder.retired / file.name) for file in shards}

    def delete(self) -> None:
        """Removes all that any step wrote, and none of the user's files."""
        for step in self.folder.published():
            self.folder.withdraw(step)
        self.folder.remove([*self.shards_present(), *shard_files(self.folder.retired)])
