"""Works out the tables that compare studies, with each error relative to its task's lowest."""

import itertools
import os
from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np

from offpolicy.algorithms.catalogue import display_order
from offpolicy.analysis import pairs
from offpolicy.analysis.inference import is_heavy_tailed, mean_and_stderr
from offpolicy.analysis.study_ranking import Ranking
from offpolicy.analysis.suite import pooling, single_runs
from offpolicy.analysis.suite.one_setting import (
    ExperimentOf,
    SettingRerun,
    scored,
    try_one_setting,
    write_runs,
)
from offpolicy.analysis.suite.overall_ranking import ranked
from offpolicy.analysis.suite.pooling import Ratio, Reruns
from offpolicy.analysis.suite.relative import CAP, is_counted, relative_errors
from offpolicy.analysis.tuning import edges, worth_widening
from offpolicy.experiment.schedule import CRITERIA
from offpolicy.measures.catalogue import RETURN_ERROR
from offpolicy.measures.returns import are_too_noisy
from offpolicy.store.across_tables import (
    Aggregate,
    ComparedTask,
    FamilyMember,
    OneSetting,
    OnTask,
    Pair,
    Profile,
    TunedError,
)
from offpolicy.store.reuse import Reuse
from offpolicy.store.statistics import write_rows
from offpolicy.store.task_families import Described, families
from offpolicy.store.view import View

# A profile's factors, with 16 to an octave.
_FACTORS = 2 ** np.arange(-3, np.log2(CAP), 1 / 16)


def named_views(folders: list[Path]) -> dict[str, View]:
    """Opens each folder once, by the name of its study, or by its path where names repeat."""
    distinct = {folder.resolve(): folder for folder in folders}
    views = [View(folder) for folder in distinct.values()]
    names = Counter(view.record["name"] for view in views)
    return {v.record["name"] if names[v.record["name"]] == 1 else str(v.folder): v for v in views}


def write_comparison(
    views: dict[str, View],
    experiment_of: ExperimentOf | None,
    top: Path,
    draft: Path,
    cores: int,
    reuse: Reuse | None = None,
) -> None:
    """Writes the tables across the studies in `draft`, with paths that are relative to `top`.

    Without `experiment_of` nothing is simulated, and no label gets its one setting.
    """
    counted = {study: view for study, view in views.items() if is_counted(view)}
    rankings = {study: Ranking(view, view.best_winners()) for study, view in views.items()}
    tasks = _reruns(counted, rankings)
    all_tasks = list(tasks.values())
    all_pairs = list(_pairs(tasks, rankings))
    labels = all_tasks[0].scores if all_tasks else {}
    everywhere = [x for x in labels if all(x in task.scores for task in all_tasks)]
    settings = {}
    if experiment_of and len(counted) > 1:
        settings = try_one_setting(counted, everywhere, experiment_of, cores, reuse or Reuse())
    on_tasks = [row for s in views for row in _on_task(s, views[s], rankings[s], settings)]
    overall = [_overall(all_tasks, label) for label in everywhere]
    overall = ranked(overall, (row for row in on_tasks if row.study in counted), all_pairs)
    order = [row.label for row in overall]

    write_rows(draft, TunedError, _tuned_errors(views, rankings))
    write_rows(draft, ComparedTask, [_task(study, view, top) for study, view in views.items()])
    write_rows(draft, OnTask, on_tasks)
    write_rows(draft, Aggregate, overall)
    write_rows(draft, Pair, all_pairs)
    write_rows(draft, Profile, [row for label in order for row in _profile(all_tasks, label)])
    write_rows(draft, OneSetting, [scored(settings[x], tasks) for x in order if x in settings])
    write_runs(draft, settings)
    write_rows(draft, FamilyMember, list(_members(views)))


def _tuned_errors(views: dict[str, View], rankings: dict[str, Ranking]) -> list[TunedError]:
    """Returns each label's best error on each study."""
    rows = []
    for study, view in views.items():
        winners, task = view.best_winners(), view.record["provenance"]["task"]
        lowest = np.float64(min(winner.excess for winner in winners))
        for winner in winners:
            error, stderr = winner.error, winner.rerun.stderr[view.criterion]
            if np.isinf(error):
                stderr = relative = relative_stderr = np.inf
            elif winner.excess == 0:
                relative, relative_stderr = 1, 0
            else:
                noise = float(mean_and_stderr(rankings[study].scores_of(winner.label))[1])
                with np.errstate(all="ignore"):
                    relative, relative_stderr = winner.excess / lowest, noise / lowest
            identity = study, task, view.measure, winner.label, winner.algorithm, winner.setting
            errors = error, stderr, relative, relative_stderr
            rows.append(TunedError(*identity, *errors, winner.unstable))
    return sorted(rows, key=lambda row: display_order(row.label, row.algorithm))


