"""An experiment in its output folder: what is left to do, and getting the folder ready for it."""

import pickle
from functools import cached_property
from pathlib import Path

import numpy as np

from offpolicy.common.digests import digest, source_digest
from offpolicy.experiment.model import Experiment
from offpolicy.pipeline.costs import START_SECONDS, Costs
from offpolicy.pipeline.jobs import Job, deal
from offpolicy.pipeline.plan import PARTS, PLAN, STEPS, Plan, stage
from offpolicy.pipeline.record import record_files, record_key
from offpolicy.pipeline.shards import RERUN, SWEEP, prefix_of, shard_files, survey
from offpolicy.store.folder import Folder
from offpolicy.store.parquet import read_about, read_columns, take, write_table

_CODE = {
    "reduce": ("offpolicy.pipeline.tables",),
    **{step: (f"offpolicy.pipeline.steps.{step}",) for step in STEPS[3:]},
}
_FIXED_SECONDS = {"reduce": 0, "solve": 1, "analyse": 1, "draw": 7, "report": 0.3}


class Study:
    """Making one only reads the folder. `last` is the last step wanted; `redo` reuses nothing."""

    def __init__(
        self, experiment: Experiment, path: Path, last: str = "report", redo: bool = False
    ) -> None:
        self.experiment = experiment
        self.folder = Folder(path)
        self.workspace = self.folder.new_workspace()
        self.steps = STEPS[: STEPS.index(last) + 1]
        self.redo = redo
        self.costs = Costs(experiment)
        self.survey = survey(experiment, self.folder, self.costs, reuse=not redo)

    @cached_property
    def keys(self) -> dict[str, str]:
        """For each step after the shards, a digest of all that decides its files."""
        # A rerun shard's name covers its label's instances, and all that the sweep depends on.
        key = digest([shard.path for shard in self.survey.rerun])
        keys = {"record": digest(key, record_key(self.experiment))}
        for step, code in _CODE.items():
            task = self.experiment.task
            labels = (task.name, task.states, task.actions) if step == "solve" else None
            key = keys[step] = digest(key, source_digest(*code), labels)
        keys["report"] = digest(key, keys["record"])
        return keys

    def _is_current(self, step: str, number: int = 0) -> bool:
        return not self.redo and self.folder.is_current(stage(step, number), self.keys[step])

    @cached_property
    def _surplus(self) -> list[Path]:
        """Shards of some other experiment."""
        wanted = {
            self.folder.path / shard.path for shard in self.survey.shards if not shard.missing
        }
        present = (file for name in (SWEEP, RERUN) for file in shard_files(self.folder.path / name))
        return [file for file in present if file not in wanted]

    def _stale(self) -> list[str]:
        """The stages whose published files are not what this experiment would give."""
        return [
            stage(step, number)
            for step, parts in PARTS.items()
            for number in range(parts)
            if self.folder.receipt(stage(step, number))["key"]
            and not self._is_current(step, number)
        ]

    @property
    def _is_tidy(self) -> bool:
        """Would `start` leave the results as they are?"""
        in_place = all(s.source == self.folder.path / s.path for s in self.survey.shards)
        return in_place and self._is_current("record") and not (self._surplus or self._stale())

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

    def plan(self, cores: int | None) -> Plan:
        """The jobs that are left. `cores` is None on a scheduler."""
        costs, instances = self.costs, self.experiment.instances
        jobs = {
            "sweep": dict(enumerate(deal(self.survey.sweep, costs, cores))),
            "rerun": dict(enumerate(deal(self.survey.rerun, costs, cores))),
        }
        # Any change to the folder passes through a job, and the tables vouch for the new shards.
        changed = any(jobs.values()) or not self._is_tidy
        largest = max(len(shard.rows) for shard in self.survey.sweep)
        for step, parts in PARTS.items():
            seconds = _FIXED_SECONDS[step] + costs.storage_seconds(instances)
            job = Job((), START_SECONDS + seconds, costs.megabytes(largest) + instances // 3000)
            jobs[step] = {
                number: job
                for number in range(parts if step in self.steps else 0)
                if not self._is_current(step, number) or (changed and step == "reduce")
            }
        return Plan(self.experiment, self.survey.sweep, self.survey.rerun, jobs, self.keys, cores)

    def start(self, plan: Plan) -> None:
        """Leaves nothing stale in the folder, and the plan where jobs will find it."""
        folder = self.folder
        for name in self._stale():
            folder.withdraw(name)
        for file in self.survey.damaged:
            file.unlink()
        self.workspace.mkdir()
        self._arrange_shards()
        if not self._is_current("record"):
            with folder.publishing(self.workspace, "record", self.keys["record"]) as draft:
                for name, content in record_files(self.experiment).items():
                    (draft / name).parent.mkdir(parents=True, exist_ok=True)
                    (draft / name).write_bytes(content)
        (self.workspace / PLAN).write_bytes(pickle.dumps(plan))

    def _arrange_shards(self) -> None:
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
            with folder.draft(self.workspace) as draft:
                wanted = take(columns, np.isin(rows, shard.rows))
                write_table(draft / "shard", wanted, read_about(source))
                folder.place(draft / "shard", shard.path)

    def finish(self) -> None:
        self.folder.remove_workspaces()
