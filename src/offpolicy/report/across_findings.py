"""Words the findings across tasks as plain sentences, worked out from the tables."""

from collections import defaultdict
from collections.abc import Iterable
from statistics import geometric_mean

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.analysis.ranking import MARGIN
from offpolicy.analysis.suite.relative import format_ratio
from offpolicy.common.formatting import counted, listed
from offpolicy.report.verdict_words import VERDICTS, verdict_sentence
from offpolicy.report.wording import NOT_LEARNING, gap, ratio_span, task_names
from offpolicy.store.across_tables import Aggregate, ComparisonView, OneSetting, Pair

_MOST_USER_RULES = 3


def findings(view: ComparisonView) -> list[str]:
    """Returns the findings. Each helper returns no text where it has nothing to say."""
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
    tied = [pair.label for pair in against["tie"]]
    user_labels = [label for label in view.labels if view.algorithms[label] not in CATALOGUE]
    if len(user_labels) > _MOST_USER_RULES:
        user_labels = []
    sentences = (
        _no_winner(view, first, tied) if first.failures else _lowest(view, first, tied),
        _failures(view, first),
        *_gaps(view, first.label, against),
        _one_task_decides(view, first.label),
        _other_tasks(view, first.label, against["worse"]),
        _exceptions(view, first.label),
        *(_user_rule(view, label) for label in user_labels),
        *_one_setting(view),
    )
    return [sentence for sentence in sentences if sentence]


def _by_verdict(pairs: Iterable[Pair]) -> dict[str, list[Pair]]:
    groups = defaultdict(list)
    for pair in pairs:
        groups[pair.verdict].append(pair)
    return groups


def _no_winner(view: ComparisonView, first: Aggregate, tied: list[str]) -> str:
    """Says that every label failed somewhere, and names the one that ranks first anyway."""
    sentence = "No ranked algorithm learned on every task, so none is a winner."
    if len(view.ranking) == 1:
        return sentence
    ties = f", and {VERDICTS['tie'].clause.format(view.titles(tied))}" if tied else ""
    name = view.title(first.label)
    return f"{sentence} Of those that failed least often, {name} has the lowest error{ties}."


def _lowest(view: ComparisonView, first: Aggregate, tied: list[str]) -> str:
    """Names the label that ranks first, with its overall error and the labels that tie with it."""
    name, tasks = view.title(first.label), counted(len(view.counted), "task")
    if not view.pairs:
        return f"{name} did better than not learning on {tasks}, and has nothing to compare with."
    error = f"{format_ratio(first.relative)} times each task's lowest"
    if interval := ratio_span(first.runs_low, first.runs_high):
        if any(row.heavy_tailed for row in view.rows_of(first.label)):
            interval += ", which rare bad runs may exceed"
        error += f" (95% interval over runs {interval})"
    if len(view.ranking) == 1:
        return f"{name} alone is on all tasks. Over {tasks}, its error is {error}."
    among = ""
    if any(row.relative < first.relative for row in view.ranking):
        among = ", among those that always learn"
    if tied:
        within = VERDICTS["tie"].finding.format(f"the lowest overall error{among}")
        return (
            f"{view.titles([first.label, *tied])} tie over {tasks}: each is {within}. "
            f"{name} has that: {error}."
        )
    return f"In these runs {name} has the lowest overall error on {tasks}{among}: {error}."


def _failures(view: ComparisonView, first: Aggregate) -> str:
    """Names the labels that did worse than not learning, and the tasks where they did."""
    by_tasks = defaultdict(list)
    for row in view.ranking:
        if studies := [result.study for result in view.rows_of(row.label) if result.unstable]:
            by_tasks[task_names(*studies)].append(row.label)
    if not by_tasks:
        return ""
    named = "; ".join(f"{view.titles(labels)} on {tasks}" for tasks, labels in by_tasks.items())
    sentence = NOT_LEARNING.format(named)
    if lower := [row.label for row in view.ranking if row.relative < first.relative]:
        sentence += (
            f" That alone puts {view.titles(lower)} below {view.title(first.label)}, whose "
            "overall error is higher."
        )
    return sentence


