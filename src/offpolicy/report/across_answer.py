"""Works out the answer across tasks. It loads no dataframe library, so that runs end quickly."""

from collections import defaultdict
from statistics import geometric_mean

from offpolicy.analysis.inference import FEW_RUNS
from offpolicy.analysis.suite.overall_ranking import RankedComparison
from offpolicy.analysis.suite.relative import format_ratio
from offpolicy.common.formatting import counted, listed
from offpolicy.report import terms, verdict_words
from offpolicy.report.answer import NO_TIER, Answer, Question, RankedRow, Sentence
from offpolicy.report.verdict_words import clause, how_much_worse, size
from offpolicy.report.wording import by_count, task_names
from offpolicy.store.across_tables import Aggregate, OnTask
from offpolicy.store.learning_outcomes import DIVERGED, UNMOVED

_MOST_USER_RULES = 3
_MOST_TASKS_NAMED = 3


def across_answer(view: RankedComparison) -> Answer:
    """Returns the answer of a comparison. If it has rules of the user's, it is about those."""
    always = terms.meanings("overall error", "tuned", "learns", "tier", "clearly worse")
    if not view.tasks:
        return Answer(["Release 0.1 stored no ranking. Run `offpolicy compare` again."], [], {})
    if not view.counted:
        sentences = [Sentence(1, "Nothing learned on any task, so nothing is ranked.")]
        return Answer.of([*sentences, Sentence(1, _unmoved(view))], [], terms.meanings("learns"))
    if not view.ranking:
        return Answer(["No algorithm is on all tasks, so none is ranked."], [], {})
    first = view.ranking[0].label
    ours = [label for label in view.ordered_labels if label in view.user_labels]
    if all(row.label in ours for row in view.learners):
        ours = []  # There is no baseline to compare them with.
    sentences = [Sentence(1, _against_the_baselines(view, x)) for x in ours[:_MOST_USER_RULES]]
    # The best of them is described task by task.
    described = [row.label for row in view.learners if row.label in ours][:1]
    for label in described:
        name = "It" if len(ours) == 1 else view.title(label)
        sentences.append(Sentence(3, _where_it_leads(view, label, name)))
        sentences.append(Sentence(3, _where_it_trails(view, label, name)))
        fails = not all(result.learned for result in _results_of(view, label))
        sentences.append(Sentence(2 if fails else 6, _where_it_fails(view, label, name)))
    idle = [x for x in ours[:_MOST_USER_RULES] if not any(r.learned for r in view.rows_of(x))]
    sentences += [
        Sentence(5 if ours else 1, _lowest(view)),
        Sentence(4, "" if ours else _where_it_trails(view, first, view.title(first))),
        Sentence(7, _lower_tiers(view)),
        Sentence(6 if ours else 2, _failures(view, skipped=described + idle)),
        Sentence(2, _unmoved(view)),
        Sentence(3, _doubt(view)),
        Sentence(6, _unranked(view)),
    ]
    method = "each at its best setting for each task"
    rows = [_row(view, row) for row in view.ranking]
    said = [sentence.text for sentence in sentences] + [f"{r.against} {r.note}" for r in rows]
    question = Question("Lowest error when tuned", method, "overall error", rows)
    return Answer.of(sentences, [question], always | terms.used_in(" ".join(said)))


def _results_of(view: RankedComparison, label: str) -> list[OnTask]:
    """Returns a label's results on all tasks, even on those where nothing learned."""
    places = ((task.study, label) for task in view.tasks)
    return [view.by_task[place] for place in places if place in view.by_task]


def _is_unmoved(view: RankedComparison, label: str) -> bool:
    return all(result.outcome == UNMOVED for result in _results_of(view, label))


def _tasks(results: list[OnTask]) -> str:
    """Names the tasks of some results, or counts them if they are many."""
    if len(results) > _MOST_TASKS_NAMED:
        return counted(len(results), "task")
    return task_names(*(result.study for result in results))


