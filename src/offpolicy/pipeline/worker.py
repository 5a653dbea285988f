"""Does one job of a plan. Each step imports only what it uses."""

import json
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path

from offpolicy.common.parallel import forked_map
from offpolicy.common.waiting import wait_for
from offpolicy.pipeline.plan import PLAN, SIMULATING, Job, Piece, Plan, manifest, module_of
from offpolicy.pipeline.workbench import Workbench
from offpolicy.store.folder import Folder


class Worker:
    def __init__(self, workspace: Path, plan: Plan | None = None) -> None:
        self.workspace = workspace
        self.folder = Folder(workspace.parents[1])
        self.plan: Plan = plan or pickle.loads((workspace / PLAN).read_bytes())
        self._bench: tuple[int, Workbench] | None = None

    def do(
        self, name: str, cores: int = 1, done: Callable[[Piece], object] = lambda _: None
    ) -> None:
        """With more than one core it forks, so the caller must have no threads."""
        job, finished = self.plan.jobs[name], []
        import_module(module_of(job.step))  # Once, and not in each forked process.
        processes = max(1, min(cores, len(job.pieces)))
        work = partial(self._do_piece, job.step, cores // processes)
        for piece in forked_map(work, self._claimed(job), processes):
            done(piece)
            if piece.shard:
                finished.append(str(Path(self.plan.studies[piece.study].folder, piece.shard.path)))
        if job.step in SIMULATING:
            with self.folder.draft(self.workspace) as draft:
                (draft / name).write_text(json.dumps(sorted(finished), indent=0))
                self.folder.place(draft / name, manifest(name))

    def _claimed(self, job: Job) -> Iterator[Piece]:
        """The job's pieces, and then those that the step's other jobs have not come to."""
        if not self.plan.shares_work(job.step):
            yield from job.pieces
            return
        others = [other for other in self.plan.jobs_of(job.step) if other is not job]
        for piece in (*job.pieces, *(p for other in others for p in reversed(other.pieces))):
            # A file is renamed only once, on any file system. A retry finds its earlier claims.
            claim = self.workspace / job.name / piece.name
            with suppress(FileNotFoundError):
                (self.workspace / piece.name).with_suffix(".free").rename(claim)
            if claim.exists():
                yield piece

    def _bench_of(self, number: int) -> Workbench:
        """Only the latest is kept, since each holds its study's runs."""
        if self._bench is None or self._bench[0] != number:
            study = self.plan.studies[number]
            self._bench = number, Workbench(study, self.folder.path / study.folder)
        return self._bench[1]

    def _do_piece(self, step: str, cores: int, piece: Piece) -> Piece:
        bench, module = self._bench_of(piece.study), import_module(module_of(step))
        folder = Folder(bench.folder)
        wait_for([folder.path / name for name in piece.inputs], self.plan.patience)
        if piece.shard is None:
            shards = bench.study.sweep + bench.study.rerun if step == "reduce" else []
            vouched = tuple(shard.path for shard in shards)
            with folder.publishing(self.workspace, step, bench.study.keys[step], vouched) as draft:
                if step == "reduce":
                    module.write(bench, draft)
                else:
                    module.write(bench.folder, bench.experience, draft, cores)
        # A job that is tried again keeps what its earlier try finished.
        elif not (folder.path / piece.shard.path).exists():
            with folder.draft(self.workspace) as draft:
                module.write(bench, piece.shard, draft / "shard")
                folder.place(draft / "shard", piece.shard.path)
        return piece
