"""Runs a study in this process, with the pipeline's own steps."""

import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from offpolicy.common.progress import progress_bar
from offpolicy.experiment.reading import read_experiment
from offpolicy.pipeline.jobs import available_cores
from offpolicy.pipeline.plan import PARTS, Plan
from offpolicy.pipeline.shards import Shard
from offpolicy.pipeline.study import Study
from offpolicy.pipeline.worker import Worker
from offpolicy.results import Results
from offpolicy.store.folder import Folder
from offpolicy.tasks.task import Task


def run(
    experiment: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    figures: bool = False,
    progress: bool = True,
) -> Results:
    """Runs an experiment: a YAML file, or a mapping with its keys.

    In a mapping, an `algorithm` may be a function and `task` may be a `Task`. Finished work in the
    folder `out` is reused; without one, the results last as long as the returned object.
    `figures` also writes the figures and the report.
    """
    resolved = read_experiment(experiment)
    results = Results(tempfile.mkdtemp(prefix="offpolicy-") if out is None else out)
    if out is None:
        weakref.finalize(results, shutil.rmtree, results.folder, ignore_errors=True)
    with Folder(results.folder).locked():
        study = Study(resolved, results.folder, "report" if figures else "analyse")
        plan = study.plan(available_cores())
        study.start(plan)
        _work(study.workspace, plan, progress)
        study.finish()
    return results


def _work(workspace: Path, plan: Plan, progress: bool) -> None:
    stopping = threading.Event()
    seconds = sum(job.seconds for jobs in plan.jobs.values() for job in jobs.values())

    def advance(seconds: float) -> None:
        if stopping.is_set():
            raise KeyboardInterrupt
        bar.update(min(seconds, bar.total - bar.n))

    def finished(shard: Shard) -> None:
        advance(shard.seconds)

    def do(step: str, number: int) -> None:
        Worker(workspace, plan).do(step, number, finished)
        advance(plan.jobs[step][number].overhead)

    # Kernels release the GIL, so threads use every core.
    with (
        progress_bar(seconds, progress and seconds > 0) as bar,
        ThreadPoolExecutor(available_cores()) as pool,
    ):
        try:
            for step, jobs in plan.jobs.items():
                bar.set_description_str(step, refresh=False)
                each: Any = map if step in PARTS else pool.map
                list(each(partial(do, step), jobs))
            bar.set_description_str("done", refresh=False)
        finally:
            stopping.set()


def sweep(
    algorithm: str | Callable[..., None],
    task: str | os.PathLike[str] | Mapping[str, Any] | Task = "collision",
    *,
    runs: int = 50,
    steps: int = 20_000,
    seed: int = 0,
    progress: bool = True,
    **grid: float | str | Collection[float],
) -> Results:
    """Runs one algorithm over a grid of its parameters.

    >>> results = sweep("td", alpha="2^-8 .. 2^-5", lambda_=0.9, runs=2, steps=100, progress=False)
    >>> results.table("summary").num_rows
    4
    """
    name = getattr(getattr(algorithm, "rule", algorithm), "__name__", None)
    entry = grid | {"algorithm": algorithm} if name or ":" in str(algorithm) else dict(grid)
    label = name or str(algorithm).rpartition(":")[2]
    keys = {"task": task, "runs": runs, "steps": steps, "seed": seed, "algorithms": {label: entry}}
    return run(keys, progress=progress)
