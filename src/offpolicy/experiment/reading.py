"""Reads an experiment, and checks all of it before any work starts."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from offpolicy.algorithms.catalogue import builtin_name
from offpolicy.common.arrays import Array, Floats
from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import plain_name
from offpolicy.experiment.grids import read_labels
from offpolicy.experiment.model import Experiment
from offpolicy.inputs.entry import Entry
from offpolicy.inputs.yaml_file import parse_yaml, read_yaml
from offpolicy.tasks.features import read_features
from offpolicy.tasks.measures import MEASURES
from offpolicy.tasks.model import Model, feature_count
from offpolicy.tasks.task import read_task
from offpolicy.tasks.transitions import Log

MAX_RUNS = 100_000
MAX_STEPS = 100_000_000
MAX_WORK = 10**15  # instances × runs × steps
_DEFAULT_RUNS, _DEFAULT_STEPS = 50, 20_000
_KEYS = (
    *("name", "task", "runs", "rerun_runs", "steps", "seed", "features", "transitions"),
    *("measures", "select_by", "grid", "algorithms", "provenance"),
)

Source = str | os.PathLike[str] | Mapping[str, Any]


def read_experiment(*sources: Source, overrides: Sequence[str] = ()) -> Experiment:
    """From files or mappings, each laid over the one before, and then `key=value` overrides."""
    layers = [
        Entry(source, "experiment") if isinstance(source, Mapping) else read_yaml(Path(source))
        for source in sources
    ]
    entry, stem = layers[0], Path(layers[0].source).stem
    entry.members()
    for layer in (*layers[1:], *map(_override, overrides)):
        entry = entry.overridden(layer, lambda key: builtin_name(key) or plain_name(key))
    keys = entry.keys(_KEYS, required=("task", "algorithms"), measure="measures")
    keys = {key: member for key, member in keys.items() if member.value is not None}

    task, task_description = read_task(keys["task"])
    measures, select_by = _measures(keys)
    runs, rerun_runs, steps, features, outcomes = _experience(keys, task)
    size = feature_count(task.features if features is None else features)
    labels = read_labels(keys["algorithms"], keys.get("grid", Entry(None, entry.source)), size)
    experiment = Experiment(
        name=keys["name"].text() if "name" in keys else stem,
        task=task,
        task_description=task_description,
        runs=runs,
        rerun_runs=rerun_runs,
        steps=steps,
        seed=keys["seed"].integer(0, 2**64 - 1) if "seed" in keys else 0,
        measures=measures,
        select_by=select_by,
        labels=labels,
        features=features,
        outcomes=outcomes,
    )
    if (work := experiment.instances * runs * steps) > MAX_WORK:
        raise keys.get("steps", entry).error(
            f"instances × runs × steps is {work:.1e}, past the limit of {MAX_WORK:.0e}. "
            "Lower one of them."
        )
    return experiment


def default_folder(experiment: Experiment) -> Path:
    """results/<name>, where the name cannot lead out of results/."""
    safe = re.sub(r"[/\\\x00-\x1f]|^\.+", "_", experiment.name)
    return Path("results") / safe.encode()[:200].decode(errors="ignore")


def _override(text: str) -> Entry:
    """`steps=100`, `grid.alpha=[0.1, 0.2]` or `grid={alpha: 0.1}`."""
    path, equals, written = text.partition("=")
    if not equals:
        raise InputError(f"--config: {quoted(text)} has no value. Write key=value.")
    is_text = path.strip().lower() in ("name", "features", "transitions") and written
    value: Any = written if is_text else parse_yaml(written, "--config").plain()
    for key in reversed(path.strip().split(".")):
        value = {key: value}
    return Entry(value, "--config")


def _measures(keys: dict[str, Entry]) -> tuple[tuple[str, ...], str]:
    def measure(entry: Entry) -> str:
        return entry.choice(MEASURES, "measure", rve="ve", rmsve="ve", rpbe="pbe", rmspbe="pbe")

    asked = set(map(measure, keys["measures"].items())) if "measures" in keys else {"ve"}
    if not asked:
        raise keys["measures"].error("is empty. Give ve, pbe or both.")
    measures = tuple(name for name in MEASURES if name in asked)
    select_by = measure(keys["select_by"]) if "select_by" in keys else measures[0]
    if select_by not in measures:
        raise keys["select_by"].error(f"{select_by} is not measured. Add it to `measures`.")
    return measures, select_by


def _experience(
    keys: dict[str, Entry], task: Model
) -> tuple[int, int, int, Floats | None, Array | None]:
    """The numbers of runs and steps, and what the user's files give of them."""
    features = read_features(keys["features"].file(), task) if "features" in keys else None
    log = Log(keys["transitions"].file(), task) if "transitions" in keys else None
    sets = len(features) if features is not None and features.ndim == 3 else None
    runs = min(_DEFAULT_RUNS, sets or MAX_RUNS, len(log.rows) if log else MAX_RUNS)
    runs = keys["runs"].integer(1, MAX_RUNS) if "runs" in keys else runs
    rerun_runs = keys["rerun_runs"].integer(1, MAX_RUNS) if "rerun_runs" in keys else runs
    both = runs + rerun_runs
    steps = min(map(len, log.rows[:runs])) if log else _DEFAULT_STEPS
    steps = keys["steps"].integer(1, MAX_STEPS) if "steps" in keys else steps
    if sets is not None and sets < runs:
        raise keys["features"].error(
            f"the file has features for {sets} runs, but `runs` is {runs}. Lower `runs`, add "
            "more, or save one set of shape (states, features) for all runs."
        )

    def trimmed(by_run: Array) -> Array:
        return by_run[: both if len(by_run) >= both else runs]

    return (
        runs,
        rerun_runs,
        steps,
        trimmed(features) if features is not None and sets else features,
        trimmed(log.runs(runs, steps)) if log else None,
    )
