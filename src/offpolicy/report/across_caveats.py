"""Words the warnings that a reader needs before quoting a comparison across tasks."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

from offpolicy.analysis.inference import FEW_RUNS
from offpolicy.analysis.ranking import MARGIN
from offpolicy.analysis.suite.relative import CAP
from offpolicy.common.formatting import counted, listed
from offpolicy.measures.catalogue import RETURN_ERROR
from offpolicy.report.caveats import MORE_RUNS, UNEVEN_BUDGET
from offpolicy.report.wording import WIDER_GRID, by_count, on_edge, task_names
from offpolicy.store.across_tables import ComparisonView, OnTask
from offpolicy.store.columns import error_name

FEW_TASKS = 10


def caveats(view: ComparisonView) -> list[str]:
    """Returns the warnings that apply. Each helper returns no text where its warning does not."""
    sentences = (
        *_of_tasks(view),
        *_labels(view),
        _heavy_tails(view),
        _capped(view),
        _few_tasks(view),
        _measures(view),
        _tuning_budgets(view),
        _edges(view),
        *_one_setting(view),
    )
    return [sentence for sentence in sentences if sentence]


def _of_tasks(view: ComparisonView) -> list[str]:
    """Returns a warning for each way in which some tasks fall short, with the tasks' names."""
    lowest = view.lowest_errors
    kept = [task for task in view.tasks if task.counted]
    affected = {
        "Left out, as nothing learned there: {}.": [t for t in view.tasks if not t.counted],
        "No rerun on {}: the scores there are from the runs that chose them, and are optimistic.": [
            task for task in kept if not task.has_rerun
        ],
        f"Too few runs on {{}}: with under {FEW_RUNS}, {MORE_RUNS}": [
            task for task in kept if task.has_rerun and task.runs < FEW_RUNS
        ],
        f"Even the lowest error is within {MARGIN:.0%} of not learning on {{}}, so all that do "
        "not blow up look alike there.": [
            task
            for task in kept
            if lowest[task.study] > (1 - MARGIN) * task.not_learning
            and task.measure != RETURN_ERROR
        ],
        "On {}, errors are divided above their floor: the lowest return error of any weights.": [
            task for task in kept if task.measure == RETURN_ERROR
        ],
        "The rerun reuses the sweep's features on {}.": [
            task for task in view.tasks if task.reused_features
        ],
        "The labels' grids of λ differ on {}. Each is compared at the best of its own.": [
            task for task in view.tasks if not task.same_lambdas
        ],
    }
    return [
        warning.format(task_names(*(task.study for task in tasks)))
        for warning, tasks in affected.items()
        if tasks
    ]


def _labels(view: ComparisonView) -> list[str]:
    """Warns of labels that are not on all tasks, or that stand for different algorithms."""
    sentences, ranked = [], {row.label for row in view.ranking}
    if ranked and (others := [label for label in view.labels if label not in ranked]):
        sentences.append(
            f"Not ranked, as they are not on all tasks: {view.titles(others)}. They count towards "
            "each task's lowest error, and each pair is compared on the tasks that it shares."
        )
    rows = view.errors.values()
    if mixed := {row.label: None for row in rows if row.algorithm != view.algorithms[row.label]}:
        sentences.append(
            f"One label stands for different algorithms on different tasks: {listed(mixed)}."
        )
    return sentences


def _where(view: ComparisonView, test: Callable[[OnTask], bool]) -> str:
    """Names the labels that pass a test on some task, each with that task or their number."""
    named = []
    for label in view.ordered_labels:
        if studies := [row.study for row in view.rows_of(label) if test(row)]:
            where = f"{len(studies)} tasks" if len(studies) > 1 else task_names(*studies)
            named.append(f"{view.title(label)} on {where}")
    return listed(named) if named else ""


