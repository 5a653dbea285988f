"""Reads an experiment's runs and measures where its task is a finite MDP."""

import math
from typing import Any

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.common.text import plain_name
from offpolicy.experiment.experiment import Experiment, MdpData
from offpolicy.experiment.mdp_record import mdp_record
from offpolicy.experiment.measure_keys import read_measures
from offpolicy.experiment.schedule import Schedule
from offpolicy.experiment.size_keys import (
    DEFAULT_RUNS,
    DEFAULT_STEPS,
    MAX_RUNS,
    MAX_STEPS,
    read_count,
    read_episodes,
    read_schedule,
)
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.logs.mdp_log import Log, LoggedRuns
from offpolicy.tasks.mdp.feature_families import BY_NAME
from offpolicy.tasks.mdp.feature_files import given_features
from offpolicy.tasks.mdp.feature_keys import by_item
from offpolicy.tasks.mdp.model import END, Model, RandomFeatures


def read_mdp_runs(
    name: str, seed: int, model: Model, description: Any, keys: dict[str, Entry]
) -> Experiment:
    """Returns the experiment, still without its labels."""
    episodes = read_episodes(keys)
    features = _read_features(keys["features"], model) if "features" in keys else None
    log = Log(keys["transitions"].file(), model) if "transitions" in keys else None
    runs = read_count(keys, "runs", MAX_RUNS) or _default_runs(features, log)
    rerun_runs = read_count(keys, "rerun_runs", MAX_RUNS) or runs

    if features is not None and features.ndim == 3:
        features = _feature_sets_to_use(keys["features"], features, runs, rerun_runs)
    if log:
        steps, logged = _logged_runs_to_use(keys, log, runs, rerun_runs, episodes)
        data = MdpData(model, features, logged.outcomes, logged.rewards, logged.truncations)
    elif episodes:
        steps = _expected_steps(keys["episodes"], model, episodes)
        data = MdpData(model, features)
    else:
        steps = read_count(keys, "steps", MAX_STEPS) or DEFAULT_STEPS
        data = MdpData(model, features)

    schedule = read_schedule(keys, steps, episodes)
    measures = read_measures(keys, (model, _example_features(data)))
    record = mdp_record(data, description, runs)
    return Experiment(name, data, record, runs, rerun_runs, schedule, seed, measures)


def _default_runs(features: Floats | None, log: Log | None) -> int:
    """Returns the usual number of runs, or fewer if one of the user's files holds fewer."""
    runs = DEFAULT_RUNS
    if features is not None and features.ndim == 3:
        runs = min(runs, len(features))
    if log:
        runs = min(runs, len(log.lengths))
    return runs


def _runs_to_use(entry: Entry, held: int, runs: int, rerun_runs: int, otherwise: str) -> int:
    """Returns how many of a file's runs are used. The rerun takes all its runs from it, or none."""
    if held >= runs + rerun_runs:
        return runs + rerun_runs
    if held > runs:
        entry.warn(
            f"after the sweep's {runs} runs the file has {held - runs}, too few for the "
            f"rerun's {rerun_runs}, which {otherwise}. To use them, set "
            f"`rerun_runs: {held - runs}`."
        )
    return runs


def _feature_sets_to_use(entry: Entry, by_run: Floats, runs: int, rerun_runs: int) -> Floats:
    """Returns the sets that the study uses, from a file with a set of features for each run."""
    if len(by_run) < runs:
        raise entry.error(
            f"the file has features for {len(by_run)} runs, but `runs` is {runs}. Lower `runs`, "
            "add more, or save one set of shape (states, features) for all runs."
        )
    count = _runs_to_use(entry, len(by_run), runs, rerun_runs, "reuses the sweep's features")
    return by_run[:count]


