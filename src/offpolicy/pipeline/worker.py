"""Does one job of a plan. Each step imports only what it uses."""

import json
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from importlib import import_module
from pathlib import Path

from offpolicy.algorithms.faults import Mismatch
from offpolicy.common.parallel import forked_map
from offpolicy.common.waiting import wait_for
from offpolicy.pipeline.mismatches import note_name
from offpolicy.pipeline.plan import ACROSS, PLAN, SIMULATING, Job, Piece, Plan, manifest, module_of
from offpolicy.pipeline.workbench import Workbench
from offpolicy.store.folder import Folder


class Worker:
    def __init__(self, workspace: Path, plan: Plan | None = None) -> None:
        self.workspace = workspace
        self.folder = Folder(workspace.parents[1])
        self.plan: Plan = plan or pickle.loads((workspace / PLAN).read_bytes())
        self._bench = lru_cache(1)(self._new_bench)  # Only the latest, since each holds its runs.

    def do(
        self, name: str, cores: int = 1, done: Callable[[Piece], object] = lambda _: None
    ) -> None:
        """With more than one core it forks, so the caller must have no threads."""
        job, finished, mismatch = self.plan.jobs[name], [], None
        import_module(module_of(job.step))  # Once, and not in each forked process.
        processes = max(1, min(cores, len(job.pieces)))
        work = partial(self._do_piece, job.step, cores // processes)
        for piece in forked_map(work, self._claimed(job), processes):
            if isinstance(piece, Mismatch):  # The other pieces go on, and may find more.
                mismatch = piece
                continue
            done(piece)
            if piece.shard:
                finished.append(str(Path(piece.folder, piece.shard.path)))
        if mismatch:
            raise mismatch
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

    def _new_bench(self, place: str) -> Workbench:
        return Workbench(self.plan.studies[place], self.folder.path / place)

    def _do_piece(self, step: str, cores: int, piece: Piece) -> Piece | Mismatch:
        write, folder = (
            import_module(module_of(step)).write,
            Folder(self.folder.path / piece.folder),
        )
        wait_for([folder.path / name for name in piece.inputs], self.plan.patience)
        if piece.shard:
            # A job that is tried again keeps what its earlier try finished.
            if (folder.path / piece.shard.path).exists():
                return piece
            bench = self._bench(piece.folder)
            with folder.draft(self.workspace) as draft:
                try:
                    write(bench, piece.shard, draft / "shard")
                except Mismatch as mismatch:
                    program = bench.experiment.labels[piece.shard.label].program
                    (draft / "note").write_text(str(mismatch), "utf-8")
                    folder.place(draft / "note", note_name(program))
                    return mismatch
                folder.place(draft / "shard", piece.shard.path)
            return piece
        shards = tuple(piece.inputs) if step == "reduce" else ()
        with folder.publishing(self.workspace, step, piece.key, shards) as draft:
            if step in ACROSS:
                benches = map(self._new_bench, self.plan.studies)
                write(self.plan.name, folder.path, benches, draft, cores)
            else:
                write(self._bench(piece.folder), draft, cores)
        return piece