def _heavy_tails(view: ComparisonView) -> str:
    """Warns of labels whose runs are too uneven for their intervals to be trusted."""
    enough = {task.study for task in view.tasks if task.runs >= FEW_RUNS}
    named = _where(view, lambda row: row.heavy_tailed and row.study in enough and row.learned)
    if not named:
        return ""
    return (
        f"Heavy tails: {named}. Rare bad runs can make the true error higher than its interval "
        "says, and the others' ratios to it lower. Quote the typical run beside it."
    )


def _capped(view: ComparisonView) -> str:
    """Warns of labels whose relative error is past the cap on some task."""
    named = _where(view, lambda row: row.relative >= CAP)
    if not named:
        return ""
    return (
        f"An error over {CAP} times its task's lowest counts as {CAP} times, so these are worse "
        f"than their numbers say: {named}."
    )


def _few_tasks(view: ComparisonView) -> str:
    has_intervals = any(pair.low < pair.high for pair in view.pairs.values())
    if not (1 < len(view.counted) < FEW_TASKS and has_intervals):
        return ""
    return f"With {len(view.counted)} tasks, the intervals over tasks are rough."


def _measures(view: ComparisonView) -> str:
    """Warns if the tasks differ in their measure or their length."""
    kept = [task for task in view.tasks if task.counted]
    measures = dict.fromkeys(error_name(task.measure, task.criterion) for task in kept)
    budgets = dict.fromkeys(task.budget for task in kept)
    differing = [
        f"{name} ({listed(values)})"
        for name, values in (("measure", measures), ("length", budgets))
        if len(values) > 1
    ]
    if not differing:
        return ""
    return f"The tasks differ in {listed(differing)}. Errors are only divided within a task."


def _tuning_budgets(view: ComparisonView) -> str:
    """Warns if some labels tried many more settings than others, and names the worst case."""
    by_study = defaultdict(list)
    for row in view.by_task.values():
        by_study[row.study].append(row.instances)
    unevenness = {study: max(by_study[study]) / min(by_study[study]) for study in view.counted}
    uneven = [study for study in unevenness if unevenness[study] >= UNEVEN_BUDGET]
    if not uneven:
        return ""
    study = max(uneven, key=unevenness.__getitem__)
    rows = [row for row in view.by_task.values() if row.study == study]
    most, fewest = (
        f"{count:,} for {view.titles(row.label for row in rows if row.instances == count)}"
        for count in (max(by_study[study]), min(by_study[study]))
    )
    return (
        f"Tuning budgets differ on {counted(len(uneven), 'task')}. On "
        f"{task_names(study)}, the settings tried are {most}, and {fewest}. Each task's figure "
        "`tuning_budget` compares them at equal effort."
    )


def _is_on_edge(name: str, row: OnTask) -> bool:
    return name in row.worth_widening.split(", ")


def _edges(view: ComparisonView) -> str:
    """Warns of best settings that lie on the edge of their grid."""
    names = ", ".join(row.worth_widening for row in view.by_task.values()).split(", ")
    sentences = []
    for name in filter(None, dict.fromkeys(names)):
        if named := _where(view, partial(_is_on_edge, name)):
            sentences.append(on_edge(name, named))
    return " ".join([*sentences, WIDER_GRID]) if sentences else ""


def _one_setting(view: ComparisonView) -> list[str]:
    """Warns of labels that have no one setting, or whose grids differ between tasks."""
    by_obstacle, narrowed = defaultdict(list), []
    for label, row in view.one_setting.items():
        if row.obstacle:
            by_obstacle[row.obstacle].append(label)
        elif any(on_task.instances > row.candidates for on_task in view.rows_of(label)):
            narrowed.append(label)
    sentences = []
    for obstacle, labels in by_obstacle.items():
        names = by_count(labels, "", "any of ") + view.titles(labels)
        sentences.append(f"There is no one setting for {names}: {obstacle}.")
    if narrowed:
        sentences.append(
            f"The grids of {view.titles(narrowed)} differ between tasks. One setting is chosen "
            "from those that all tasks share, which can add to its loss."
        )
    return sentences
