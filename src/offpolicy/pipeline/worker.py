"""Does one job of a plan. Each step imports only what it uses."""

import pickle
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Ints
from offpolicy.pipeline import tables
from offpolicy.pipeline.plan import PARTS, PLAN, Plan, stage
from offpolicy.pipeline.shards import Shard
from offpolicy.simulation import selection
from offpolicy.simulation.experience import Experience
from offpolicy.store.folder import Folder
from offpolicy.store.parquet import write_table


class Worker:
    def __init__(self, workspace: Path, plan: Plan | None = None) -> None:
        self.workspace = workspace
        self.folder = Folder(workspace.parents[1])
        self.plan: Plan = plan or pickle.loads((workspace / PLAN).read_bytes())
        self.experiment = self.plan.experiment
        self.experience = Experience(self.experiment)

    def do(self, step: str, number: int, done: Callable[[Shard], object] = lambda _: None) -> None:
        if step in PARTS:
            shards = tuple(s.path for s in self.plan.sweep + self.plan.rerun if step == "reduce")
            key = self.plan.keys[step]
            with self.folder.publishing(self.workspace, stage(step, number), key, shards) as draft:
                self._derive(step, number, draft)
            return
        for shard in self._claimed(step, number):
            # A job that is tried again keeps what its earlier try finished.
            if not (self.folder.path / shard.path).exists():
                self._simulate(step, shard)
            done(shard)

    def _claimed(self, step: str, number: int) -> Iterator[Shard]:
        """The job's shards. Cores differ in speed, so jobs that run together help each other."""
        jobs = self.plan.jobs[step]
        if not 1 < len(jobs) <= (self.plan.cores or 0):
            yield from jobs[number].shards
            return
        others = (shard for job in jobs.values() for shard in reversed(job.shards))
        for shard in {shard.path: shard for shard in (*jobs[number].shards, *others)}.values():
            # Appends are atomic, so the first line names one job, also when that one is retried.
            with (self.workspace / f"{step}-{Path(shard.path).stem}.claim").open("a+") as claim:
                print(number, file=claim, flush=True)
                claim.seek(0)
                first = int(claim.readline())
            if first == number:
                yield shard

    def _simulate(self, step: str, shard: Shard) -> None:
        from offpolicy.simulation.scores import simulate

        experiment, label = self.experiment, self.experiment.labels[shard.label]
        if step == "sweep":
            rows, runs = shard.rows, experiment.sweep_range
        else:
            rows, runs = self._winners(shard.label), experiment.rerun_range
        columns, initial_errors = simulate(self.experience, label, rows, runs)
        with self.folder.draft(self.workspace) as draft:
            write_table(draft / "shard", columns, {"initial_errors": initial_errors})
            self.folder.place(draft / "shard", shard.path)

    def _winners(self, name: str) -> Ints:
        measure = self.experiment.select_by
        shards = [shard for shard in self.plan.sweep if shard.label == name]
        results = tables.label_results(self.folder.path, shards, selection.needed_columns(measure))
        chosen = selection.winners(self.experiment.labels[name], results, measure)
        return np.unique(list(chosen.values()))

    def _derive(self, step: str, number: int, draft: Path) -> None:
        if step == "reduce":
            tables.reduce(
                self.experiment, self.folder.path, self.plan.sweep, self.plan.rerun, draft
            )
            return
        module = import_module(f"offpolicy.pipeline.steps.{step}")
        module.write(self.folder.path, self.experience, draft, 1)
