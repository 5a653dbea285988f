"""Works out what is left to do of one experiment, and gets its folder ready for that."""

from collections.abc import Collection
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.common.digests import digest
from offpolicy.experiment.experiment import Experiment, Files
from offpolicy.experiment.stored import store_functions
from offpolicy.pipeline.costs import SECONDS_PER_SHARD, Costs, StudySeconds
from offpolicy.pipeline.notices import UPGRADED, Notice
from offpolicy.pipeline.plan import Shard, WorkItem, step_key
from offpolicy.pipeline.record import record_files, record_key
from offpolicy.pipeline.shard_names import prefix_of
from offpolicy.pipeline.shards import ShardSurvey
from offpolicy.pipeline.step_folder import EDITED, StepFolder
from offpolicy.pipeline.step_table import STEPS, Step, steps_on
from offpolicy.simulation.kinds import source_of
from offpolicy.store.folder import RECORDING
from offpolicy.store.parquet import read_about, read_columns, take, write_table


class Study(StepFolder):
    """Stands for an experiment with one task, in its result folder."""

    def __init__(
        self, experiment: Experiment, top: Path, place: str = ".", redo: Collection[str] = ()
    ) -> None:
        super().__init__(top, place, redo)
        self.experiment = experiment
        self.costs = Costs(experiment, source_of(experiment))
        self.survey = ShardSurvey(experiment, self.folder, self.costs, redo)

    @cached_property
    def files(self) -> dict[str, list[str]]:
        return {step.name: step.files(self.experiment) for step in steps_on("study")}

    @cached_property
    def steps(self) -> list[Step]:
        """Returns the steps that write something in this study."""
        steps = steps_on("shard", "study")
        return [step for step in steps if step.works_on == "shard" or self.files[step.name]]

    @cached_property
    def keys(self) -> dict[str, str]:
        # A rerun shard's name covers its label's instances, and all that the sweep depends on.
        numbers = digest([shard.path for shard in self.survey.rerun])
        keys = {step.name: numbers for step in steps_on("shard")}
        keys[RECORDING] = digest(numbers, record_key(self.experiment))
        if self.experiment.rollout:  # It can take hours, and its key is blind to comments.
            keys["rollout"] = self.experiment.rollout.key
        for step in self.steps:
            if step.name not in keys:
                earlier = [keys.get(name) for name in step.needs]
                keys[step.name] = step_key(step.name, earlier, step.also_shows(self.experiment))
        return keys

    @cached_property
    def stale(self) -> list[str]:
        keeps_rollout = self.survey.earlier.keeps_rollout
        return [step for step in super().stale if not (step == "rollout" and keeps_rollout)]

    def why_inputs_changed(self, step: Step) -> str:
        earlier = self.survey.earlier
        if step.name == "rollout":
            return (earlier.then and earlier.why_rolled_out_again) or EDITED
        if self.folder.receipt(step.name)["key"] == self.keys[step.name]:
            return "files that it reads are made again"
        return UPGRADED if earlier.is_upgrade else EDITED

    def notices(self, steps: Collection[str]) -> list[Notice]:
        return self.survey.notices + super().notices(steps)

    def _shards_of(self, step: str) -> list[Shard]:
        return getattr(self.survey, step)

    @cached_property
    def due(self) -> list[str]:
        due: list[str] = []
        for step in self.steps:
            if step.works_on == "shard":
                is_due = any(shard.missing for shard in self._shards_of(step.name))
            else:
                is_due = not self.is_done(step.name) or any(name in due for name in step.needs)
            if is_due:
                due.append(step.name)
        return due

    @cached_property
    def seconds(self) -> StudySeconds:
        return self.costs.of_steps(sum(shard.seconds for shard in self.survey.rerun))

    @cached_property
    def megabytes(self) -> int:
        """Returns the memory of a step that reads the shards one by one, or the tables."""
        largest = max(len(shard.rows) for shard in self.survey.sweep)
        return self.costs.megabytes(largest) + self.experiment.instances // 3000

    def work_items(self, step: Step, name: str) -> list[WorkItem]:
        if step not in self.steps:
            return []
        if step.works_on == "study":
            seconds, key = step.seconds(self.seconds), self.keys[step.name]
            return [WorkItem(name, self.place, seconds, self.megabytes, self._inputs(step), key)]
        missing = [shard for shard in self._shards_of(step.name) if shard.missing]
        return [
            WorkItem(
                f"{name}-{position}",
                self.place,
                SECONDS_PER_SHARD + shard.seconds,
                self.costs.megabytes(len(shard.rows)),
                self._inputs(step, shard.label),
                shard=shard,
            )
            for position, shard in enumerate(missing)
        ]

    def _inputs(self, step: Step, label: str | None = None) -> list[str]:
        """Returns the files that a step reads. With a label, it reads that one's shards alone."""
        names: list[str] = []
        for earlier in step.needs:
            if STEPS[earlier].works_on == "shard":
                names += [s.path for s in self._shards_of(earlier) if label in (None, s.label)]
            else:
                names += self.files[earlier]
        return names

    @property
    def _surplus(self) -> list[Path]:
        """Returns the shards in the folder that are of some other experiment."""
        found = (shard for shard in self.survey.shards if not shard.missing)
        wanted = {self.folder.path / shard.path for shard in found}
        return [file for file in self.shards_present() if file not in wanted]

    @property
    def is_tidy(self) -> bool:
        in_place = all(s.found_in == self.folder.path / s.path for s in self.survey.shards)
        has_its_origin = self.survey.earlier.then == self.survey.earlier.now
        return in_place and has_its_origin and not self._surplus and super().is_tidy

    def lost_shards(self) -> list[str]:
        """Returns a sentence on each shard that was damaged or deleted."""
        damaged = self.survey.damaged
        needed = {self.folder.path / shard.path for shard in self.survey.shards if shard.missing}
        keys = {prefix_of(file) for file in needed}
        keys |= {prefix_of(old) for old, new in self.survey.kept.items() if prefix_of(new) in keys}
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

    def tidy(self, workspace: Path, **notes: Any) -> None:
        """Removes what is stale, writes the record, and puts reusable shards in their places.

        In this order, the shards in place are of the record in place, whenever the run is killed.
        """
        survey = self.survey
        for file in survey.damaged:
            file.unlink()
        if survey.earlier.keeps_rollout:
            self.folder.amend("rollout", key=self.keys["rollout"])
        renamed = {old: old.replace(new) for old, new in survey.kept.items() if old.exists()}
        retired = self.retire(self._surplus)
        origin = asdict(survey.earlier.now)
        super().tidy(workspace, origin=origin)
        if self.folder.receipt(RECORDING).get("origin") != origin:  # An upgrade changed no key.
            self.folder.amend(RECORDING, origin=origin)
        store_functions(self.experiment, self.folder.path)
        self._bring_back_shards(workspace, renamed, retired)

    def _bring_back_shards(
        self, workspace: Path, renamed: dict[Path, Path], retired: dict[Path, Path]
    ) -> None:
        """Puts in place what this experiment can use of shards that are elsewhere."""
        folder = self.folder
        for shard in self.survey.shards:
            if shard.found_in is None:
                continue
            file = renamed.get(shard.found_in, shard.found_in)
            file = retired.get(file, file)
            if file == folder.path / shard.path:
                continue
            if file.name == Path(shard.path).name:
                folder.place(file, shard.path)
                continue
            columns = read_columns(file)
            rows = self.experiment.labels[shard.label].rows_of(columns["instance"])
            with folder.draft(workspace) as draft:
                wanted = take(columns, np.isin(rows, shard.rows))
                write_table(draft / "shard", wanted, read_about(file))
                folder.place(draft / "shard", shard.path)
