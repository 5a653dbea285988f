"""Measures what a label loses when one setting must serve all tasks (Adkins et al. 2024)."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from offpolicy.analysis.suite.pooling import Ratio, Reruns, aggregate
from offpolicy.analysis.suite.relative import capped_ratio
from offpolicy.common.arrays import Floats
from offpolicy.common.errors import InputError
from offpolicy.common.parallel import forked_map
from offpolicy.experiment.experiment import Experiment
from offpolicy.simulation.kinds import source_of
from offpolicy.simulation.scores import simulate
from offpolicy.simulation.source import Source
from offpolicy.store.across_tables import OneSetting
from offpolicy.store.columns import of_measure
from offpolicy.store.floors import above_floor
from offpolicy.store.frames import read_frame
from offpolicy.store.learning_outcomes import LEARNED
from offpolicy.store.parquet import write_table
from offpolicy.store.reuse import Reuse
from offpolicy.store.view import View

# Gives the experiment behind a folder, with at least that label, or raises an InputError.
ExperimentOf = Callable[[View, str], Experiment]
_AGREEMENT = 1e-6
_RUNS = "statistics/one_setting_runs.parquet"


class Outcome(NamedTuple):
    """Holds the rerun of one instance on one task."""

    scores: Floats  # By run.
    compared: Floats  # The same, above the floor.
    unstable: bool


@dataclass
class SettingRerun:
    """Holds a label's one setting, and its rerun on each task."""

    row: OneSetting
    instance: int = 0
    served: list[str] = field(default_factory=list)  # The studies that it was chosen for.
    outcomes: dict[str, Outcome] = field(default_factory=dict)  # By study.


def _choose(views: dict[str, View], label: str) -> SettingRerun:
    """Picks the setting that fails on the fewest tasks' sweeps, and then has the lowest error.

    The error is the geometric mean over tasks, relative to that of tuning for each.
    """
    if len({view.algorithms[label] for view in views.values()}) > 1:
        return SettingRerun(OneSetting(label, "it is not the same algorithm on all tasks"))
    shared = reduce(pd.Index.intersection, (v.scores_of(label).index for v in views.values()))
    if shared.empty:
        return SettingRerun(OneSetting(label, "the tasks' grids have no setting in common"))
    # A task that no setting learns would only pull the choice towards not learning.
    sweeps = {study: view.best_winner(label).sweep for study, view in views.items()}
    served = [study for study, sweep in sweeps.items() if not sweep.unstable]
    if all(sweeps[study].outcome(views[study].criterion) != LEARNED for study in served):
        return SettingRerun(OneSetting(label, "it learns on no task"))
    failures, loss = np.zeros(len(shared)), np.zeros(len(shared))
    for view in map(views.__getitem__, served):
        scores, tuned = view.scores.loc[shared], view.best_winner(label).sweep_error
        failures += scores["unstable"].to_numpy(bool)
        errors, lowest = above_floor(scores["error"], view.floor), above_floor(tuned, view.floor)
        loss += np.log(capped_ratio(errors, lowest, view.not_learning))
    instance = int(shared[np.lexsort((loss, failures))[0]])
    setting = view.instance(instance).setting
    return SettingRerun(OneSetting(label, "", setting, len(shared), len(served)), instance, served)


def _stored(view: View, instance: int) -> Outcome | None:
    """Returns an instance's rerun if the folder already holds it."""
    unstable = {winner.id: winner.unstable for winner in view.all_winners}
    if not view.has_rerun:
        unstable[instance] = bool(view.scores.at[instance, "unstable"])
    if instance not in unstable:
        return None
    (scores,) = view.run_scores([instance], rerun=True)
    return Outcome(scores, view.as_compared(scores), unstable[instance])


def _rerun(
    view: View, label: str, instance: int, experiment: Experiment, source: Source
) -> Outcome:
    """Simulates an instance on the rerun's runs.

    The label's winner is run beside it, to check that the runs and the rule are the folder's.
    """
    winner, grid = view.best_winner(label), experiment.labels[label]
    rows = grid.rows_of(np.array([instance, winner.id]))
    if rows.min() >= 0:
        columns, _ = simulate(source, grid, rows, experiment.rerun_range)
        scores = columns[of_measure(view.measure, view.criterion)]
        unstable = columns[of_measure(view.measure, "unstable")]
        stored = winner.rerun.mean[view.criterion]
        if np.isclose(scores[1].mean(), stored, _AGREEMENT, 1e-9 * view.initial_error):
            return Outcome(scores[0], view.as_compared(scores[0]), bool(unstable[0]))
    raise InputError("its resolved.yaml does not give the stored results. Run it again")


