"""Tells from a folder's receipts which of its steps are left to do."""

import shutil
from abc import ABC, abstractmethod
from collections.abc import Collection
from functools import cached_property
from pathlib import Path

from offpolicy.experiment.experiment import Files, SharedFile
from offpolicy.pipeline.plan import RERUN_SHARDS, SWEEP_SHARDS, WorkItem
from offpolicy.pipeline.shards import shard_files
from offpolicy.pipeline.step_table import Step
from offpolicy.store.folder import Folder

RECORDING = "record"  # The receipt of resolved.yaml, which is written before any job.


class StepFolder(ABC):
    """Stands for a folder in which steps publish their files: a study's, or the top one.

    Making one only reads the folder. The steps in `redo` reuse nothing.
    """

    def __init__(self, top: Path, place: str, redo: Collection[str]) -> None:
        self.place = place  # Its path in the output folder.
        self.folder = Folder(top / place)
        self.redo = redo

    @property
    @abstractmethod
    def keys(self) -> dict[str, str]:
        """Returns, for the record and for each step, a digest of all that decides its files."""

    @property
    @abstractmethod
    def files(self) -> dict[str, list[str]]:
        """Returns the files that each step writes here. Shards are not among them."""

    @property
    @abstractmethod
    def due(self) -> list[str]:
        """Returns the steps with work left, and all the steps that read what those write."""

    @abstractmethod
    def work_items(self, step: Step, name: str) -> list[WorkItem]:
        """Returns a step's work in this folder, as items whose names start with `name`."""

    @abstractmethod
    def record(self) -> Files:
        """Returns resolved.yaml, and the files that it names."""

    @cached_property
    def stale(self) -> list[str]:
        """Returns the steps with a published file that is missing, or not of this experiment.

        Another release, or another kind of experiment, may have had steps that this one has not.
        """
        published = (step for step in self.folder.published() if step != RECORDING)
        return [s for s in published if not self.folder.is_current(s, self.keys.get(s, ""))]

    def is_done(self, step: str) -> bool:
        is_published = self.folder.receipt(step)["key"] is not None
        return is_published and step not in self.stale and step not in self.redo

    def shards_present(self) -> list[Path]:
        directories = self.folder.path / SWEEP_SHARDS, self.folder.path / RERUN_SHARDS
        return [file for directory in directories for file in shard_files(directory)]

    @property
    def is_tidy(self) -> bool:
        """Tells whether `tidy` would leave the folder as it is."""
        return self.folder.is_current(RECORDING, self.keys[RECORDING]) and not self.stale

    def tidy(self, workspace: Path) -> None:
        """Removes all that is stale, and writes the record of this experiment."""
        if self.folder.is_current(RECORDING, self.keys[RECORDING]):
            self._withdraw_stale()
            return
        with self.folder.publishing(workspace, RECORDING, self.keys[RECORDING]) as draft:
            for name, content in self.record().items():
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                if isinstance(content, bytes):
                    (draft / name).write_bytes(content)
                elif isinstance(content, SharedFile):
                    _link(content, workspace, draft / name)
                else:
                    content(draft / name)
            # Only now, since the record may be copied from a stale file, such as a rollout.
            self._withdraw_stale()

    def _withdraw_stale(self) -> None:
        for step in self.stale:
            self.folder.withdraw(step)

    def retire(self, shards: list[Path]) -> dict[Path, Path]:
        """Moves shards to where an undone edit finds them, and returns the new path of each."""
        self.folder.retired.mkdir(exist_ok=True)
        return {file: file.replace(self.folder.retired / file.name) for file in shards}

    def delete(self) -> None:
        """Removes all that any step wrote, and none of the user's files."""
        for step in self.folder.published():
            self.folder.withdraw(step)
        self.folder.remove([*self.shards_present(), *shard_files(self.folder.retired)])


def _link(shared: SharedFile, workspace: Path, file: Path) -> None:
    """Makes `file` another name of the workspace's one copy, which the first caller writes."""
    original = workspace / f"{shared.key}{file.suffix}"
    if not original.exists():
        shared.write(original)
    try:
        file.hardlink_to(original)
    except OSError:  # Some file systems have no links.
        shutil.copyfile(original, file)
