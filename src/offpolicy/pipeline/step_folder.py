"""Tells from a folder's receipts which of its steps are left to do."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any

from offpolicy.experiment.experiment import Files
from offpolicy.pipeline.notices import FORCED, UPGRADED, Notice
from offpolicy.pipeline.plan import RERUN_SHARDS, SWEEP_SHARDS, WorkItem, code_in
from offpolicy.pipeline.record import write_files
from offpolicy.pipeline.shard_names import shard_files
from offpolicy.pipeline.step_table import STEPS, Step
from offpolicy.store.folder import RECORDING, Folder
from offpolicy.store.outdated import forbid_reuse, remove_outdated, set_aside

EDITED = "the experiment has changed"
_MAIN_TABLES = {"reduce", "compare"}  # A folder has results once it has the files of one of these.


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

    @abstractmethod
    def why_inputs_changed(self, step: Step) -> str:
        """Says why a step's inputs are not those on its receipt, in words to follow "because"."""

    @cached_property
    def reasons(self) -> dict[str, str]:
        """Says why each due step that has published files before must do so again."""
        reasons: dict[str, str] = {}
        for name in self.due:
            if (old_key := self.folder.receipt(name)["key"]) is None:
                continue
            code = code_in(self.keys[name])
            inherited = [reasons[earlier] for earlier in STEPS[name].needs if earlier in reasons]
            if name in self.redo:
                reasons[name] = FORCED
            elif old_key == self.keys[name] and (file := next(self.folder.changed_files(name), "")):
                reasons[name] = f"{file} is missing or was changed"
            elif not old_key.endswith(code):
                reasons[name] = UPGRADED
            elif inherited:
                reasons[name] = inherited[0]
            else:
                reasons[name] = self.why_inputs_changed(STEPS[name])
        return reasons

    def notices(self, steps: Collection[str]) -> list[Notice]:
        """Returns what these steps redo here of the work that the folder holds, and why."""
        reasons = ((step, why) for step, why in self.reasons.items() if step in steps)
        return [Notice("Redoing", f"the {STEPS[step].makes}", why) for step, why in reasons]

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

    def keep_old_results(self, workspace: Path) -> None:
        """Sets the results aside if some of their tables are stale. It must come before `tidy`."""
        stale = [name for step in self.stale for name in self.folder.receipt(step)["files"]]
        if self.has_results and any(name.endswith(".parquet") for name in stale):
            set_aside(self.folder, workspace)
        if self.redo:
            forbid_reuse(self.folder)

    @property
    def has_results(self) -> bool:
        return not _MAIN_TABLES.isdisjoint(self.folder.published())

    def tidy(self, workspace: Path, **notes: Any) -> None:
        """Removes all that is stale, and writes the record, with `notes` on its receipt."""
        if self.folder.is_current(RECORDING, self.keys[RECORDING]):
            self._withdraw_stale()
            return
        with self.folder.publishing(workspace, RECORDING, self.keys[RECORDING], **notes) as draft:
            write_files(self.record(), draft, workspace)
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
        remove_outdated(self.folder)
        self.folder.remove([*self.shards_present(), *shard_files(self.folder.retired)])
