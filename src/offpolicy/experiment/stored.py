"""Reads back the experiment behind a result folder, for one of its labels."""

import pickle
import sys
import warnings
from pathlib import Path
from typing import Any

from offpolicy.common.errors import InputError, InputWarning
from offpolicy.common.trust import require_trust, running_no_stored_code
from offpolicy.experiment.experiment import RECORD, Experiment
from offpolicy.experiment.layering import layered
from offpolicy.experiment.reading import experiment_without_labels, read_experiment
from offpolicy.inputs.yaml_file import read_yaml
from offpolicy.measures.catalogue import MEASURES
from offpolicy.usercode.dependencies import undeclared

# The record cannot name a rule or a measure that was given as a function, so it is kept here.
_FUNCTIONS = f".offpolicy/functions.{sys.implementation.cache_tag}.pickle"
A_FUNCTION = "(the Python function"  # The record has this, and a name, in the place of one.


def store_functions(experiment: Experiment, folder: Path) -> None:
    """Writes into a folder the rules and measures that came from no file."""
    for stale in folder.glob(".offpolicy/functions.*.pickle"):
        stale.unlink()
    kept = {}
    for label in experiment.labels.values():
        if label.program.user_rule and label.reference is None:
            kept[label.name] = label.program.user_rule.pickled
    for name, measure in experiment.measures.custom.items():
        if measure.reference is None:
            kept[f"{A_FUNCTION} {name})"] = measure.code.pickled
    if kept:
        (folder / _FUNCTIONS).write_bytes(pickle.dumps(kept))


def stored_experiment(folder: Path, label: str) -> Experiment:
    """Returns the experiment that a folder records, with only one of its labels."""
    keys = read_yaml(folder / RECORD).members()
    grids: list[dict[str, Any]] = [
        grid.members() for grid in keys["algorithms"].members()[label].items()
    ]
    if grids[0]["algorithm"].text().startswith(A_FUNCTION):
        rule = _stored_function(folder, label)
        grids = [grid | {"algorithm": rule} for grid in grids]
    measures: list[Any] = keys["measures"].items()
    for k, measure in enumerate(measures):
        if measure.text().startswith(A_FUNCTION):
            # Release 0.2 stored a measure inside an `Algorithm`.
            measures[k] = undeclared(_stored_function(folder, measure.text()))
    return read_experiment(keys | {"algorithms": {label: grids}, "measures": measures})


@running_no_stored_code()
def stored_task(folder: Path) -> Experiment:
    """Returns a folder's task and runs, with no labels and only its built-in measures."""
    keys = read_yaml(folder / RECORD).members()
    measures = [name for name in keys["measures"].plain() if name in MEASURES] or None
    entry = layered([keys | {"measures": measures, "select_by": None}], ())
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return experiment_without_labels(entry, folder.name)


def _stored_function(folder: Path, name: str) -> Any:
    """Unpickles what `store_functions` kept under a name, if the folder's code is trusted."""
    require_trust()
    try:
        return pickle.loads(pickle.loads((folder / _FUNCTIONS).read_bytes())[name])
    except Exception:
        raise InputError(
            f"{folder}: holds no usable copy of the function behind '{name}'. Give the same "
            "experiment and folder to offpolicy.run again, which reuses the results, or put the "
            "rule in a file."
        ) from None
