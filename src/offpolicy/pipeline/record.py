"""The record of a study: an experiment file with nothing left to defaults or to other folders."""

import io
import platform
from collections.abc import Callable
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.common.arrays import Floats, Ints
from offpolicy.common.digests import digest
from offpolicy.common.version import __version__
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.grids import yaml_key
from offpolicy.experiment.label import Label
from offpolicy.experiment.stored import A_FUNCTION
from offpolicy.inputs.yaml_file import to_yaml
from offpolicy.simulation.mdp_source import rerun_sources
from offpolicy.store.parquet import FORMAT_VERSION, to_arrow
from offpolicy.tasks.gymnasium.rolled_out import RolledOut
from offpolicy.tasks.logs.stream_log import LogFile
from offpolicy.tasks.mdp.description import Description
from offpolicy.tasks.mdp.model import Model
from offpolicy.tasks.mdp.outcomes import Outcomes
from offpolicy.tasks.streams.logged import EVALUATION_FILE, STEPS_FILE
from offpolicy.tasks.streams.stream import save_evaluations

# Each file's content, or else what writes it, if it may be too large to hold.
Files = dict[str, bytes | Callable[[Path], None]]
RECORD = "resolved.yaml"
_INPUTS = "resolved"
_LIBRARIES = ("numpy", "llvmlite", "pyarrow", "scipy", "matplotlib", "snakemake")
_HEADER = (
    "# The experiment behind this folder. To repeat it: offpolicy run resolved.yaml --out DIR\n"
)


def record_key(experiment: Experiment) -> str:
    labels = [
        (label.name, label.grids, label.reference, sorted(label.sources.items()))
        for label in experiment.labels.values()
    ]
    measures = [
        (own.reference, sorted(own.sources.items())) for own in experiment.custom_measures.values()
    ]
    names = experiment.name, experiment.source.name
    return digest(names, experiment.task_description, labels, measures, __version__)


def record_files(experiment: Experiment) -> Files:
    """The record, and copies of the inputs that it names."""
    files: Files = {}

    def copied(name: str, content: bytes) -> str:
        files[f"{_INPUTS}/{name}"] = content
        return f"{_INPUTS}/{name}"

    def in_a_file(reference: str, sources: dict[str, bytes]) -> str:
        directory = f"rules-{digest(sorted(sources.items()))[:8]}"
        for name, content in sources.items():
            copied(f"{directory}/{name}", content)
        return f"{_INPUTS}/{directory}/{reference}"

    def algorithm(label: Label) -> str:
        if label.reference is None:
            built_in = label.algorithm in CATALOGUE
            return label.algorithm if built_in else f"{A_FUNCTION} {label.algorithm})"
        return in_a_file(label.reference, label.sources)

    def measure(name: str) -> str:
        if name not in experiment.custom_measures:
            return name
        own = experiment.custom_measures[name]
        return in_a_file(own.reference, own.sources) if own.reference else f"{A_FUNCTION} {name})"

    task = experiment.task_description
    if isinstance(task, Description):
        # Paths in a task file are relative to it.
        described = task.keys | {"transitions": "outcomes.parquet"}
        copied("outcomes.parquet", _outcomes(task.outcomes, experiment.task))
        if task.features is not None:
            described["features"] = "task_features.npy"
            copied("task_features.npy", _npy(task.features))
        task = copied("task.yaml", to_yaml(described).encode())
    elif isinstance(task, LogFile):
        files[STEPS_FILE] = task.copy_steps
        if task.evaluations:
            files[EVALUATION_FILE] = partial(save_evaluations, by_run=task.evaluations)
        task = _as_logged(experiment, bool(task.evaluations))
    elif isinstance(experiment.stream, RolledOut):
        # What is rolled out repeats the study, with no need of the environment or the functions.
        task = _as_logged(experiment, bool(experiment.stream.states))
    keys: dict[str, Any] = {"name": experiment.name, "task": task}
    keys |= {"runs": experiment.runs, "rerun_runs": experiment.rerun_runs}
    keys |= experiment.schedule.keys | {"seed": experiment.seed, "select_by": experiment.select_by}
    if experiment.stream and not experiment.schedule.episodes:  # Its default may not be 1.
        keys["evaluate_every"] = experiment.schedule.every
    keys["measures"] = list(map(measure, experiment.measures))
    if experiment.features is not None:
        keys["features"] = copied("features.npy", _npy(experiment.features))
    if experiment.outcomes is not None:
        keys["transitions"] = copied("transitions.parquet", _log(experiment))
    keys["algorithms"] = {
        name: [
            {"algorithm": algorithm(label)} | {yaml_key(p): list(v) for p, v in grid.items()}
            for grid in label.grids
        ]
        for name, label in experiment.labels.items()
    }
    keys["provenance"] = {
        "format_version": FORMAT_VERSION,
        "task": experiment.source.name,
        **rerun_sources(experiment),
        "versions": _versions(),
    }
    return files | {RECORD: (_HEADER + to_yaml(keys)).encode()}


