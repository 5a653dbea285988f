"""The top folder of an experiment with `tasks`, which compares the studies in the others."""

from collections.abc import Collection
from functools import cached_property
from pathlib import Path

from offpolicy.common.digests import digest, source_digest
from offpolicy.experiment.collection import HERE
from offpolicy.pipeline.outputs import files_across
from offpolicy.pipeline.part import RECORDING, Part
from offpolicy.pipeline.plan import ACROSS, NEEDS, Piece, module_of
from offpolicy.pipeline.record import Files, record_of_tasks
from offpolicy.pipeline.study import Study

_FIXED_SECONDS = {"compare": 1, "overview": 4}
# Most of it goes to compiling the kernel that reruns the label's one setting.
_SECONDS_FOR_A_LABEL = {"compare": 0.15, "overview": 0.005}


class TopFolder(Part):
    def __init__(self, name: str, studies: list[Study], top: Path, redo: Collection[str]) -> None:
        super().__init__(top, HERE, redo)
        self.name, self.studies = name, studies

    def _makers(self, step: str) -> list[Part]:
        return [self] if step in ACROSS else [*self.studies]

    @cached_property
    def keys(self) -> dict[str, str]:
        records = [(study.place, study.keys[RECORDING]) for study in self.studies]
        keys = {RECORDING: digest(self.name, records)}
        for step in ACROSS:
            own = [keys[earlier] for earlier in NEEDS[step] if earlier in ACROSS]
            theirs = [study.keys.get(earlier) for earlier in NEEDS[step] for study in self.studies]
            keys[step] = digest(keys[RECORDING], own, theirs, source_digest(module_of(step)))
        return keys

    @cached_property
    def files(self) -> dict[str, list[str]]:
        experiments = [study.experiment for study in self.studies]
        return {step: files_across(step, experiments) for step in ACROSS}

    @cached_property
    def due(self) -> list[str]:
        due = {step for study in self.studies for step in study.due}
        for step in ACROSS:
            if not self.is_done(step) or not due.isdisjoint(NEEDS[step]):
                due.add(step)
        return [step for step in ACROSS if step in due]

    def pieces(self, step: str, name: str) -> list[Piece]:
        labels = sum(len(study.experiment.labels) for study in self.studies)
        seconds = _FIXED_SECONDS[step] + labels * _SECONDS_FOR_A_LABEL[step]
        if step == "compare":  # It simulates no more than the rerun does.
            seconds += sum(shard.seconds for study in self.studies for shard in study.survey.rerun)
        megabytes = max(study.pieces("reduce", name)[0].megabytes for study in self.studies)
        inputs = [
            f"{part.place}/{file}"
            for earlier in NEEDS[step]
            for part in self._makers(earlier)
            for file in part.files[earlier]
        ]
        return [Piece(name, self.place, seconds, megabytes, inputs, self.keys[step])]

    def record(self) -> Files:
        return record_of_tasks(self.name, self.folder.path, [study.place for study in self.studies])

    def tidy(self, workspace: Path) -> None:
        super().tidy(workspace)
        self.retire(self.shards_present())  # From when the file had one task.
