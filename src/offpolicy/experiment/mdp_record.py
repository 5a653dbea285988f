"""Writes a finite task, and the user's features and logs, in the form that a record keeps."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from offpolicy.common.arrays import Floats, Ints
from offpolicy.common.arrow import to_arrow
from offpolicy.common.digests import digest
from offpolicy.experiment.experiment import RECORDED_INPUTS, Files, MdpData, TaskRecord
from offpolicy.inputs.yaml_file import to_yaml
from offpolicy.tasks.mdp.description import Description
from offpolicy.tasks.mdp.model import Model, RandomFeatures
from offpolicy.tasks.mdp.outcomes import Outcomes


def mdp_record(data: MdpData, description: Any, runs: int) -> TaskRecord:
    """Returns the record of a task whose `description` is a built-in's keys or a `Description`."""
    keys: dict[str, Any] = {"task": description}
    files: Files = {}
    if isinstance(description, Description):
        keys["task"] = f"{RECORDED_INPUTS}/task.yaml"
        files = _task_files(description, data.model)
    if data.features is not None:
        keys["features"] = f"{RECORDED_INPUTS}/features.npy"
        files[keys["features"]] = partial(np.save, arr=_as_written(data.features, data.model))
    if data.outcomes is not None:
        keys["transitions"] = f"{RECORDED_INPUTS}/transitions.parquet"
        files[keys["transitions"]] = partial(_write_log, data)
    return TaskRecord(keys, digest(description), _rerun_origins(data, runs), files)


def _as_written(features: Floats, model: Model) -> Floats:
    """Returns features by item in a shape that has one reading: by run, pairs take two axes."""
    if not model.action_values or features.ndim == 2:
        return features
    return features.reshape(len(features), *model.behaviour.shape, -1)


def _rerun_origins(data: MdpData, runs: int) -> dict[str, str]:
    """Returns where the trajectories and the features of the runs after the sweep's come from."""
    is_logged = data.outcomes is not None and len(data.outcomes) > runs
    if data.features is None:
        features = "sampled" if isinstance(data.model.features, RandomFeatures) else "fixed"
    elif data.features.ndim == 3 and len(data.features) > runs:
        features = "file"
    else:
        features = "reused"
    return {"rerun_trajectories": "file" if is_logged else "sampled", "rerun_features": features}


def _task_files(description: Description, model: Model) -> Files:
    """Returns a task file, and the files that it names by paths from its own folder."""
    keys = description.keys | {"transitions": "outcomes.parquet"}
    files: Files = {"outcomes.parquet": partial(_write_outcomes, description.outcomes, model)}
    if description.features is not None:
        keys["features"] = "task_features.npy"
        files["task_features.npy"] = partial(np.save, arr=description.features)
    files["task.yaml"] = partial(_write_yaml, keys)
    return {f"{RECORDED_INPUTS}/{name}": write for name, write in files.items()}


def _write_yaml(keys: dict[str, Any], file: Path) -> None:
    file.write_text(to_yaml(keys), encoding="utf-8")


def _write_outcomes(outcomes: Outcomes, model: Model, file: Path) -> None:
    """Writes the table that a task file's `transitions` names."""
    columns = {
        "state": _as_names(model.states, outcomes.state),
        "action": _as_names(model.actions, outcomes.action),
        "next": _as_names(model.states, outcomes.arrival),
        "probability": to_arrow(outcomes.probability),
        "reward": to_arrow(outcomes.reward),
    }
    if outcomes.gamma is not None:
        columns["gamma"] = to_arrow(outcomes.gamma)
    _write_parquet(columns, file)


def _write_log(data: MdpData, file: Path) -> None:
    """Writes the logged runs that the study uses, as a log that reads back the same."""
    assert data.outcomes is not None
    model = data.model
    used = data.outcomes >= 0
    outcomes = data.outcomes[used]
    columns = {
        "run": to_arrow(np.repeat(np.arange(len(used), dtype=np.int32), used.sum(axis=1))),
        "state": _as_names(model.states, model.state[outcomes]),
        "action": _as_names(model.actions, model.action[outcomes]),
        "next_state": _as_names(model.states, model.arrival[outcomes]),
    }
    if data.rewards is not None:
        columns["reward"] = to_arrow(data.rewards[used])
    elif model.reward is not None and not model.reward_noise:
        columns["reward"] = to_arrow(model.reward[outcomes])
    if data.truncations is not None:
        columns["truncated"] = to_arrow(data.truncations[used])
        columns["final_state"] = columns["next_state"]  # So that none is taken for a reset.
    _write_parquet(columns, file)


def _as_names(names: tuple[str, ...], numbers: Ints) -> Any:
    """Returns a column of names, since a task's names may be numbers in another order.

    END, which is −1, gets the empty name.
    """
    codes = to_arrow((numbers % (len(names) + 1)).astype(np.int32))
    return pa.DictionaryArray.from_arrays(codes, to_arrow(np.array((*names, ""), object)))


def _write_parquet(columns: dict[str, Any], file: Path) -> None:
    with file.open("wb") as handle:
        pq.write_table(pa.Table.from_arrays(list(columns.values()), names=list(columns)), handle)
