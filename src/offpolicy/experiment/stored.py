"""Reads back the experiment behind a result folder, for one of its labels."""

import pickle
import sys
from pathlib import Path
from typing import Any

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.algorithms.contract import Algorithm
from offpolicy.common.errors import InputError
from offpolicy.common.trust import require_trust
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.experiment.reading import read_experiment
from offpolicy.inputs.yaml_file import read_yaml

# The record cannot name a rule that was given as a Python function, so those are kept here.
_FUNCTIONS = f".offpolicy/functions.{sys.implementation.cache_tag}.pickle"
_RECORD = "resolved.yaml"
A_FUNCTION = "(the Python function"


def store_functions(experiment: Experiment, folder: Path) -> None:
    for stale in folder.glob(".offpolicy/functions.*.pickle"):
        stale.unlink()
    labels = (label for label in experiment.labels.values() if label.reference is None)
    kept = {
        label.name: label.program.user_rule.pickled for label in labels if label.program.user_rule
    }
    for name, measure in experiment.measures.custom.items():
        if measure.reference is None:
            kept[f"{A_FUNCTION} {name})"] = measure.pickled
    if kept:
        (folder / _FUNCTIONS).write_bytes(pickle.dumps(kept))


def stored_experiment(folder: Path, label: str) -> Experiment:
    record = read_yaml(folder / _RECORD)
    keys = record.members()
    grids: list[dict[str, Any]] = [
        grid.members() for grid in keys["algorithms"].members()[label].items()
    ]
    if grids[0]["algorithm"].text().startswith(A_FUNCTION):
        rule = _stored_function(folder, label)
        grids = [grid | {"algorithm": rule} for grid in grids]
    measures = [
        _stored_function(folder, item.text()).rule if item.text().startswith(A_FUNCTION) else item
        for item in keys["measures"].items()
    ]
    return read_experiment(keys | {"algorithms": {label: grids}, "measures": measures})


def _stored_function(folder: Path, label: str) -> Algorithm:
    require_trust()
    try:
        return pickle.loads(pickle.loads((folder / _FUNCTIONS).read_bytes())[label])
    except Exception:
        raise InputError(
            f"{folder}: holds no usable copy of the function behind '{label}'. Give the same "
            "experiment and folder to offpolicy.run again, which reuses the results, or put the "
            "rule in a file."
        ) from None


def algorithm_of(label: Label) -> Algorithm:
    return (
        label.program.user_rule.copy()
        if label.program.user_rule
        else CATALOGUE[label.algorithm].algorithm
    )
