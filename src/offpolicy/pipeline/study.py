"""An experiment in its folder: what is left to do, and getting the folder ready for it."""

from collections.abc import Collection
from functools import cached_property
from pathlib import Path

import numpy as np

from offpolicy.common.digests import digest, source_digest
from offpolicy.experiment.model import Experiment
from offpolicy.pipeline.costs import Costs
from offpolicy.pipeline.outputs import files_of
from offpolicy.pipeline.plan import NEEDS, SIMULATING, STEPS, Piece, module_of
from offpolicy.pipeline.record import record_files, record_key
from offpolicy.pipeline.shards import RERUN, SWEEP, Shard, prefix_of, shard_files, survey
from offpolicy.store.folder import Folder
from offpolicy.store.parquet import read_about, read_columns, take, write_table

_DERIVED = STEPS[len(SIMULATING) :]
_FIXED_SECONDS = {"reduce": 0.05, "solve": 1, "analyse": 1, "draw": 12, "report": 0.3}


class Study:
    """Making one only reads the folder. The steps in `redo` reuse nothing."""

    def __init__(self, experiment: Experiment, path: Path, redo: Collection[str] = ()) -> None:
        self.experiment = experiment
        self.folder = Folder(path)
        self.redo = redo
        self.costs = Costs(experiment)
        self.survey = survey(experiment, self.folder, self.costs, redo)

    @cached_property
    def keys(self) -> dict[str, str]:
        """For the record and each step after the shards, a digest of all that decides its files."""
        # A rerun shard's name covers its label's instances, and all that the sweep depends on.
        numbers = digest([shard.path for shard in self.survey.rerun])
        keys = {"sweep": numbers, "rerun": numbers}
        keys["record"] = digest(numbers, record_key(self.experiment))
        task = self.experiment.task
        names = {"solve": (task.name, task.states, task.actions), "report": keys["record"]}
        for step in _DERIVED:
            earlier = [keys[other] for other in NEEDS[step]]
            keys[step] = digest(earlier, source_digest(module_of(step)), names.get(step))
        return keys

    @cached_property
    def stale(self) -> list[str]:
        """The steps with a published file that is missing, or not what this experiment gives.

        Another release may have had steps that this one has not.
        """
        published = (step for step in self.folder.published() if step != "record")
        return [s for s in published if not self.folder.is_current(s, self.keys.get(s, ""))]

    def _missing(self, step: str) -> list[Shard]:
        return [shard for shard in getattr(self.survey, step) if shard.missing]

    @cached_property
    def due(self) -> list[str]:
        """The steps with work left, and all that read what those write."""
        due: list[str] = []
        for step in STEPS:
            if step in SIMULATING:
                is_due = bool(self._missing(step))
            else:
                done = self.folder.receipt(step)["key"] and step not in self.stale
                is_due = not done or step in self.redo or any(other in due for other in NEEDS[step])
            due += [step] * is_due
        return due

    def pieces(self, step: str, number: int) -> list[Piece]:
        """The work of a step, for the study with this number in its plan."""
        costs, instances = self.costs, self.experiment.instances
        if step in SIMULATING:
            missing = self._missing(step)
            # Two jobs, as on a small machine, each sample the runs.
            sampling = costs.sampling_seconds * min(1, 2 / max(1, len(missing)))
            return [
                Piece(
                    f"{step}-{number}-{position}",
                    number,
                    shard.seconds + sampling,
                    costs.megabytes(len(shard.rows)),
                    self._inputs(step, shard.label),
                    shard,
                )
                for position, shard in enumerate(missing)
            ]
        largest = max(len(shard.rows) for shard in self.survey.sweep)
        seconds = _FIXED_SECONDS[step] + costs.storage_seconds(instances)
        megabytes = costs.megabytes(largest) + instances // 3000
        return [Piece(f"{step}-{number}", number, seconds, megabytes, self._inputs(step))]

    def _inputs(self, step: str, label: str | None = None) -> list[str]:
        names: list[str] = []
        for earlier in NEEDS[step]:
            if earlier in SIMULATING:
                names += [s.path for s in getattr(self.survey, earlier) if label in (None, s.label)]
            else:
                names += self.files[earlier]
        return names

    @cached_property
    def files(self) -> dict[str, list[str]]:
        """What each step after the shards writes."""
        return {step: files_of(step, self.experiment) for step in _DERIVED}

    @cached_property
    def _surplus(self) -> list[Path]:
        """Shards of some other experiment."""
        wanted = {
            self.folder.path / shard.path for shard in self.survey.shards if not shard.missing
        }
        present = (file for name in (SWEEP, RERUN) for file in shard_files(self.folder.path / name))
        return [file for file in present if file not in wanted]

    @property
    def _is_recorded(self) -> bool:
        return self.folder.is_current("record", self.keys["record"])

    @property
    def is_tidy(self) -> bool:
        """Would `tidy` leave the folder as it is?"""
        in_place = all(s.source == self.folder.path / s.path for s in self.survey.shards)
        return in_place and self._is_recorded and not (self._surplus or self.stale)

    def notices(self) -> list[str]:
        """Names the shards that were damaged or deleted."""
        damaged = self.survey.damaged
        needed = {self.folder.path / shard.path for shard in self.survey.shards if shard.missing}
        keys = {prefix_of(file) for file in needed}
        deleted = [
            file
            for file in (self.folder.path / name for name in self.folder.reduced_shards)
            if prefix_of(file) in keys and not file.exists()
        ]
        return [f"{file} is damaged, and will be rebuilt." for file in damaged] + [
            f"{file} is missing, and will be rebuilt." for file in deleted
        ]

    def tidy(self, workspace: Path) -> None:
        """Leaves nothing stale in the folder, and the record of this experiment."""
        folder = self.folder
        for step in self.stale:
            folder.withdraw(step)
        for file in self.survey.damaged:
            file.unlink()
        self._arrange_shards(workspace)
        if not self._is_recorded:
            with folder.publishing(workspace, "record", self.keys["record"]) as draft:
                for name, content in record_files(self.experiment).items():
                    (draft / name).parent.mkdir(parents=True, exist_ok=True)
                    (draft / name).write_bytes(content)

    def delete(self) -> None:
        """Removes all that any step wrote, and none of the user's files."""
        for step in self.folder.published():
            self.folder.withdraw(step)
        for directory in (SWEEP, RERUN):
            self.folder.remove(shard_files(self.folder.path / directory))
        self.folder.remove(shard_files(self.folder.retired))

    def _arrange_shards(self, workspace: Path) -> None:
        """Retires other experiments' shards, and brings back what this one can use of any."""
        folder = self.folder
        folder.retired.mkdir(exist_ok=True)
        moved = {file: folder.retired / file.name for file in self._surplus}
        for file, retired in moved.items():
            if file not in self.survey.damaged:
                file.replace(retired)
        for shard in self.survey.shards:
            if shard.source is None or shard.source == folder.path / shard.path:
                continue
            source = moved.get(shard.source, shard.source)
            if source.name == Path(shard.path).name:
                folder.place(source, shard.path)
                continue
            columns = read_columns(source)
            rows = self.experiment.labels[shard.label].rows_of(columns["instance"])
            with folder.draft(workspace) as draft:
                wanted = take(columns, np.isin(rows, shard.rows))
                write_table(draft / "shard", wanted, read_about(source))
                folder.place(draft / "shard", shard.path)
