"""Works out the tables that compare studies, with each error relative to its task's lowest."""

import itertools
import os
from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from offpolicy.algorithms.catalogue import display_order
from offpolicy.analysis import pairs, ranking
from offpolicy.analysis.inference import is_heavy_tailed
from offpolicy.analysis.suite import pooling, single_runs
from offpolicy.analysis.suite.one_setting import ExperimentOf, SettingRerun, scored, try_one_setting
from offpolicy.analysis.suite.pooling import Ratio, Reruns
from offpolicy.analysis.suite.relative import CAP, Standing, is_counted, relative_errors, standings
from offpolicy.analysis.tuning import edges
from offpolicy.store.across_tables import (
    Aggregate,
    ComparedTask,
    FamilyMember,
    OneSetting,
    OnTask,
    Pair,
    Profile,
)
from offpolicy.store.frames import write_frame
from offpolicy.store.statistics import write_rows
from offpolicy.store.task_families import Described, families
from offpolicy.store.view import View

# A profile's factors, with 16 to an octave.
_FACTORS = 2 ** np.arange(-3, np.log2(CAP), 1 / 16)
# The verdicts on one task, by the pair of labels: the one with the lower error, and the other.
Verdicts = dict[tuple[str, str], str]


def named_views(folders: list[Path]) -> dict[str, View]:
    """Opens each folder once, by the name of its study, or by its path where names repeat."""
    distinct = {folder.resolve(): folder for folder in folders}
    views = [View(folder) for folder in distinct.values()]
    names = Counter(view.record["name"] for view in views)
    return {v.record["name"] if names[v.record["name"]] == 1 else str(v.folder): v for v in views}


def write_comparison(
    views: dict[str, View], experiment_of: ExperimentOf, top: Path, draft: Path, cores: int
) -> None:
    """Writes the tables across the studies in `draft`, with paths that are relative to `top`."""
    counted = {study: view for study, view in views.items() if is_counted(view)}
    tasks = _reruns(counted)
    verdicts = {study: _verdicts(view) for study, view in views.items()}
    ranked = standings(list(views.values()))
    settings = try_one_setting(
        counted, list(ranked) if len(counted) > 1 else [], experiment_of, cores
    )
    all_tasks = list(tasks.values())
    all_pairs = list(_pairs(tasks, verdicts))
    on_tasks = (_on_task(study, view, verdicts[study], settings) for study, view in views.items())

    write_frame(draft / "comparison.parquet", _comparison(views))
    write_rows(draft, ComparedTask, [_task(study, view, top) for study, view in views.items()])
    write_rows(draft, OnTask, list(itertools.chain(*on_tasks)))
    write_rows(draft, Aggregate, list(_ranking(all_tasks, ranked, all_pairs)))
    write_rows(draft, Pair, all_pairs)
    write_rows(draft, Profile, [row for label in ranked for row in _profile(all_tasks, label)])
    write_rows(draft, OneSetting, [scored(setting, tasks) for setting in settings.values()])
    write_rows(draft, FamilyMember, list(_members(views)))


def _comparison(views: dict[str, View]) -> pd.DataFrame:
    """Returns the table `comparison`, which has each label's best error on each study."""
    rows = [
        {
            "study": study,
            "task": view.record["provenance"]["task"],
            "measure": view.measure,
            "label": winner.label,
            "algorithm": winner.algorithm,
            "parameters": winner.setting,
            "error": winner.error,
            "stderr": winner.rerun.stderr["auc"],
            "unstable": not winner.learned,
        }
        for study, view in views.items()
        for winner in view.best_winners()
    ]
    table = pd.DataFrame(
        sorted(rows, key=lambda row: display_order(row["label"], row["algorithm"]))
    )
    lowest = table.groupby("study")["error"].transform("min")
    diverged, exact = np.isinf(table["error"]), table["error"] == 0
    table["relative"] = (table["error"] / lowest).mask(diverged, np.inf).mask(exact, 1)
    table["relative_stderr"] = (table["stderr"] / lowest).mask(diverged, np.inf).mask(exact, 0)
    table["unstable"] = table.pop("unstable")
    return table