def _as_logged(experiment: Experiment, is_valued: bool) -> dict[str, Any]:
    stream = experiment.stream
    assert stream is not None
    keys = {"name": stream.name, "stream": STEPS_FILE, "features": stream.size}
    return keys | ({"evaluation": EVALUATION_FILE} if is_valued else {})


@cache
def _versions() -> dict[str, str]:
    ours = {"offpolicy": __version__, "python": platform.python_version()}
    return ours | {library: metadata.version(library) for library in _LIBRARIES}


def record_of_tasks(name: str, top: Path, folders: list[str]) -> Files:
    """The record of an experiment with `tasks`, made of those in its tasks' folders."""

    def from_the_top(value: Any, folder: str) -> Any:
        if isinstance(value, dict):
            return {key: from_the_top(member, folder) for key, member in value.items()}
        if isinstance(value, list):
            return [from_the_top(item, folder) for item in value]
        is_path = isinstance(value, str) and value.startswith(f"{_INPUTS}/")
        return f"{folder}/{value}" if is_path else value

    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    tasks = {
        folder: from_the_top(yaml.load((top / folder / RECORD).read_bytes(), loader), folder)
        for folder in folders
    }
    return {RECORD: (_HEADER + to_yaml({"name": name, "tasks": tasks})).encode()}


def _npy(array: Floats) -> bytes:
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def _parquet(columns: dict[str, Any]) -> bytes:
    table = pa.Table.from_arrays(list(columns.values()), names=list(columns))
    pq.write_table(table, buffer := io.BytesIO())
    return buffer.getvalue()


def _named(names: tuple[str, ...], numbers: Ints) -> Any:
    """By name, since a task's names may be numbers in another order. END picks the empty name."""
    codes = to_arrow((numbers % (len(names) + 1)).astype(np.int32))
    return pa.DictionaryArray.from_arrays(codes, to_arrow(np.array((*names, ""), object)))


def _outcomes(outcomes: Outcomes, task: Model) -> bytes:
    columns = {
        "state": _named(task.states, outcomes.state),
        "action": _named(task.actions, outcomes.action),
        "next": _named(task.states, outcomes.arrival),
        "probability": to_arrow(outcomes.probability),
        "reward": to_arrow(outcomes.reward),
    }
    if outcomes.gamma is not None:
        columns["gamma"] = to_arrow(outcomes.gamma)
    return _parquet(columns)


def _log(experiment: Experiment) -> bytes:
    task, by_run = experiment.task, experiment.outcomes
    assert by_run is not None
    used = by_run >= 0
    outcomes = by_run[used]
    columns = {
        "run": to_arrow(np.repeat(np.arange(len(by_run), dtype=np.int32), used.sum(axis=1))),
        "state": _named(task.states, task.state[outcomes]),
        "action": _named(task.actions, task.action[outcomes]),
        "next_state": _named(task.states, task.arrival[outcomes]),
    }
    if experiment.rewards is not None:
        columns["reward"] = to_arrow(experiment.rewards[used])
    elif task.reward is not None and not task.reward_noise:
        columns["reward"] = to_arrow(task.reward[outcomes])
    if experiment.cuts is not None:
        columns["truncated"] = to_arrow(experiment.cuts[used])
        columns["final_state"] = columns["next_state"]  # So that none is taken for a reset.
    return _parquet(columns)