def _failing(results: list[OnTask], several: bool = False) -> str:
    """Says on which of these tasks a label does not learn, and on which it diverged."""
    clauses = []
    if failed := [r for r in results if not r.learned and r.outcome != DIVERGED]:
        clauses.append(f"{'do' if several else 'does'} not learn on {_tasks(failed)}")
    if diverged := [result for result in results if result.outcome == DIVERGED]:
        count = sum(result.diverged_runs for result in diverged)
        runs = f" in {counted(count, 'run')}" if count else ""
        clauses.append(f"diverged{runs} on {_tasks(diverged)}")
    return ", and ".join(clauses)


def _row(view: RankedComparison, row: Aggregate) -> RankedRow:
    """Returns a label's line of the ranking, with a note on where it does worst."""
    label, first = row.label, view.ranking[0].label
    results = _results_of(view, label)
    note = "weights do not move" if _is_unmoved(view, label) else _failing(results)
    worst = max(view.rows_of(label), key=lambda result: result.relative)
    if not note and worst.relative > 1:
        note = f"at worst {size(worst.relative)}, on {task_names(worst.study)}"
    learns = row in view.learners
    return RankedRow(
        tier=str(row.tier) if learns else NO_TIER,
        label=label,
        title=view.bare_title(label),
        error=format_ratio(row.relative),
        against=verdict_words.cell(view.gap(label, first)) if learns and label != first else "",
        setting="",
        note=note,
    )


def _best_baseline(view: RankedComparison) -> str:
    return next(row.label for row in view.learners if row.label not in view.user_labels)


def _against_the_baselines(view: RankedComparison, label: str) -> str:
    """Says whether a user's rule is better than the best built-in algorithm, and by how much."""
    baseline = _best_baseline(view)
    results = view.rows_of(label)
    if _is_unmoved(view, label) or not results:
        return ""  # Another sentence says so.
    if not any(result.learned for result in results):
        return f"Your rule {view.bare_title(label)} {_failing(results)}."
    gap = view.gap(label, baseline)
    verdict = "beats" if gap.verdict in ("better", "ahead") else "does not beat"
    if gap.verdict in ("tie", "open") and gap.ratio < 1:
        verdict = "is not shown to beat"
    return (
        f"Your rule {view.title(label)} {verdict} the best baseline: over "
        f"{counted(len(results), 'task')}, it {clause(gap, view.title(baseline))}."
    )


def _rivals(view: RankedComparison, result: OnTask) -> list[OnTask]:
    """Returns the other labels' results on the same task, from the best."""
    places = ((result.study, label) for label in view.labels if label != result.label)
    rivals = [view.by_task[place] for place in places if place in view.by_task]
    return sorted(rivals, key=lambda rival: rival.relative)


def _against_the_best_rival(view: RankedComparison, result: OnTask) -> str:
    """Names a task, with the size of a label's gap to the best of the others there."""
    rival = _rivals(view, result)[0]
    gap = verdict_words.amount_of(result.relative / rival.relative)
    return f"{task_names(result.study)} ({gap} than {view.title(rival.label)})"


def _where_it_leads(view: RankedComparison, label: str, name: str) -> str:
    """Names the tasks on which a label is shown to beat all others, or to tie with the best."""
    leads, level = [], []
    for result in (result for result in view.rows_of(label) if result.learned):
        rivals = _rivals(view, result)
        if result.verdict == "lowest" and all(r.verdict in ("worse", "behind") for r in rivals):
            leads.append(result)
        elif result.verdict in ("lowest", "tie"):
            level.append(result)
    named = [_against_the_best_rival(view, result) for result in leads]
    clauses = [f"beats all others on {listed(named)}"] if named else []
    if level:
        clauses.append(f"is level with the best on {_tasks(level)}")
    return f"{name} {', and '.join(clauses) or 'is not shown to be the best on any task'}."


def _where_it_trails(view: RankedComparison, label: str, name: str) -> str:
    """Names the tasks on which a label learns, but is clearly worse than the best there."""
    behind = [r for r in view.rows_of(label) if r.verdict == "worse" and r.learned]
    if not behind or len(view.counted) < 2:
        return ""
    behind.sort(key=lambda result: -result.relative)
    named = [_against_the_best_rival(view, result) for result in behind[:_MOST_TASKS_NAMED]]
    if rest := behind[_MOST_TASKS_NAMED:]:
        named.append(counted(len(rest), "more task"))
    return f"{name} is clearly beaten on {listed(named)}."