def _reruns(views: dict[str, View]) -> dict[str, Reruns]:
    """Returns each study's rerun scores, with its runs numbered so that they can be pooled."""
    first_runs = {study: view.runs if view.has_rerun else 0 for study, view in views.items()}
    reruns = {}
    earliest = min(first_runs.values(), default=0)
    most = max((view.rerun_runs for view in views.values()), default=0)
    for study, view in views.items():
        winners = view.best_winners()
        scores = view.run_scores([winner.id for winner in winners], rerun=True)
        by_label = dict(zip(view.labels, scores, strict=True))
        favourite = view.best_winner().label
        first = first_runs[study] - earliest
        reruns[study] = Reruns(by_label, view.initial_error, favourite, first, most)
    return reruns


def _verdicts(view: View) -> Verdicts:
    """Returns the verdicts among one study's labels, as that study's report has them."""
    winners, labels = view.best_winners(), np.array(view.labels, object)
    scores = view.run_scores([winner.id for winner in winners], rerun=True)
    table = pairs.compare(scores, np.array([winner.learned for winner in winners])).pairs
    sides = zip(labels[table["better"]], labels[table["worse"]], strict=True)
    return dict(zip(sides, table["verdict"], strict=True))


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
    )


def _on_task(
    study: str, view: View, verdicts: Verdicts, settings: dict[str, SettingRerun]
) -> Iterator[OnTask]:
    """Yields each label's result on one study."""
    winners, relative = view.best_winners(), relative_errors(view)
    ids = [winner.id for winner in winners]
    all_runs = view.scores_by_criterion(ids)
    if view.has_rerun:
        all_runs = np.dstack([view.scores_by_criterion(ids, rerun=True), all_runs])
    beaten = {higher for _, higher in verdicts}
    lowest = next(label for label in view.labels if label not in beaten)
    for winner, runs in zip(winners, all_runs, strict=True):
        outcomes = settings[winner.label].outcomes if winner.label in settings else {}
        scores, unstable = outcomes.get(study, (np.nan, False))
        yield OnTask(
            study,
            winner.label,
            relative[winner.label],
            verdict=verdicts.get((lowest, winner.label), "lowest"),
            unstable=not winner.learned,
            instances=len(view.scores_of(winner.label)),
            heavy_tailed=is_heavy_tailed(runs, 0, view.rerun_runs, view.initial_error),
            on_edge=", ".join(edges(view, winner)),
            one_setting_error=float(np.mean(scores)),
            one_setting_unstable=unstable,
        )


def _pairs(tasks: dict[str, Reruns], verdicts: dict[str, Verdicts]) -> Iterator[Pair]:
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
        lower = Counter(verdicts[study].get((label, other)) for study in shared)
        higher = Counter(verdicts[study].get((other, label)) for study in shared)
        yield Pair(
            label,
            other,
            len(shared),
            pooling.verdict(ours, theirs, level),
            pooling.verdict(ours, theirs, level, other_tasks=True),
            *ours.over(theirs).interval(),
            lower["worse"],
            lower["tie"] + higher["tie"],
            higher["worse"],
            *single_runs.improvement([tasks[study] for study in shared], label, other),
        )


def _ranking(
    tasks: list[Reruns], ranked: dict[str, Standing], all_pairs: list[Pair]
) -> Iterator[Aggregate]:
    """Yields each ranked label's tier and overall error, from the best."""
    if not ranked:
        return
    better = {(pair.label, pair.other) for pair in all_pairs if pair.verdict == "better"}
    clearly_better = np.array([[(a, b) in better for b in ranked] for a in ranked])
    failures = np.array([standing.failures for standing in ranked.values()])
    errors = np.array([standing.relative for standing in ranked.values()])
    tiers = ranking.tiers(ranking.outranks(failures, errors, clearly_better))
    for (label, standing), tier in zip(ranked.items(), tiers.tolist(), strict=True):
        overall = pooling.aggregate(tasks, [task.scores[label] for task in tasks])
        typical = single_runs.typical_ratio(tasks, label)
        yield Aggregate(label, tier, standing.failures, *overall, typical)


def _profile(tasks: list[Reruns], label: str) -> list[Profile]:
    shares = single_runs.profile(tasks, label, _FACTORS)
    return [Profile(label, *point) for point in zip(_FACTORS, shares, strict=True)]


def _members(views: dict[str, View]) -> Iterator[FamilyMember]:
    studies = list(views)
    described = [Described(v.record["task"], v.measure, v.schedule) for v in views.values()]
    for title, parameter, values in families(described):
        for position, value in values.items():
            yield FamilyMember(title, parameter, studies[position], value)
