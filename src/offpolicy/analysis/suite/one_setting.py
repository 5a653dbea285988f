"""What a label loses when one setting must serve all tasks (Adkins et al. 2024)."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from offpolicy.analysis.suite.pooling import Ratio, Reruns, aggregate
from offpolicy.analysis.suite.relative import capped_ratio
from offpolicy.common.arrays import Floats
from offpolicy.common.errors import InputError
from offpolicy.common.parallel import forked_map
from offpolicy.experiment.experiment import Experiment
from offpolicy.simulation.mdp_source import Experience
from offpolicy.simulation.scores import simulate
from offpolicy.store.across_tables import OneSetting
from offpolicy.store.columns import of_measure
from offpolicy.store.view import View

# Gives the experiment behind a folder, with at least that label, or raises an InputError.
ExperimentOf = Callable[[View, str], Experiment]
_AGREEMENT = 1e-6


class Outcome(NamedTuple):
    scores: Floats  # By run.
    unstable: bool


@dataclass
class SettingRerun:
    """A label's one setting, and its rerun on each task."""

    row: OneSetting
    instance: int = 0
    served: list[str] = field(default_factory=list)  # The studies that it was chosen for.
    outcomes: dict[str, Outcome] = field(default_factory=dict)  # By study.


def _choose(views: dict[str, View], label: str) -> SettingRerun:
    """By the sweep: the fewest tasks not learned, and then the lowest geometric mean error."""
    if len({view.algorithms[label] for view in views.values()}) > 1:
        return SettingRerun(OneSetting(label, "it is not the same algorithm on all tasks"))
    shared = reduce(pd.Index.intersection, (v.scores_of(label).index for v in views.values()))
    if shared.empty:
        return SettingRerun(OneSetting(label, "the tasks' grids have no setting in common"))
    # A task that no setting learns would only pull the choice towards not learning.
    served = [study for study, view in views.items() if not view.best_winner(label).sweep.unstable]
    if not served:
        return SettingRerun(OneSetting(label, "it learns on no task"))
    failures, loss = np.zeros(len(shared)), np.zeros(len(shared))
    for view in map(views.__getitem__, served):
        scores, tuned = view.scores.loc[shared], view.best_winner(label).sweep_error
        failures += scores["unstable"].to_numpy(bool)
        loss += np.log(capped_ratio(scores["auc_mean"].to_numpy(), tuned, view.initial_error))
    instance = int(shared[np.lexsort((loss, failures))[0]])
    setting = view.instance(instance).setting
    return SettingRerun(OneSetting(label, "", setting, len(shared), len(served)), instance, served)


def _stored(view: View, instance: int) -> Outcome | None:
    unstable = {winner.id: not winner.learned for winner in view.all_winners}
    if not view.has_rerun:
        unstable[instance] = bool(view.scores.at[instance, "unstable"])
    if instance not in unstable:
        return None
    return Outcome(view.run_scores([instance], rerun=True)[0], unstable[instance])


def _rerun(view: View, label: str, instance: int, data: Experience) -> Outcome:
    """The winner is run beside it, to show that these are the folder's own runs and rule."""
    winner, own = view.best_winner(label), data.experiment.labels[label]
    rows = own.rows_of(np.array([instance, winner.id]))
    if rows.min() >= 0:
        columns, _ = simulate(data, own, rows, data.experiment.rerun_range)
        scores, unstable = (columns[of_measure(view.measure, x)] for x in ("auc", "unstable"))
        if np.isclose(scores[1].mean(), winner.error, _AGREEMENT, 1e-9 * view.initial_error):
            return Outcome(scores[0], bool(unstable[0]))
    raise InputError("its resolved.yaml does not give the stored results. Run it again")


def try_one_setting(
    views: dict[str, View], labels: list[str], experiment_of: ExperimentOf, cores: int
) -> dict[str, SettingRerun]:
    trials = {label: _choose(views, label) for label in labels}
    chosen = {label: trial.instance for label, trial in trials.items() if not trial.row.obstacle}

    def on_task(study: str) -> tuple[str, dict[str, Outcome | str]]:
        """Each label's outcome, or else why it has none."""
        view, experience_of = views[study], lru_cache(1)(Experience)
        found: dict[str, Outcome | str] = {}
        for label, instance in chosen.items():
            try:
                found[label] = _stored(view, instance) or _rerun(
                    view, label, instance, experience_of(experiment_of(view, label))
                )
            except InputError as error:
                found[label] = f"{study} was not run again, as {str(error).rstrip('.')}"
        return study, found

    outcomes = dict(forked_map(on_task, views, min(cores, len(views))))
    for label, study in itertools.product(chosen, views):
        if isinstance(outcome := outcomes[study][label], str):
            trials[label] = SettingRerun(OneSetting(label, trials[label].row.obstacle or outcome))
        elif not trials[label].row.obstacle:
            trials[label].outcomes[study] = outcome
    return trials


def scored(trial: SettingRerun, tasks: dict[str, Reruns]) -> OneSetting:
    if trial.row.obstacle:
        return trial.row
    served = [tasks[study] for study in trial.served]
    one = Ratio.of(served, [trial.outcomes[study].scores for study in trial.served])
    losses = one.over(Ratio.of(served, [task.scores[trial.row.label] for task in served]))
    loss = losses.interval()
    overall = aggregate(list(tasks.values()), [trial.outcomes[study].scores for study in tasks])
    return replace(
        trial.row,
        failures=sum(outcome.unstable for outcome in trial.outcomes.values()),
        loss=loss.value,
        loss_low=loss.runs_low,
        loss_high=loss.runs_high,
        worst_loss=float(np.exp(losses.by_task.max())),
        worst_study=trial.served[losses.by_task.argmax()],
        relative=overall.value,
        runs_low=overall.runs_low,
        runs_high=overall.runs_high,
    )
