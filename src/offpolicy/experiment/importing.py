"""Turns the JSON experiment files of the paper's own program into one YAML experiment."""

import json
import math
from itertools import pairwise
from pathlib import Path
from typing import Any

from offpolicy.algorithms.catalogue import CATALOGUE, builtin_name
from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import decode, read_bytes
from offpolicy.experiment.grids import yaml_key
from offpolicy.experiment.reading import read_experiment
from offpolicy.experiment.size_keys import MAX_RUNS, MAX_STEPS
from offpolicy.inputs.entry import Entry
from offpolicy.inputs.yaml_file import MAX_BYTES, to_yaml

# Each task's name here, and the environment that it implies.
_TASKS = {
    "EightStateOffPolicyRandomFeat": ("collision", "Chain"),
    "LearnEightPoliciesTileCodingFeat": ("rooms", "FourRoomGridWorld"),
    "HighVarianceLearnEightPoliciesTileCodingFeat": ("high_variance_rooms", "FourRoomGridWorld"),
}
_RENAMED = {"lmbda": "lambda_", "tdrc_beta": "reg"}
_STEP_SIZES = ("alpha", "eta", "gem_alpha")
_REQUIRED = ("agent", "task", "number_of_runs", "number_of_steps", "meta_parameters")
_CUT = 1e-9  # Powers of two are written there with nine decimals.


def import_experiment(paths: list[Path]) -> tuple[str, list[str]]:
    """Returns the YAML, and notes on all that has no counterpart, which head the YAML too."""
    files = [
        f for path in paths for f in (sorted(path.rglob("*.json")) if path.is_dir() else [path])
    ]
    notes: list[str] = []
    settings: dict[str, tuple[Any, Path]] = {}
    algorithms: dict[str, list[dict[str, Any]]] = {}
    for file in files:
        keys = _read(file)
        name = builtin_name(keys["agent"].text())
        # Its least-squares agents take other parameters than ours.
        if name is None or CATALOGUE[name].family == "least squares":
            notes.append(
                f"{file}: agent {quoted(keys['agent'].value)} has no counterpart, and is left out."
            )
            continue
        for key, value in _settings(keys, notes).items():
            first, source = settings.setdefault(key, (value, file))
            if value != first:
                raise InputError(
                    f"{file}: has {key} {value}, but {source} has {first}. An experiment has "
                    "one of each, so import them separately."
                )
        if (grid := _grid(name, keys["meta_parameters"], notes)) not in algorithms.setdefault(
            name, []
        ):
            algorithms[name].append(grid)
    if not algorithms:
        raise InputError(
            "\n".join([*notes, "Nothing to import. Name a JSON file with a known agent."])
        )
    experiment = {key: value for key, (value, _) in settings.items()}
    experiment["algorithms"] = {name: g if len(g) > 1 else g[0] for name, g in algorithms.items()}
    read_experiment(experiment)
    comments = "".join(f"# {' '.join(note.splitlines())}\n" for note in notes)
    return comments + to_yaml(experiment), notes


def _read(file: Path) -> dict[str, Entry]:
    """Returns the keys of one JSON file, which must have all the required ones."""
    try:
        entry = Entry(json.loads(decode(read_bytes(file, MAX_BYTES))), str(file))
    except (json.JSONDecodeError, RecursionError) as fault:
        raise InputError(f"{file}: is not JSON ({fault}). Correct it.") from None
    keys = entry.members()
    for key in _REQUIRED:
        if key not in keys:
            raise entry.error(f"'{key}' is missing. Add it, or leave the file out.")
    return keys


def _settings(keys: dict[str, Entry], notes: list[str]) -> dict[str, Any]:
    """Returns a file's task, runs and steps, and adds a note on each key that is left out."""
    if keys["task"].text() not in _TASKS:
        raise keys["task"].error(
            f"{quoted(keys['task'].value)} has no counterpart. Import one of {', '.join(_TASKS)}."
        )
    task, environment = _TASKS[keys["task"].text()]
    for key, entry in keys.items():
        if key == "sub_sample":
            notes.append(f"{entry.source}: sub_sample has no counterpart. Every step is evaluated.")
        elif key not in _REQUIRED and (key, entry.value) != ("environment", environment):
            notes.append(
                f"{entry.source}: {key} {quoted(entry.value)} has no counterpart, and is left out."
            )
    return {
        "task": task,
        "runs": keys["number_of_runs"].integer(1, MAX_RUNS),
        "steps": keys["number_of_steps"].integer(1, MAX_STEPS),
    }


def _grid(name: str, entry: Entry, notes: list[str]) -> dict[str, Any]:
    """Returns an agent's `meta_parameters` as a grid, and adds a note on each one left out."""
    parameters, grid = CATALOGUE[name].algorithm.parameters, {}
    for key, member in entry.members().items():
        parameter = _RENAMED.get(key, key)
        values = [item.number() for item in member.items()]
        if parameter not in parameters:
            notes.append(f"{entry.source}: {key} has no counterpart in {name}, and is left out.")
        elif values:
            grid[yaml_key(parameter)] = _powers(values) if key in _STEP_SIZES else values
    for parameter, default in parameters.items():
        if default is None and yaml_key(parameter) not in grid:
            theirs = {ours: key for key, ours in _RENAMED.items()}.get(parameter, parameter)
            raise entry.error(f"'{theirs}' is missing, and {name} needs it. Add its values.")
    return grid


def _powers(values: list[float]) -> str | list[str | float]:
    """Writes step sizes as powers of two, where they are that to nine decimals.

    >>> _powers([0.000003814, 0.000007629, 0.000015258]), _powers([0.000003814, 0.1])
    ('2^-18 .. 2^-16', ['2^-18', 0.1])
    """

    def exponent(value: float) -> int | None:
        nearest = round(math.log2(value)) if value > 100 * _CUT else None
        return nearest if nearest is not None and abs(2.0**nearest - value) < _CUT else None

    exponents = {value: exponent(value) for value in sorted(values)}
    integers = [k for k in exponents.values() if k is not None]
    if len(integers) == len(exponents) > 2 and all(b == a + 1 for a, b in pairwise(integers)):
        return f"2^{integers[0]} .. 2^{integers[-1]}"
    return [value if k is None else f"2^{k}" for value, k in exponents.items()]
