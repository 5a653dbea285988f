"""The record of a study: an experiment file with nothing left to defaults or to other folders."""

import io
import platform
from importlib import metadata
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.common.arrays import Ints
from offpolicy.common.digests import digest
from offpolicy.common.text import plain_name
from offpolicy.common.version import __version__
from offpolicy.experiment.grids import yaml_key
from offpolicy.experiment.label import Label
from offpolicy.experiment.model import Experiment
from offpolicy.inputs.yaml_file import to_yaml
from offpolicy.simulation.experience import rerun_sources
from offpolicy.store.parquet import FORMAT_VERSION, to_arrow
from offpolicy.tasks.transitions import LOG_COLUMNS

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
    return digest(experiment.name, experiment.task_description, labels, __version__)


def record_files(experiment: Experiment) -> dict[str, bytes]:
    """The record, and copies of the inputs that it names."""
    files: dict[str, bytes] = {}

    def copied(name: str, content: bytes) -> str:
        files[f"{_INPUTS}/{name}"] = content
        return f"{_INPUTS}/{name}"

    def algorithm(label: Label) -> str:
        if label.reference is None:
            built_in = label.algorithm in CATALOGUE
            return label.algorithm if built_in else f"(the Python function {label.algorithm})"
        directory = f"rules-{digest(sorted(label.sources.items()))[:8]}"
        for name, content in label.sources.items():
            copied(f"{directory}/{name}", content)
        return f"{_INPUTS}/{directory}/{label.reference}"

    task = experiment.task_description
    if isinstance(task, dict) and "transitions" in map(plain_name, task):
        task = copied("task.yaml", to_yaml(task).encode())
    keys: dict[str, Any] = {"name": experiment.name, "task": task}
    keys |= {
        key: getattr(experiment, key)
        for key in ("runs", "rerun_runs", "steps", "seed", "select_by")
    }
    keys["measures"] = list(experiment.measures)
    if experiment.features is not None:
        np.save(buffer := io.BytesIO(), experiment.features)
        keys["features"] = copied("features.npy", buffer.getvalue())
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
        "task": experiment.task.name,
        **rerun_sources(experiment),
        "versions": {"offpolicy": __version__, "python": platform.python_version()}
        | {library: metadata.version(library) for library in _LIBRARIES},
    }
    return files | {RECORD: (_HEADER + to_yaml(keys)).encode()}


def _log(experiment: Experiment) -> bytes:
    task, outcomes = experiment.task, experiment.outcomes
    assert outcomes is not None
    # By name, since a task's names may be numbers in another order. END picks the empty name.
    flat, states = outcomes.ravel(), (*task.states, "")

    def named(names: tuple[str, ...], numbers: Ints) -> Any:
        codes = to_arrow((numbers % len(names)).astype(np.int32)[flat])
        return pa.DictionaryArray.from_arrays(codes, to_arrow(np.array(names, object)))

    columns = [
        to_arrow(np.repeat(np.arange(len(outcomes), dtype=np.int32), outcomes.shape[1])),
        named(states, task.state),
        named(task.actions, task.action),
        named(states, task.next_state),
    ]
    pq.write_table(pa.Table.from_arrays(columns, names=LOG_COLUMNS), buffer := io.BytesIO())
    return buffer.getvalue()
