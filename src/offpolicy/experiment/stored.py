"""Reads back the experiment behind a result folder, for one of its labels."""

import pickle
import sys
from pathlib import Path
from typing import Any

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.algorithms.contract import Algorithm
from offpolicy.common.errors import InputError
from offpolicy.experiment.label import Label
from offpolicy.experiment.model import Experiment
from offpolicy.experiment.reading import read_experiment
from offpolicy.inputs.yaml_file import read_yaml

# The record cannot name a rule that was given as a Python function, so those are kept here.
_FUNCTIONS = f".offpolicy/functions.{sys.implementation.cache_tag}.pickle"
_RECORD = "resolved.yaml"


def store_functions(experiment: Experiment, folder: Path) -> None:
    for stale in folder.glob(".offpolicy/functions.*.pickle"):
        stale.unlink()
    labels = (label for label in experiment.labels.values() if label.reference is None)
    if rules := {label.name: label.program.own.pickled for label in labels if label.program.own}:
        (folder / _FUNCTIONS).write_bytes(pickle.dumps(rules))


def stored_experiment(folder: Path, label: str) -> Experiment:
    record = read_yaml(folder / _RECORD)
    keys = record.members()
    grids: list[dict[str, Any]] = [
        grid.members() for grid in keys["algorithms"].members()[label].items()
    ]
    if grids[0]["algorithm"].text().startswith("(the Python function"):
        rule = _stored_function(folder, label)
        grids = [grid | {"algorithm": rule} for grid in grids]
    return read_experiment(keys | {"algorithms": {label: grids}})


def _stored_function(folder: Path, label: str) -> Algorithm:
    try:
        return pickle.loads(pickle.loads((folder / _FUNCTIONS).read_bytes())[label])
    except Exception:
        raise InputError(
            f"{folder}: holds no usable copy of the function behind '{label}'. Give the same "
            "experiment and folder to offpolicy.run again, which reuses the results, or put the "
            "rule in a file."
        ) from None


def algorithm_of(label: Label) -> Algorithm:
    return label.program.own.copy() if label.program.own else CATALOGUE[label.algorithm].algorithm
