"""Reads an experiment, and checks all of it before any work starts."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.algorithms.catalogue import builtin_name
from offpolicy.common.arrays import Floats
from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import plain_name
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.grids import read_labels
from offpolicy.experiment.logged_runs import RunRequest
from offpolicy.experiment.measure_keys import read_measures
from offpolicy.experiment.schedule import FINAL_SHARE, Schedule
from offpolicy.experiment.stream_runs import default_every, read_stream_runs
from offpolicy.inputs.entry import Entry
from offpolicy.inputs.yaml_file import parse_yaml, read_yaml
from offpolicy.tasks.logs.mdp_log import Log, LoggedRuns
from offpolicy.tasks.mdp.feature_families import BY_NAME
from offpolicy.tasks.mdp.feature_files import given_features
from offpolicy.tasks.mdp.model import END, Model, RandomFeatures, feature_count
from offpolicy.tasks.task import StreamKeys, read_task

MAX_RUNS = 100_000
MAX_STEPS = 100_000_000
MAX_WORK = 10**15  # instances × runs × steps
MAX_MEASURED_WEIGHTS = 20_000_000
_DEFAULT_RUNS, _DEFAULT_STEPS = 50, 20_000
KEYS = (
    *("name", "task", "runs", "rerun_runs", "steps", "seed", "features", "transitions"),
    *("episodes", "evaluate_every", "final_share"),
    *("measures", "select_by", "grid", "algorithms", "provenance"),
)

Source = str | os.PathLike[str] | Mapping[str, Any]


def read_experiment(*sources: Source, overrides: Sequence[str] = ()) -> Experiment:
    """An experiment with one task."""
    entry = layered(sources, overrides)
    return experiment_of(entry, Path(entry.source).stem)


def layered(sources: Sequence[Source], overrides: Sequence[str]) -> Entry:
    """Files or mappings, each laid over the one before, and then `key=value` overrides."""
    layers = [
        Entry(source, "experiment") if isinstance(source, Mapping) else read_yaml(Path(source))
        for source in sources
    ]
    entry = layers[0]
    entry.members()
    for layer in (*layers[1:], *map(_override, overrides)):
        entry = without_alternatives(entry, layer).overridden(
            layer, lambda key: builtin_name(key) or plain_name(key)
        )
    return entry


def without_alternatives(entry: Entry, later: Entry) -> Entry:
    """A budget in steps takes the place of an earlier one in episodes, and the other way round."""
    given = set(map(plain_name, later.members()))
    outdone = {
        other for key, other in (("steps", "episodes"), ("episodes", "steps")) if key in given
    }
    members = entry.members().items()
    return replace(entry, value={k: m for k, m in members if plain_name(k) not in outdone})


def experiment_of(entry: Entry, default_name: str) -> Experiment:
    keys = entry.keys(KEYS, required=("task", "algorithms"), measure="measures")
    keys = {key: member for key, member in keys.items() if member.value is not None}

    read, name = read_task(keys["task"]), keys["name"].text() if "name" in keys else default_name
    seed = keys["seed"].integer(0, 2**64 - 1) if "seed" in keys else 0
    if isinstance(read, tuple):
        experiment, size = _on_finite_task(name, keys, *read, seed)
    else:
        experiment, size = _on_stream(name, keys, read, seed)
    labels = read_labels(keys["algorithms"], keys.get("grid", Entry(None, entry.source)), size)
    experiment = replace(experiment, labels=labels)
    if (work := experiment.instances * experiment.runs * experiment.steps) > MAX_WORK:
        raise keys.get("steps", entry).error(
            f"instances × runs × steps is {work:.1e}, past the limit of {MAX_WORK:.0e}. "
            "Lower one of them."
        )
    if experiment.custom_measures and experiment.schedule.evaluations * size > MAX_MEASURED_WEIGHTS:
        raise keys["measures"].error(
            f"a measure of your own is given the weights at each evaluation, which are past the "
            f"limit of {MAX_MEASURED_WEIGHTS:,} numbers a run. Raise `evaluate_every`."
        )
    return experiment


def _on_finite_task(
    name: str, keys: dict[str, Entry], task: Model, description: Any, seed: int
) -> tuple[Experiment, int]:
    """The experiment without its labels, and its number of features."""
    episodes = _episodes(keys)
    runs, rerun_runs, steps, features, logged = _experience(keys, task, episodes)
    schedule = _schedule(keys, steps, episodes)
    measures = read_measures(keys, (task, _some_features(task, features)))
    experiment = Experiment(
        name=name,
        source=task,
        task_description=description,
        runs=runs,
        rerun_runs=rerun_runs,
        schedule=schedule,
        seed=seed,
        measures=measures.names,
        select_by=measures.select_by,
        custom_measures=measures.own,
        labels={},
        features=features,
        outcomes=logged.outcomes if logged else None,
        rewards=logged.rewards if logged else None,
        cuts=logged.cuts if logged else None,
    )
    return experiment, feature_count(task.features if features is None else features)


def _on_stream(
    name: str, keys: dict[str, Entry], source: StreamKeys, seed: int
) -> tuple[Experiment, int]:
    def given(key: str, low: int, high: int) -> int | None:
        return keys[key].integer(low, high) if key in keys else None

    episodes = _episodes(keys)
    counts = given("runs", 1, MAX_RUNS), given("rerun_runs", 0, MAX_RUNS)
    asked = RunRequest(*counts, given("steps", 1, MAX_STEPS), False, _DEFAULT_RUNS)
    read = read_stream_runs(source, keys, asked, _DEFAULT_STEPS, seed, episodes)
    every = 1 if episodes else default_every(read.stream, read.steps)
    experiment = Experiment(
        name=name,
        source=read.stream,
        task_description=read.description,
        runs=read.runs,
        rerun_runs=read.rerun_runs,
        schedule=_schedule(keys, read.steps, episodes, every),
        seed=seed,
        measures=read.measures.names,
        select_by=read.measures.select_by,
        custom_measures={},
        labels={},
    )
    return experiment, read.stream.size


def _some_features(task: Model, given: Floats | None) -> Floats:
    if given is not None:
        return given if given.ndim == 2 else given[0]
    if isinstance(task.features, RandomFeatures):
        return task.features.draw(len(task.states), np.random.default_rng(0))
    return task.features


def folder_name(name: str) -> str:
    """One that cannot lead out of the folder that it is in."""
    safe = re.sub(r"[/\\\x00-\x1f]|^\.+", "_", name)
    return safe.encode()[:200].decode(errors="ignore")


def default_folder(name: str) -> Path:
    return Path("results") / folder_name(name)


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


def _schedule(keys: dict[str, Entry], steps: int, episodes: int | None, every: int = 1) -> Schedule:
    every = keys["evaluate_every"].integer(1, MAX_STEPS) if "evaluate_every" in keys else every
    share = keys["final_share"].number(0, 1) if "final_share" in keys else FINAL_SHARE
    if not share:
        raise keys["final_share"].error("0 is out of range. Give a share above 0, up to 1.")
    if episodes and every > 1:
        raise keys["evaluate_every"].error(
            "with `episodes` the error is taken after each episode. Remove one of the two."
        )
    if 1 < steps <= every:
        raise keys["evaluate_every"].error(
            f"in {steps:,} steps the error would be taken only at the start. Lower it."
        )
    return Schedule(steps, episodes, every, share)


def _episodes(keys: dict[str, Entry]) -> int | None:
    if "episodes" in keys and "steps" in keys:
        raise keys["episodes"].error("give `episodes` or `steps`, not both. Remove one.")
    return keys["episodes"].integer(1, MAX_STEPS) if "episodes" in keys else None


def _expected_steps(entry: Entry, task: Model, episodes: int) -> int:
    ending = task.mu @ task.per_state(task.taken(task.behaviour) * (task.next_state == END))
    if not ending:
        raise entry.error(f"the episodes of {task.name} never end. Give `steps` instead.")
    if episodes / ending > MAX_STEPS:
        raise entry.error(
            f"they would take about {episodes / ending:.1e} steps, past the limit of "
            f"{MAX_STEPS:.0e}. Give fewer."
        )
    return math.ceil(episodes / ending)


def _experience(
    keys: dict[str, Entry], task: Model, episodes: int | None
) -> tuple[int, int, int, Floats | None, LoggedRuns | None]:
    """The numbers of runs and steps, and what the user's files give of them."""
    features = _features(keys["features"], task) if "features" in keys else None
    log = Log(keys["transitions"].file(), task) if "transitions" in keys else None
    sets = len(features) if features is not None and features.ndim == 3 else None
    runs = min(_DEFAULT_RUNS, sets or MAX_RUNS, len(log.lengths) if log else MAX_RUNS)
    runs = keys["runs"].integer(1, MAX_RUNS) if "runs" in keys else runs
    rerun_runs = keys["rerun_runs"].integer(1, MAX_RUNS) if "rerun_runs" in keys else runs
    steps = max(1, int(log.lengths[:runs].min())) if log else _DEFAULT_STEPS
    steps = keys["steps"].integer(1, MAX_STEPS) if "steps" in keys else steps
    if episodes and not log:
        steps = _expected_steps(keys["episodes"], task, episodes)

    def runs_to_use(key: str, held: int, otherwise: str) -> int:
        """The rerun takes all of its runs from a file, or none."""
        if held >= runs + rerun_runs:
            return runs + rerun_runs
        if held > runs:
            keys[key].warn(
                f"after the sweep's {runs} runs the file has {held - runs}, too few for the "
                f"rerun's {rerun_runs}, which {otherwise}. To use them, set "
                f"`rerun_runs: {held - runs}`."
            )
        return runs

    if features is not None and sets is not None:
        if sets < runs:
            raise keys["features"].error(
                f"the file has features for {sets} runs, but `runs` is {runs}. Lower `runs`, add "
                "more, or save one set of shape (states, features) for all runs."
            )
        features = features[: runs_to_use("features", sets, "reuses the sweep's features")]
    if log is None:
        return runs, rerun_runs, steps, features, None

    needed = log.steps_in(episodes) if episodes else np.full(len(log.lengths), steps)
    budget = Schedule(steps, episodes)
    log.check_holds(runs, needed, str(budget))
    if "steps" not in keys and not episodes and (longest := log.lengths[:runs].max()) > steps:
        keys["transitions"].warn(
            f"its runs have from {steps:,} to {longest:,} steps, and only the first {steps:,} of "
            "each are used. Set `steps` to confirm that."
        )
    if short := int((log.lengths < needed).sum()):
        keys["transitions"].warn(f"ignored {short} runs of fewer than {budget}.")
    count = runs_to_use("transitions", len(log.lengths) - short, "samples new ones")
    if episodes and count == runs:
        _expected_steps(keys["episodes"], task, episodes)  # The rerun has to sample them.
    return runs, rerun_runs, math.ceil(needed[:runs].mean()), features, log.runs(count, needed)


def _features(entry: Entry, task: Model) -> Floats:
    names_a_family = not (entry.is_list or entry.is_mapping) and plain_name(entry.text()) in BY_NAME
    if entry.is_mapping or (names_a_family and not (entry.folder / entry.text()).exists()):
        raise entry.error(
            "is a file here. A family of features belongs to the task, as in "
            "`task: {name: boyan, features: tabular}`."
        )
    features = given_features(entry, task.states)
    if task.initial_weights is not None and len(task.initial_weights) != features.shape[-1]:
        raise entry.error(
            f"has {features.shape[-1]} features, but the task has "
            f"{len(task.initial_weights)} initial weights. Give as many features."
        )
    return features