def _gaps(view: ComparisonView, first: str, against: dict[str, list[Pair]]) -> list[str]:
    """Names the labels that are not tied with the first, in a sentence for each verdict."""
    sentences = []
    for verdict in ("worse", "behind", "open"):
        leader = f"{view.title(first)} overall" if verdict == "worse" else view.title(first)
        if names := [f"{view.title(pair.label)} ({gap(pair.ratio)})" for pair in against[verdict]]:
            sentences.append(verdict_sentence(verdict, leader, names))
    return sentences


def _one_task_decides(view: ComparisonView, first: str) -> str:
    """Names the labels that would be within the margin of the first, but for a single task."""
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
    """Says whether the first label's lead is shown to hold on other tasks like these."""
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
    """Names the tasks on which the first label is clearly worse than another."""
    rows = [row for row in view.rows_of(first) if row.verdict == "worse"]
    if not rows or len(view.counted) < 2:
        return ""
    lowest = {row.study: row.label for row in view.by_task.values() if row.verdict == "lowest"}
    named = listed(
        f"{task_names(row.study)} ({gap(row.relative)}, against {view.title(lowest[row.study])})"
        for row in sorted(rows, key=lambda row: -row.relative)
    )
    worse = VERDICTS["worse"].finding.format("another")
    tasks = f"{len(rows)} of the {len(view.counted)} tasks"
    return f"On {tasks}, {view.title(first)} is {worse}: {named}."


def _user_rule(view: ComparisonView, label: str) -> str:
    """Says which tier a user's rule is in, and how it stands to each other label."""
    ranked = {row.label: row for row in view.ranking}
    if label not in ranked or len(ranked) < 2:
        return ""
    against = _by_verdict(view.pairs[label, other] for other in ranked if other != label)
    clauses = [
        "it " + words.clause.format(view.titles(pair.other for pair in against[verdict]))
        for verdict, words in VERDICTS.items()
        if against[verdict]
    ]
    failed = ""
    if failures := ranked[label].failures:
        failed = f"did worse than not learning on {counted(failures, 'task')}, and "
    return (
        f"Your rule {view.title(label)} {failed}is in tier {ranked[label].tier} of "
        f"{max(row.tier for row in view.ranking)}. By overall error, {'; '.join(clauses)}."
    )


def _one_setting(view: ComparisonView) -> list[str]:
    """Says what the labels lose when one setting must serve all tasks."""
    rows = view.scored_settings
    chosen = sorted((row for row in rows if row.candidates > 1), key=lambda row: row.loss)
    if not chosen:
        return []

    def loss(row: OneSetting) -> str:
        span = ratio_span(row.loss_low, row.loss_high)
        interval = f" ({span})" if span else ""
        return f"{format_ratio(row.loss)}{interval} for {view.title(row.label)}"

    size = (
        f"from {loss(chosen[0])} to {loss(chosen[-1])}" if chosen[1:] else f"of {loss(chosen[0])}"
    )
    sentence = f"When one setting must serve all tasks, the error changes by a factor {size}."
    if len(rows) > 1 and (learning := [row for row in rows if not row.failures]):
        best = min(learning, key=lambda row: row.relative)
        among = ", of those that still learn everywhere," if len(learning) < len(rows) else ""
        sentence += (
            f" In these runs the lowest overall error{among} is then that of "
            f"{view.title(best.label)}: {format_ratio(best.relative)}, with {best.parameters}."
        )
    tuned = {row.label: row.failures for row in view.ranking}
    broken = [row.label for row in rows if row.failures > tuned[row.label]]
    if broken:
        return [sentence, f"With one setting, these fail on more tasks: {view.titles(broken)}."]
    return [sentence]
