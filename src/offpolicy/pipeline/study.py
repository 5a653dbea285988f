"""An experiment in its folder: what is left to do, and getting the folder ready for it."""

from collections import Counter
from collections.abc import Collection
from functools import cached_property
from pathlib import Path

import numpy as np

from offpolicy.common.digests import digest, source_digest
from offpolicy.experiment.experiment import Experiment
from offpolicy.pipeline.costs import SECONDS_PER_SHARD
from offpolicy.pipeline.outputs import files_of
from offpolicy.pipeline.part import RECORDING, Part
from offpolicy.pipeline.plan import ACROSS, NEEDS, ROLLOUT, SIMULATING, STEPS, Piece, module_of
from offpolicy.pipeline.record import Files, record_files, record_key
from offpolicy.pipeline.shards import Shard, prefix_of, survey
from offpolicy.pipeline.stream_costs import costs_of, rollout_seconds
from offpolicy.store.parquet import read_about, read_columns, take, write_table
from offpolicy.tasks.gymnasium.rolled_out import RolledOut

_DERIVED = [step for step in STEPS if step not in (ROLLOUT, *SIMULATING, *ACROSS)]
_FIXED_SECONDS = {"reduce": 0.05, "solve": 0.3, "analyse": 0.5, "draw": 7, "report": 0.3}


class Study(Part):
    def __init__(
        self, experiment: Experiment, top: Path, place: str = ".", redo: Collection[str] = ()
    ) -> None:
        super().__init__(top, place, redo)
        self.experiment = experiment
        self.costs = costs_of(experiment)
        stream = experiment.stream
        self.rolled_out = stream if isinstance(stream, RolledOut) else None
        self.survey = survey(experiment, self.folder, self.costs, redo)

    @cached_property
    def keys(self) -> dict[str, str]:
        # A rerun shard's name covers its label's instances, and all that the sweep depends on.
        numbers = digest([shard.path for shard in self.survey.rerun])
        keys = {"sweep": numbers, "rerun": numbers}
        keys[RECORDING] = digest(numbers, record_key(self.experiment))
        if self.rolled_out:
            keys[ROLLOUT] = self.rolled_out.key
        task = None if self.experiment.stream else self.experiment.task
        names = {
            "solve": task and (task.name, task.states, task.actions),
            "report": keys[RECORDING],
        }
        for step in _DERIVED:
            earlier = [keys[other] for other in NEEDS[step]]
            keys[step] = digest(earlier, source_digest(module_of(step)), names.get(step))
        return keys

    def _missing(self, step: str) -> list[Shard]:
        return [shard for shard in getattr(self.survey, step) if shard.missing]

    @cached_property
    def due(self) -> list[str]:
        due = [ROLLOUT] if self.rolled_out and not self.is_done(ROLLOUT) else []
        due += [step for step in SIMULATING if self._missing(step)]
        for step in _DERIVED:
            if not self.is_done(step) or any(earlier in due for earlier in NEEDS[step]):
                due.append(step)
        return due

    def pieces(self, step: str, name: str) -> list[Piece]:
        costs, instances = self.costs, self.experiment.instances
        if step == ROLLOUT:
            if not self.rolled_out:
                return []
            seconds = rollout_seconds(self.rolled_out)
            return [Piece(name, self.place, seconds, costs.megabytes(0), [], self.keys[step])]
        if step in SIMULATING:
            missing = self._missing(step)
            sampling = {
                runs: costs.shared_sampling_seconds(runs, shards)
                for runs, shards in Counter(shard.runs for shard in missing).items()
            }
            return [
                Piece(
                    f"{name}-{position}",
                    self.place,
                    SECONDS_PER_SHARD + shard.seconds + sampling[shard.runs],
                    costs.megabytes(len(shard.rows)),
                    self._inputs(step, shard.label),
                    shard=shard,
                )
                for position, shard in enumerate(missing)
            ]
        largest = max(len(shard.rows) for shard in self.survey.sweep)
        solves = step == "solve" and not self.experiment.stream
        seconds = _FIXED_SECONDS[step]
        seconds += costs.solving_seconds if solves else costs.storage_seconds(instances)
        megabytes = costs.megabytes(largest) + instances // 3000
        return [Piece(name, self.place, seconds, megabytes, self._inputs(step), self.keys[step])]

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
        files = {ROLLOUT: self.rolled_out.files if self.rolled_out else []}
        return files | {step: files_of(step, self.experiment) for step in _DERIVED}

    @cached_property
    def _surplus(self) -> list[Path]:
        """Shards of some other experiment."""
        wanted = {
            self.folder.path / shard.path for shard in self.survey.shards if not shard.missing
        }
        return [file for file in self.shards_present() if file not in wanted]

    @property
    def is_tidy(self) -> bool:
        in_place = all(s.source == self.folder.path / s.path for s in self.survey.shards)
        return in_place and not self._surplus and super().is_tidy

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

    def record(self) -> Files:
        return record_files(self.experiment)

    def tidy(self, workspace: Path) -> None:
        super().tidy(workspace)
        for file in self.survey.damaged:
            file.unlink()
        self._arrange_shards(workspace)

    def _arrange_shards(self, workspace: Path) -> None:
        """Retires other experiments' shards, and brings back what this one can use of any."""
        folder = self.folder
        moved = self.retire([file for file in self._surplus if file not in self.survey.damaged])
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