def try_one_setting(
    views: dict[str, View],
    labels: list[str],
    experiment_of: ExperimentOf,
    cores: int,
    reuse: Reuse,
) -> dict[str, SettingRerun]:
    """Chooses each label's one setting, and reruns it on every task."""
    settings = {label: _choose(views, label) for label in labels}
    chosen = {
        label: setting.instance for label, setting in settings.items() if not setting.row.obstacle
    }
    unchanged = {
        (study, label)
        for study, label in itertools.product(views, chosen)
        if reuse.has_for(views[study].folder, label, study, chosen[label], views[study].criterion)
    }
    known = _read_runs(reuse.old, views, unchanged) if unchanged else {}

    def on_task(study: str) -> tuple[str, dict[str, Outcome | str]]:
        """Returns the study, with each label's outcome there or the reason that it has none."""
        view, open_source = views[study], lru_cache(1)(source_of)
        by_label: dict[str, Outcome | str] = {}
        for label, instance in chosen.items():
            try:
                outcome = known.get((study, label)) or _stored(view, instance)
                if outcome is None:
                    experiment = experiment_of(view, label)
                    source = open_source(experiment, view.folder)
                    outcome = _rerun(view, label, instance, experiment, source)
                by_label[label] = outcome
            except InputError as error:
                by_label[label] = f"{study} was not run again, as {str(error).rstrip('.')}"
        return study, by_label

    outcomes = dict(forked_map(on_task, views, min(cores, len(views))))
    for label, study in itertools.product(chosen, views):
        if isinstance(outcome := outcomes[study][label], str):
            settings[label] = SettingRerun(
                OneSetting(label, settings[label].row.obstacle or outcome)
            )
        elif not settings[label].row.obstacle:
            settings[label].outcomes[study] = outcome
    return settings


def write_runs(draft: Path, settings: dict[str, SettingRerun]) -> None:
    """Writes the score of each label's one setting, in each run on each task."""
    outcomes = [(s, x, outcome) for x in settings for s, outcome in settings[x].outcomes.items()]
    runs = [len(outcome.scores) for _, _, outcome in outcomes]
    columns = {
        "study": np.array([study for study, _, _ in outcomes], object).repeat(runs),
        "label": np.array([label for _, label, _ in outcomes], object).repeat(runs),
        "error": np.concatenate([[], *(outcome.scores for _, _, outcome in outcomes)]),
        "unstable": np.array([outcome.unstable for _, _, outcome in outcomes], bool).repeat(runs),
    }
    write_table(draft / _RUNS, columns)


def _read_runs(
    folder: Path, views: dict[str, View], wanted: set[tuple[str, str]]
) -> dict[tuple[str, str], Outcome]:
    """Returns the wanted outcomes that `write_runs` left in a folder, by study and label."""
    outcomes = {}
    for (study, label), rows in read_frame(folder / _RUNS).groupby(["study", "label"]):
        if (study, label) in wanted:
            scores, unstable = rows["error"].to_numpy(), bool(rows["unstable"].iloc[0])
            outcomes[study, label] = Outcome(scores, views[study].as_compared(scores), unstable)
    return outcomes


def scored(setting: SettingRerun, tasks: dict[str, Reruns]) -> OneSetting:
    """Returns the setting's row, with its overall error and its loss against tuning each task."""
    if setting.row.obstacle:
        return setting.row
    served = [tasks[study] for study in setting.served]
    one = Ratio.of(served, [setting.outcomes[study].compared for study in setting.served])
    losses = one.over(Ratio.of(served, [task.scores[setting.row.label] for task in served]))
    loss = losses.interval()
    overall = aggregate(list(tasks.values()), [setting.outcomes[study].compared for study in tasks])
    return replace(
        setting.row,
        failures=sum(outcome.unstable for outcome in setting.outcomes.values()),
        loss=loss.value,
        loss_low=loss.runs_low,
        loss_high=loss.runs_high,
        worst_loss=float(np.exp(losses.by_task.max())),
        worst_study=setting.served[losses.by_task.argmax()],
        relative=overall.value,
        runs_low=overall.runs_low,
        runs_high=overall.runs_high,
    )