def _where_it_fails(view: RankedComparison, label: str, name: str) -> str:
    """Names the tasks on which a user's rule does not learn, and says what they cost it."""
    failed = [result for result in _results_of(view, label) if not result.learned]
    if not failed:
        return f"{name} learns on every task."
    sentence = f"{name} {_failing(failed)}"
    if all(result.study not in view.counted for result in failed):
        return f"{sentence}, where no algorithm learns."
    baseline = _best_baseline(view)
    ratios = [
        result.relative / view.by_task[result.study, baseline].relative
        for result in view.rows_of(label)
        if result.learned
    ]
    rest = verdict_words.amount_of(geometric_mean(ratios))
    return f"{sentence}; on the other tasks it is {rest} than {view.title(baseline)}."


def _lowest(view: RankedComparison) -> str:
    """Names the label with the lowest overall error, and says how the next one stands to it."""
    tasks = counted(len(view.counted), "task")
    if not view.learners:
        return "No algorithm that is on all tasks learns on any."
    first, *others = view.learners
    name = view.title(first.label)
    if not others:
        alone = " alone" if len(view.ranking) > 1 else ""
        return f"{name}{alone} learns, on {len(view.counted) - first.failures} of {tasks}."
    runner_up = others[0].label
    return (
        f"{name} has the lowest overall error on {tasks}, {format_ratio(first.relative)}; "
        f"{view.title(runner_up)} {clause(view.gap(runner_up, first.label), 'it')}."
    )


def _lower_tiers(view: RankedComparison) -> str:
    """Says how far the labels below the first tier are behind."""
    lower = [row.label for row in view.learners if row.tier > 1]
    if not lower or len(view.learners) == 2:  # With two, `_lowest` has said it.
        return ""
    first = view.ranking[0].label
    worse = how_much_worse(view.gap(label, first).ratio for label in lower)
    verb = by_count(lower, "is", "are")
    return f"{view.titles(lower)} {verb} {worse} than {view.title(first)} overall."


def _failures(view: RankedComparison, skipped: list[str]) -> str:
    """Names the labels that did not learn on some task that counts, with those tasks."""
    alike = defaultdict(list)
    for label in view.ordered_labels:
        how = _failing(view.rows_of(label))
        if how and label not in skipped and not _is_unmoved(view, label):
            alike[how].append(label)
    clauses = []
    for labels in alike.values():
        how = _failing(view.rows_of(labels[0]), several=len(labels) > 1)
        clauses.append(f"{listed(map(view.bare_title, labels))} {how}")
    return f"{'; '.join(clauses)}." if clauses else ""


def _unmoved(view: RankedComparison) -> str:
    labels = [label for label in view.labels if _is_unmoved(view, label)]
    if not labels:
        return ""
    verb = by_count(labels, "does not learn on any task: its", "do not learn on any task: their")
    return f"{view.titles(labels)} {verb} weights do not move."


def _doubt(view: RankedComparison) -> str:
    """Gives the chief reason, if there is one, not to trust the ranking."""
    kept = [task for task in view.tasks if task.counted]
    if noisy := [task.study for task in kept if task.noisy_returns]:
        return f"The ratios make the returns too noisy to choose by on {task_names(*noisy)}."
    if optimistic := [task.study for task in kept if not task.has_rerun]:
        return f"The errors on {task_names(*optimistic)} are optimistic, as there is no rerun."
    if (fewest := min(task.runs for task in kept)) < FEW_RUNS:
        return f"With only {counted(fewest, 'new run')} on a task, take all of this as rough."
    return ""


def _unranked(view: RankedComparison) -> str:
    """Names the tasks and the labels that the ranking leaves out."""
    parts = []
    if idle := [task.study for task in view.tasks if not task.counted]:
        parts.append(f"{task_names(*idle)}, where nothing learned")
    ranked = {row.label for row in view.ranking}
    if missing := [label for label in view.labels if label not in ranked]:
        parts.append(
            f"{view.titles(missing)}, which {by_count(missing, 'is', 'are')} not on all tasks"
        )
    return f"The ranking leaves out {', and '.join(parts)}." if parts else ""
