"""Runs a study in this process, with the pipeline's own steps."""

import inspect
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Collection, Mapping
from typing import Any

from offpolicy.algorithms.faults import Mismatch
from offpolicy.common.errors import InputError
from offpolicy.common.machine import available_cores
from offpolicy.common.messages import tell
from offpolicy.experiment.collection import read_experiments
from offpolicy.experiment.grids import parameters_of
from offpolicy.launch.ctrl_c import stopped_call
from offpolicy.launch.local import Threads, run_locally
from offpolicy.launch.session import Session
from offpolicy.pipeline.step_table import STEPS
from offpolicy.pipeline.suite import Suite
from offpolicy.results import Results
from offpolicy.tasks.task import Task
from offpolicy.usercode.files import as_algorithm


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
    try:
        return _run(experiment, out, figures, progress)
    except KeyboardInterrupt:
        if out is None:
            tell("Stopped. To be able to go on from a stop, call offpolicy.run with `out`.")
        else:
            tell("Stopped. The same call goes on from here.")
        raise stopped_call() from None


def _run(
    experiment: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None,
    figures: bool,
    progress: bool,
) -> Results:
    resolved = read_experiments(experiment)
    results = Results(tempfile.mkdtemp(prefix="offpolicy-") if out is None else out)
    if out is None:
        weakref.finalize(results, shutil.rmtree, results.folder, ignore_errors=True)
    goals = STEPS if figures else ("solve", "analyse", "compare")
    suite = Suite(resolved, results.folder, goals)
    while True:
        session = Session(suite, shows_progress=progress)
        session.plan = suite.plan(available_cores())
        try:
            run_locally(session, Threads(session))
            return results
        except Mismatch:
            if not suite.give_up_wrong_kernels():
                raise


def sweep(
    algorithm: str | Callable[..., None],
    task: str | os.PathLike[str] | Mapping[str, Any] | Task = "collision",
    *,
    runs: int = 50,
    steps: int = 20_000,
    seed: int = 0,
    measures: str | Collection[str] | None = None,
    progress: bool = True,
    **grid: float | str | Collection[float | str],
) -> Results:
    """Runs one algorithm over a grid of its parameters.

    >>> results = sweep("td", alpha="2^-8 .. 2^-5", lambda_=0.9, runs=2, steps=100, progress=False)
    >>> results.table("summary").num_rows
    4
    """
    name = as_algorithm(algorithm).name if callable(algorithm) else None
    entry = grid | {"algorithm": algorithm} if name or ":" in str(algorithm) else dict(grid)
    label = name or str(algorithm).rpartition(":")[2]
    keys = {"task": task, "runs": runs, "steps": steps, "seed": seed, "measures": measures}
    if "algorithm" in entry:
        _require_one_meaning(algorithm, keys | {"progress": progress})
    return run(keys | {"algorithms": {label: entry}}, progress=progress)


def _require_one_meaning(algorithm: object, arguments: dict[str, Any]) -> None:
    """Refuses an argument of `sweep` that may have been meant for a parameter of the rule."""
    usual = inspect.signature(sweep).parameters
    for name in parameters_of(algorithm):
        if name in arguments and repr(arguments[name]) != repr(usual[name].default):
            raise InputError(
                f"sweep: '{name}' is both its own argument and a parameter of the rule. Rename the "
                "parameter, or use offpolicy.run, whose mapping keeps the two apart."
            )