def _logged_runs_to_use(
    keys: dict[str, Entry], log: Log, runs: int, rerun_runs: int, episodes: int | None
) -> tuple[int, LoggedRuns]:
    """Returns the mean length of the sweep's runs, and the runs that the study takes from a log."""
    entry = keys["transitions"]
    shortest = max(1, int(log.lengths[:runs].min()))
    steps = read_count(keys, "steps", MAX_STEPS) or shortest
    needed = log.steps_in(episodes) if episodes else np.full(len(log.lengths), steps)
    budget = str(Schedule(steps, episodes))
    log.check_holds(runs, needed, budget)

    longest = log.lengths[:runs].max()
    if "steps" not in keys and not episodes and longest > steps:
        entry.warn(
            f"its runs have from {steps:,} to {longest:,} steps, and only the first {steps:,} of "
            "each are used. Set `steps` to confirm that."
        )
    too_short = int((log.lengths < needed).sum())
    if too_short:
        entry.warn(f"ignored {too_short} runs of fewer than {budget}.")

    count = _runs_to_use(entry, len(log.lengths) - too_short, runs, rerun_runs, "samples new ones")
    if episodes and count == runs:
        _expected_steps(keys["episodes"], log.model, episodes)  # The rerun must sample them.
    return math.ceil(needed[:runs].mean()), log.runs(count, needed)


def _expected_steps(entry: Entry, model: Model, episodes: int) -> int:
    """Returns the steps that so many episodes take on average, or refuses too many."""
    ending = model.mu @ model.per_state(model.taken(model.behaviour) * (model.next_state == END))
    if not ending:
        raise entry.error(f"the episodes of {model.name} never end. Give `steps` instead.")
    if episodes / ending > MAX_STEPS:
        raise entry.error(
            f"they would take about {episodes / ending:.1e} steps, past the limit of "
            f"{MAX_STEPS:.0e}. Give fewer."
        )
    return math.ceil(episodes / ending)


def _read_features(entry: Entry, model: Model) -> Floats:
    """Reads the file that the top-level key `features` names."""
    names_a_family = not (entry.is_list or entry.is_mapping) and plain_name(entry.text()) in BY_NAME
    if entry.is_mapping or (names_a_family and not (entry.folder / entry.text()).exists()):
        raise entry.error(
            "is a file here. A family of features belongs to the task, as in "
            "`task: {name: boyan, features: tabular}`."
        )
    actions = model.actions if model.action_values else None
    written, is_by_run = given_features(entry, model.states, actions)
    are_of_pairs = written.ndim == 3 + is_by_run
    if model.items_per_state > 1 and written.ndim == 3:
        _warn_of_two_readings(entry, written, is_by_run, model)
    features = by_item(written, are_of_pairs, len(model.states), model.items_per_state, entry)
    assert isinstance(features, np.ndarray)
    if model.initial_weights is not None and len(model.initial_weights) != features.shape[-1]:
        raise entry.error(
            f"has {features.shape[-1]} features, but the task has "
            f"{len(model.initial_weights)} initial weights. Give as many features, or other "
            "`initial_weights`."
        )
    return features


def _warn_of_two_readings(entry: Entry, written: Floats, is_by_run: bool, model: Model) -> None:
    """Warns if three axes could be runs of the states' features, or the features of pairs."""
    if len(written) != len(model.actions):
        return
    if is_by_run:
        entry.warn(
            f"is read as {len(written)} runs of the states' features. For features of pairs, save "
            "states × actions × features, or a table with `state` and `action` columns."
        )
    else:
        entry.warn(
            "is read as states × actions × features, though its shape also fits runs of the "
            "states' features. For features by run, save runs × states × actions × features."
        )


def _example_features(data: MdpData) -> Floats:
    """Returns one run's features, on which a user's measure can be tried."""
    if data.features is not None:
        return data.features if data.features.ndim == 2 else data.features[0]
    features = data.model.features
    if isinstance(features, RandomFeatures):
        return features.draw(len(data.model.states), np.random.default_rng(0))
    return features
