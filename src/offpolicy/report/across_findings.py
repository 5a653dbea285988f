"""Words what a comparison across tasks shows beyond its answer, as plain sentences."""

from statistics import geometric_mean

from offpolicy.analysis.ranking import MARGIN
from offpolicy.analysis.suite.overall_ranking import RankedComparison
from offpolicy.analysis.suite.relative import format_ratio
from offpolicy.report.verdict_words import amount_of, clause
from offpolicy.report.wording import ratio_span, task_names
from offpolicy.store.across_tables import ComparisonView, OneSetting

_MOST_USER_RULES, _MOST_RIVALS = 3, 12


def findings(view: RankedComparison) -> list[str]:
    """Returns the findings. Each helper returns no text where it has nothing to say."""
    if not view.learners:
        return []
    first, *others = (row.label for row in view.learners)
    user_labels = [label for label in (first, *others) if label in view.user_labels]
    sentences = (
        *(_against_each(view, label) for label in user_labels[:_MOST_USER_RULES] or [first]),
        *(_one_task_decides(view, label, first) for label in others[:_MOST_RIVALS]),
        _other_tasks(view, first, others),
        *_one_setting(view),
    )
    return [sentence for sentence in sentences if sentence]


def _against_each(view: RankedComparison, label: str) -> str:
    """Says how a label stands to each other one that learns."""
    others = [row.label for row in view.learners if row.label != label][:_MOST_RIVALS]
    clauses = [clause(view.gap(label, other), view.title(other)) for other in others]
    return f"Overall, {view.title(label)} {'; it '.join(clauses)}." if clauses else ""


def _one_task_decides(view: RankedComparison, label: str, first: str) -> str:
    """Says so if a label would be within the margin of the first, but for a single task."""
    if len(view.counted) < 3 or view.pairs[label, first].verdict != "worse":
        return ""
    rows = zip(view.rows_of(label), view.rows_of(first), strict=True)
    *others, (_, study) = sorted((a.relative / b.relative, a.study) for a, b in rows)
    without = geometric_mean(ratio for ratio, _ in others)
    if without >= 1 + MARGIN:
        return ""
    return (
        f"Without {task_names(study)}, {view.title(label)} would be {amount_of(without)} than "
        f"{view.title(first)}."
    )


def _other_tasks(view: RankedComparison, first: str, others: list[str]) -> str:
    """Says whether the first label's lead is shown to hold on other tasks like these."""
    pairs = [view.pairs[label, first] for label in others]
    worse = [pair for pair in pairs if pair.verdict == "worse"]
    if not worse or len(view.counted) < 2:
        return ""
    start = "These verdicts are about these very tasks."
    if held := [pair.label for pair in worse if pair.general_verdict in ("worse", "behind")]:
        return (
            f"{start} If they are a fair sample of others, {view.title(first)} is shown to be "
            f"better than {view.titles(held)} on those too."
        )
    return f"{start} They are too few or too unlike to show that any lead holds on others."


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
