"""The findings across tasks, in plain sentences worked out from the tables."""

import math
from collections import defaultdict
from collections.abc import Iterable
from statistics import geometric_mean

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.analysis.inference import MARGIN
from offpolicy.analysis.suite.relative import format_ratio
from offpolicy.common.formatting import counted, listed
from offpolicy.report.wording import gap, task_names
from offpolicy.store.across_tables import Aggregate, ComparisonView, OneSetting, Pair

_MOST_OWN_RULES = 3
_STANDS = {
    "better": f"is over {MARGIN:.0%} better than {{}}",
    "ahead": "is ahead of {} by an unknown margin",
    "tie": "ties with {}",
    "behind": "is behind {} by an unknown margin",
    "worse": f"is over {MARGIN:.0%} worse than {{}}",
    "open": "cannot be told from {}",
}


def findings(view: ComparisonView) -> list[str]:
    if not view.counted:
        return [
            "Nothing learned on any task, so nothing is ranked. Even at their best, all did worse "
            "than keeping the starting weights. Try smaller step sizes."
        ]
    if not view.ranking:
        return [
            "No algorithm is on all tasks, so none is ranked. Two that share some tasks are "
            "compared on those, under Pairs."
        ]
    first = view.ranking[0]
    # One that failed more often is behind whatever its mean.
    rivals = [row.label for row in view.ranking[1:] if row.failures == first.failures]
    against = _by_verdict(view.pairs[label, first.label] for label in rivals)
    own = [label for label, algorithm in view.algorithms.items() if algorithm not in CATALOGUE]
    sentences = (
        _lowest(view, first, against["tie"]),
        _failures(view, first),
        *_gaps(view, first.label, against),
        _one_task_decides(view, first.label),
        _other_tasks(view, first.label, against["worse"]),
        _exceptions(view, first.label),
        *(_own_rule(view, label) for label in own if len(own) <= _MOST_OWN_RULES),
        *_one_setting(view),
    )
    return [sentence for sentence in sentences if sentence]


def ratio_span(low: float, high: float) -> str:
    """Empty if there is no such interval."""
    return "" if math.isnan(low) else f"{format_ratio(low)} to {format_ratio(high)}"


def _by_verdict(pairs: Iterable[Pair]) -> dict[str, list[Pair]]:
    found = defaultdict(list)
    for pair in pairs:
        found[pair.verdict].append(pair)
    return found


def _lowest(view: ComparisonView, first: Aggregate, tied: list[Pair]) -> str:
    name, tasks = view.title(first.label), counted(len(view.counted), "task")
    if first.failures:
        none = "No ranked algorithm learned on every task, so none is a winner."
        ties = f", and ties with {view.titles(pair.label for pair in tied)}" if tied else ""
        least = f" Of those that failed least often, {name} has the lowest error{ties}."
        return none + least * (len(view.ranking) > 1)
    if not view.pairs:
        return f"{name} did better than not learning on {tasks}, and has nothing to compare with."
    span = ratio_span(first.runs_low, first.runs_high)
    error = f"{format_ratio(first.relative)} times each task's lowest"
    doubt = ", which rare bad runs may exceed" * any(
        row.heavy_tailed for row in view.rows_of(first.label)
    )
    error += f" (95% interval over runs {span}{doubt})" * bool(span)
    if len(view.ranking) == 1:
        return f"{name} alone is on all tasks. Over {tasks}, its error is {error}."
    among = ", among those that always learn" * any(
        row.relative < first.relative for row in view.ranking
    )
    if tied:
        return (
            f"{view.titles([first.label, *(pair.label for pair in tied)])} tie over {tasks}: each "
            f"is shown to be within {MARGIN:.0%} of the lowest overall error{among}. {name} has "
            f"that: {error}."
        )
    return f"In these runs {name} has the lowest overall error on {tasks}{among}: {error}."


def _failures(view: ComparisonView, first: Aggregate) -> str:
    by_tasks = defaultdict(list)
    for row in view.ranking:
        if studies := [own.study for own in view.rows_of(row.label) if own.unstable]:
            by_tasks[task_names(*studies)].append(row.label)
    if not by_tasks:
        return ""
    named = "; ".join(f"{view.titles(labels)} on {tasks}" for tasks, labels in by_tasks.items())
    sentence = f"Worse than not learning, even at the best setting: {named}."
    if lower := [row.label for row in view.ranking if row.relative < first.relative]:
        sentence += (
            f" That alone puts {view.titles(lower)} below {view.title(first.label)}, whose "
            "overall error is higher."
        )
    return sentence


