"""Races a file of rules against the baselines of the shipped suite."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from offpolicy.algorithms.catalogue import builtin_name, names_for
from offpolicy.algorithms.contract import Algorithm
from offpolicy.algorithms.problems import STATE_VALUES
from offpolicy.common.errors import InputError
from offpolicy.common.text import plain_name
from offpolicy.experiment.collection import Experiments, read_experiments
from offpolicy.experiment.grids import yaml_key
from offpolicy.experiment.layering import Layer, layered
from offpolicy.launch import bundled
from offpolicy.usercode.files import as_algorithm, read_python_file


def chosen_rules(argument: str) -> tuple[Path, dict[str, Algorithm]]:
    """Returns the file that `FILE[:FUNCTION]` names, and that rule or else all of its rules."""
    file_name, colon, function = argument.rpartition(":")
    if not colon or not function.isidentifier():
        file_name, function = argument, ""
    if Path(file_name).suffix.lower() in (".yaml", ".yml"):
        raise InputError(
            f"{file_name}: name a Python file of rules. `offpolicy plan` checks an experiment."
        )
    file = read_python_file(Path(file_name))
    if function:
        return file.path, {function: as_algorithm(file.function(function).function)}
    chosen = file.algorithms()
    if not chosen:
        raise InputError(f"{file.path}: has no algorithm. Put @offpolicy.algorithm above the rule.")
    return file.path, chosen


def read_race(argument: str, files: Sequence[Path], overrides: Sequence[str]) -> Experiments:
    """Returns the suite with the file's rules added, and `files` and `overrides` laid over it."""
    path, rules = chosen_rules(argument)
    # A rule that is named like a baseline must not take its place.
    baselines = names_for(STATE_VALUES)
    labels = {f"own_{name}" if builtin_name(name) in baselines else name: name for name in rules}
    entries = {label: {"algorithm": f"{path}:{name}"} for label, name in labels.items()}
    sources: list[Layer] = [bundled.SUITE, {"name": path.stem, "algorithms": entries}, *files]
    keys = layered(sources, overrides).plain()
    for label, name in labels.items():
        _require_values(label, rules[name], keys)
    return read_experiments(*sources, overrides=overrides)


def _require_values(label: str, rule: Algorithm, keys: dict[str, Any]) -> None:
    """Refuses a parameter with no values, with advice that fits a race, which has no YAML."""
    algorithms = keys["algorithms"]
    grids = keys["grid"], algorithms.get(label) if isinstance(algorithms, dict) else None
    if not all(isinstance(grid, dict) for grid in grids):
        return
    given = {plain_name(key) for grid in grids for key in grid or ()}
    for name in rule.required:
        if plain_name(name) not in given:
            raise InputError(
                f"{rule.place}: '{name}' has no values to try. Give it a default, or add "
                f"--config 'algorithms.{label}.{yaml_key(name)}=[0.1, 1]' with your own values."
            )
