"""Reads an experiment, and checks all of it before any work starts."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.grids import read_labels
from offpolicy.experiment.layering import Layer, layered
from offpolicy.experiment.mdp_runs import read_mdp_runs
from offpolicy.experiment.measure_keys import check_measures
from offpolicy.experiment.schedule import CRITERIA
from offpolicy.experiment.stream_runs import read_stream_runs, with_any_second_samples
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.task import read_task

MAX_WORK = 10**15  # instances × runs × steps
KEYS = (
    *("name", "task", "runs", "rerun_runs", "steps", "seed", "features", "transitions"),
    *("episodes", "evaluate_every", "final_share"),
    *("measures", "select_by", "criterion", "grid", "algorithms", "provenance"),
)


def read_experiment(*layers: Layer, overrides: Sequence[str] = ()) -> Experiment:
    """Reads an experiment with one task, from files or mappings that are laid over each other."""
    entry = layered(layers, overrides)
    return experiment_of(entry, Path(entry.source).stem)


def experiment_without_labels(entry: Entry, default_name: str) -> Experiment:
    """Resolves the task, the runs and the measures of an experiment with one task."""
    keys = _given_keys(entry)
    task = read_task(keys["task"])
    name = keys["name"].text() if "name" in keys else default_name
    seed = keys["seed"].integer(0, 2**64 - 1) if "seed" in keys else 0
    if isinstance(task, tuple):
        return read_mdp_runs(name, seed, *task, keys)
    return read_stream_runs(name, seed, task, keys)


def _given_keys(entry: Entry) -> dict[str, Entry]:
    keys = entry.keys(KEYS, required=("task", "algorithms"), measure="measures")
    return {key: member for key, member in keys.items() if member.value is not None}


def experiment_of(entry: Entry, default_name: str) -> Experiment:
    """Resolves the keys of an experiment with one task."""
    keys = _given_keys(entry)
    experiment = experiment_without_labels(entry, default_name)
    grid = keys.get("grid", Entry(None, entry.source))
    labels = read_labels(keys["algorithms"], grid, experiment.data.size, experiment.problem)
    experiment = replace(experiment, labels=labels)
    if "criterion" in keys:
        criterion = keys["criterion"].choice(CRITERIA, "criterion")
        experiment = replace(experiment, criterion=criterion)

    schedule = experiment.schedule
    work = experiment.instances * experiment.runs * schedule.steps
    if work > MAX_WORK:
        raise keys.get("steps", entry).error(
            f"instances × runs × steps is {work:.1e}, past the limit of {MAX_WORK:.0e}. "
            "Lower one of them."
        )
    check_measures(experiment, keys)
    return with_any_second_samples(experiment, keys["task"])


def folder_name(name: str) -> str:
    """Returns a folder's name for any text, which cannot lead out of the folder above it."""
    safe = re.sub(r"[/\\\x00-\x1f]|^\.+", "_", name)
    return safe.encode()[:200].decode(errors="ignore")


def default_folder(name: str) -> Path:
    return Path("results") / folder_name(name)