def _gaps(view: ComparisonView, first: str, against: dict[str, list[Pair]]) -> list[str]:
    name = view.title(first)
    openings = {
        "worse": f"Shown to be more than {MARGIN:.0%} worse than {name} overall",
        "behind": f"Behind {name}, but the runs cannot tell whether by more than {MARGIN:.0%}",
        "open": f"The runs cannot tell whether these are as good as {name}",
    }
    return [
        f"{opening}: {listed(f'{view.title(p.label)} ({gap(p.ratio)})' for p in against[verdict])}."
        for verdict, opening in openings.items()
        if against[verdict]
    ]


def _one_task_decides(view: ComparisonView, first: str) -> str:
    """The clear gaps to the first that would be within the margin, but for a single task."""
    by_task, ours = defaultdict(list), view.rows_of(first)
    for label in (row.label for row in view.ranking[1:]):
        if len(ours) < 3 or view.pairs[label, first].verdict != "worse":
            continue
        rows = zip(view.rows_of(label), ours, strict=True)
        *others, (_, study) = sorted((a.relative / b.relative, a.study) for a, b in rows)
        if geometric_mean(ratio for ratio, _ in others) < 1 + MARGIN:
            by_task[study].append(label)
    return " ".join(
        f"Without {task_names(study)}, the overall error of {view.titles(labels)} would be less "
        f"than {MARGIN:.0%} above that of {view.title(first)}."
        for study, labels in by_task.items()
    )


def _other_tasks(view: ComparisonView, first: str, worse: list[Pair]) -> str:
    if not worse or len(view.counted) < 2:
        return ""
    start = "Those verdicts are about these very tasks."
    if held := [pair.label for pair in worse if pair.general_verdict in ("worse", "behind")]:
        return (
            f"{start} If they are a fair sample of others, {view.title(first)} is shown to be "
            f"ahead of {view.titles(held)} on those too."
        )
    return f"{start} They are too few or too unlike to show that any lead holds on others."


def _exceptions(view: ComparisonView, first: str) -> str:
    """An overall lead or tie can hide a task that goes the other way."""
    rows = [row for row in view.rows_of(first) if row.verdict == "worse"]
    if not rows or len(view.counted) < 2:
        return ""
    lowest = {row.study: row.label for row in view.by_task.values() if row.verdict == "lowest"}
    named = listed(
        f"{task_names(row.study)} ({gap(row.relative)}, against {view.title(lowest[row.study])})"
        for row in sorted(rows, key=lambda row: -row.relative)
    )
    return (
        f"On {len(rows)} of the {len(view.counted)} tasks, {view.title(first)} is shown to be more "
        f"than {MARGIN:.0%} worse than another: {named}."
    )


def _own_rule(view: ComparisonView, label: str) -> str:
    ranked = {row.label: row for row in view.ranking}
    if label not in ranked or len(ranked) < 2:
        return ""
    against = _by_verdict(view.pairs[label, other] for other in ranked if other != label)
    clauses = [
        "it " + stands.format(view.titles(pair.other for pair in against[verdict]))
        for verdict, stands in _STANDS.items()
        if against[verdict]
    ]
    failures = ranked[label].failures
    failed = f"did worse than not learning on {counted(failures, 'task')}, and " * bool(failures)
    return (
        f"Your rule {view.title(label)} {failed}is in tier {ranked[label].tier} of "
        f"{max(row.tier for row in view.ranking)}. By overall error, {'; '.join(clauses)}."
    )


def _one_setting(view: ComparisonView) -> list[str]:
    rows = [row for row in view.one_setting.values() if not row.obstacle]
    chosen = sorted((row for row in rows if row.candidates > 1), key=lambda row: row.loss)
    if not chosen:
        return []

    def loss(row: OneSetting) -> str:
        span = ratio_span(row.loss_low, row.loss_high)
        return f"{format_ratio(row.loss)}{f' ({span})' * bool(span)} for {view.title(row.label)}"

    size = (
        f"from {loss(chosen[0])} to {loss(chosen[-1])}" if chosen[1:] else f"of {loss(chosen[0])}"
    )
    sentence = f"When one setting must serve all tasks, the error changes by a factor {size}."
    if len(rows) > 1 and (learning := [row for row in rows if not row.failures]):
        best = min(learning, key=lambda row: row.relative)
        among = ", of those that still learn everywhere," * (len(learning) < len(rows))
        sentence += (
            f" In these runs the lowest overall error{among} is then that of "
            f"{view.title(best.label)}: {format_ratio(best.relative)}, with {best.parameters}."
        )
    tuned = {row.label: row.failures for row in view.ranking}
    broken = [row.label for row in rows if row.failures > tuned[row.label]]
    if broken:
        return [sentence, f"With one setting, these fail on more tasks: {view.titles(broken)}."]
    return [sentence]