def _reruns(views: dict[str, View], rankings: dict[str, Ranking]) -> dict[str, Reruns]:
    """Returns each study's rerun scores, with its runs numbered so that they can be pooled."""
    first_runs = {study: view.runs if view.has_rerun else 0 for study, view in views.items()}
    reruns = {}
    earliest = min(first_runs.values(), default=0)
    most = max((view.rerun_runs for view in views.values()), default=0)
    for study, view in views.items():
        winners = view.best_winners()
        by_label = {label: rankings[study].scores_of(label) for label in view.labels}
        scores = view.run_scores([winner.id for winner in winners], rerun=True)
        as_run = dict(zip(view.labels, view.as_compared(scores), strict=True))
        favourite = view.best_winner().label
        first = first_runs[study] - earliest
        reruns[study] = Reruns(by_label, view.not_learning, favourite, first, most, as_run)
    return reruns


def _task(study: str, view: View, top: Path) -> ComparedTask:
    """Returns a study's row of the table `statistics/tasks`."""
    grids = {tuple(w.lambda_ for w in view.winners(label)) for label in view.labels}
    return ComparedTask(
        study,
        folder=os.path.relpath(view.folder.resolve(), top.resolve()),
        measure=view.measure,
        budget=str(view.schedule),
        runs=view.rerun_runs,
        has_rerun=view.has_rerun,
        reused_features=view.rerun_features == "reused",
        same_lambdas=len(grids) == 1,
        not_learning=view.initial_error,
        counted=is_counted(view),
        criterion=view.criterion,
        noisy_returns=view.measure == RETURN_ERROR and are_too_noisy(view.returns),
    )


def _on_task(
    study: str, view: View, ranking: Ranking, settings: dict[str, SettingRerun]
) -> Iterator[OnTask]:
    """Yields each label's result on one study."""
    winners, relative = view.best_winners(), relative_errors(view)
    ids = [winner.id for winner in winners]
    all_runs = view.scores_by_criterion(ids)
    if view.has_rerun:
        all_runs = np.dstack([view.scores_by_criterion(ids, rerun=True), all_runs])
    lowest = min(winners, key=lambda winner: winner.error).label
    criterion = CRITERIA.index(view.criterion)
    for winner, runs in zip(winners, all_runs, strict=True):
        outcomes = settings[winner.label].outcomes if winner.label in settings else {}
        scores, _, unstable = outcomes.get(study, (np.nan, np.nan, False))
        yield OnTask(
            study,
            winner.label,
            relative[winner.label],
            verdict="lowest" if winner.label == lowest else ranking.verdict(winner.label, lowest),
            unstable=winner.unstable,
            instances=len(view.scores_of(winner.label)),
            heavy_tailed=is_heavy_tailed(runs, criterion, view.rerun_runs, view.initial_error),
            on_edge=", ".join(edges(view, winner)),
            one_setting_error=float(np.mean(scores)),
            one_setting_unstable=unstable,
            outcome=winner.outcome,
            diverged_runs=winner.diverged_runs,
            worth_widening=", ".join(worth_widening(view, winner)),
        )


def _pairs(tasks: dict[str, Reruns], rankings: dict[str, Ranking]) -> Iterator[Pair]:
    """Yields each two labels' comparison, both ways round, on the tasks that have both."""

    @cache
    def ratio(label: str, studies: tuple[str, ...]) -> Ratio:
        return Ratio.of([tasks[s] for s in studies], [tasks[s].scores[label] for s in studies])

    labels = dict.fromkeys(label for task in tasks.values() for label in task.scores)
    level = pairs.level_among(len(labels))
    for label, other in itertools.permutations(labels, 2):
        shared = tuple(s for s, task in tasks.items() if {label, other} <= task.scores.keys())
        if not shared:
            continue
        ours, theirs = ratio(label, shared), ratio(other, shared)
        verdicts = Counter(rankings[study].verdict(label, other) for study in shared)
        yield Pair(
            label,
            other,
            len(shared),
            pooling.verdict(ours, theirs, level),
            pooling.verdict(ours, theirs, level, other_tasks=True),
            *ours.over(theirs).interval(),
            verdicts["better"],
            verdicts["tie"],
            verdicts["worse"],
            *single_runs.improvement([tasks[study] for study in shared], label, other),
        )


def _overall(tasks: list[Reruns], label: str) -> Aggregate:
    """Returns a label's overall error. `ranked` fills in its tier and its failures."""
    interval = pooling.aggregate(tasks, [task.scores[label] for task in tasks])
    return Aggregate(label, 0, 0, *interval, single_runs.typical_ratio(tasks, label))


def _profile(tasks: list[Reruns], label: str) -> list[Profile]:
    shares = single_runs.profile(tasks, label, _FACTORS)
    return [Profile(label, *point) for point in zip(_FACTORS, shares, strict=True)]


def _members(views: dict[str, View]) -> Iterator[FamilyMember]:
    studies = list(views)
    described = [Described(v.record["task"], v.measure, v.schedule) for v in views.values()]
    for title, parameter, values in families(described):
        for position, value in values.items():
            yield FamilyMember(title, parameter, studies[position], value)
