"""Does one job of a plan. Each step imports only what it uses."""

import json
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from importlib import import_module
from pathlib import Path

from offpolicy.algorithms.faults import Mismatch
from offpolicy.common.digests import digest
from offpolicy.common.parallel import forked_map
from offpolicy.common.waiting import wait_for
from offpolicy.pipeline.assignment import Assignment
from offpolicy.pipeline.plan import (
    PLAN,
    RERUN_SHARDS,
    SWEEP_SHARDS,
    Job,
    Plan,
    WorkItem,
    code_in,
    manifest,
    module_of,
)
from offpolicy.simulation.kinds import source_of
from offpolicy.simulation.mismatches import note_name
from offpolicy.store.folder import Folder
from offpolicy.store.reuse import Reuse


class Worker:
    """Does jobs of the plan in a workspace, and publishes their files."""

    def __init__(self, workspace: Path, plan: Plan | None = None) -> None:
        self.workspace = workspace
        self.folder = Folder(workspace.parents[1])
        self.plan: Plan = plan or pickle.loads((workspace / PLAN).read_bytes())
        self._source_of = lru_cache(1)(source_of)  # Only the latest, since each holds its runs.

    @cached_property
    def _label_keys(self) -> dict[tuple[Path, str], str]:
        return {
            (self.folder.path / place, label): digest(place, study.key_of(label))
            for place, study in self.plan.studies.items()
            for label in study.experiment.labels
        }

    def do(
        self, name: str, cores: int = 1, after_each: Callable[[WorkItem], object] = lambda _: None
    ) -> None:
        """Does a job. With more than one core it forks, so the caller must have no threads."""
        job = self.plan.jobs[name]
        import_module(module_of(job.step))  # Once, and not in each forked process.
        processes = max(1, min(cores, len(job.work_items)))
        do_item = partial(self._do_item, job.step, cores // processes)
        shards, mismatch = [], None
        for item in forked_map(do_item, self._claimed(job), processes):
            if isinstance(item, Mismatch):  # The other items go on, and may find more.
                mismatch = item
                continue
            after_each(item)
            if item.shard:
                shards.append(str(Path(item.folder, item.shard.path)))
        if mismatch:
            raise mismatch
        if job.writes_shards:
            with self.folder.draft(self.workspace) as draft:
                (draft / name).write_text(json.dumps(sorted(shards), indent=0))
                self.folder.place(draft / name, manifest(name))

    def _claimed(self, job: Job) -> Iterator[WorkItem]:
        """Yields the job's items, and then those that the step's other jobs have not come to."""
        if not self.plan.shares_work(job.step):
            yield from job.work_items
            return
        items = list(job.work_items)
        for other in self.plan.jobs_of(job.step):
            if other is not job:
                items += reversed(other.work_items)
        for item in items:
            # A file is renamed only once, on any file system. A retry finds its earlier claims.
            claim = self.workspace / job.name / item.name
            with suppress(FileNotFoundError):
                (self.workspace / item.name).with_suffix(".free").rename(claim)
            if claim.exists():
                yield item

    def _do_item(self, step: str, cores: int, item: WorkItem) -> WorkItem | Mismatch:
        """Writes and publishes an item's files. Returns the item, or the mismatch that it found."""
        folder = Folder(self.folder.path / item.folder)
        wait_for([folder.path / name for name in item.inputs], self.plan.patience)

        reuse = Reuse(self._label_keys)

        def write_in(draft: Path) -> None:
            places = folder.path, draft
            assignment = Assignment(self.plan, item, *places, cores, self._source_of, reuse)
            import_module(module_of(step)).write(assignment)

        if item.shard is None:
            shards = [name for name in item.inputs if name.startswith((SWEEP_SHARDS, RERUN_SHARDS))]
            reuse.look_in(folder.path, step, code_in(item.key))
            notes = {"parts": reuse.asked}  # The step fills this list as it writes.
            with folder.publishing(self.workspace, step, item.key, tuple(shards), **notes) as draft:
                write_in(draft)
        elif not (folder.path / item.shard.path).exists():  # An earlier try may have finished it.
            with folder.draft(self.workspace) as draft:
                (draft / item.shard.path).parent.mkdir(parents=True)
                try:
                    write_in(draft)
                except Mismatch as mismatch:
                    label = self.plan.studies[item.folder].experiment.labels[item.shard.label]
                    (draft / "note").write_text(str(mismatch), "utf-8")
                    folder.place(draft / "note", note_name(label.program))
                    return mismatch
                folder.place(draft / item.shard.path, item.shard.path)
        return item
