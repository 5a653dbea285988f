"""Works out what is left to do in the top folder of an experiment with `tasks`."""

from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any

from offpolicy.common.digests import digest
from offpolicy.experiment.collection import HERE
from offpolicy.experiment.experiment import Files
from offpolicy.pipeline.costs import StudySeconds
from offpolicy.pipeline.plan import WorkItem, step_key
from offpolicy.pipeline.record import record_of_tasks
from offpolicy.pipeline.step_folder import EDITED, StepFolder
from offpolicy.pipeline.step_table import Step, steps_on
from offpolicy.pipeline.study import Study
from offpolicy.store.folder import RECORDING


class TopFolder(StepFolder):
    """Stands for the folder that compares the studies, each of which has a folder inside it."""

    def __init__(self, name: str, studies: list[Study], top: Path, redo: Collection[str]) -> None:
        super().__init__(top, HERE, redo)
        self.name = name
        self.studies = studies

    @cached_property
    def keys(self) -> dict[str, str]:
        records = [(study.place, study.keys[RECORDING]) for study in self.studies]
        keys = {RECORDING: digest(self.name, records)}
        for step in steps_on("suite"):
            here = [keys.get(earlier) for earlier in step.needs]
            below = [study.keys.get(earlier) for earlier in step.needs for study in self.studies]
            keys[step.name] = step_key(step.name, keys[RECORDING], here, below)
        return keys

    @cached_property
    def files(self) -> dict[str, list[str]]:
        experiments = [study.experiment for study in self.studies]
        return {step.name: step.files(*experiments) for step in steps_on("suite")}

    @cached_property
    def due(self) -> list[str]:
        due_below = {step for study in self.studies for step in study.due}
        due: list[str] = []
        for step in steps_on("suite"):
            if not self.is_done(step.name) or {*due_below, *due} & {*step.needs}:
                due.append(step.name)
        return due

    def why_inputs_changed(self, step: Step) -> str:
        below = (study.reasons.get(earlier) for study in self.studies for earlier in step.needs)
        return next(filter(None, below), EDITED)

    def work_items(self, step: Step, name: str) -> list[WorkItem]:
        by_field = zip(*(study.seconds for study in self.studies), strict=True)
        seconds = step.seconds(StudySeconds(*map(sum, by_field)))
        megabytes = max(study.megabytes for study in self.studies)
        inputs = [
            f"{folder.place}/{file}"
            for earlier in step.needs
            for folder in (self, *self.studies)
            for file in folder.files.get(earlier, [])
        ]
        return [WorkItem(name, self.place, seconds, megabytes, inputs, self.keys[step.name])]

    def record(self) -> Files:
        return record_of_tasks(self.name, self.folder.path, [study.place for study in self.studies])

    def tidy(self, workspace: Path, **notes: Any) -> None:
        super().tidy(workspace)
        self.retire(self.shards_present())  # They are from when the file had one task.
