"""Says which labels of a study did not learn, in what way, and what might help."""

import numpy as np

from offpolicy.analysis.ranking import MARGIN
from offpolicy.common.formatting import format_error, listed
from offpolicy.figures.scales import alpha_name
from offpolicy.report.wording import by_count, divergence
from offpolicy.store.best import Best, Winner, format_setting
from offpolicy.store.learning_outcomes import DIVERGED, FAILED, LEARNED, UNMOVED
from offpolicy.store.parquet import read_columns

_MOST_DETAILED = 2


def not_learning(best: Best, winners: list[Winner]) -> list[str]:
    """Returns a sentence for each way in which some of the winners did not learn."""
    diverged = [w for w in winners if w.outcome == DIVERGED]
    unmoved = [w.label for w in winners if w.outcome == UNMOVED]
    failed = [w for w in winners if w.outcome == FAILED]
    # The algorithm can learn, so it is the sweep's choice that failed.
    unlucky = [w for w in failed if w.sweep.outcome(w.criterion) == LEARNED or _fallback(best, w)]
    hopeless = [w for w in failed if w not in unlucky]
    sentences = [_diverged(best, diverged), _unlucky(best, unlucky)]
    if unmoved:
        verb = by_count(unmoved, "does not learn: its", "do not learn: their")
        sentences.append(f"{best.titles(unmoved)} {verb} weights do not move.")
    if hopeless:
        verb = by_count(hopeless, "does not learn: even its", "do not learn: even their")
        names = best.titles(winner.label for winner in hopeless)
        sentences.append(f"{names} {verb} best error is no lower than the task's starting error.")
    return [sentence for sentence in sentences if sentence]


def _fallback(best: Best, winner: Winner) -> str:
    """Names the label's best winner at another λ that did learn, if it has one."""
    others = [other for other in best.winners(winner.label) if other.learned]
    if not others:
        return ""
    other = min(others, key=lambda other: other.sweep_error)
    where = format_setting(other.without(*other.tuned))
    return f", though it learns at {where}, with an error of {format_error(other.error)}"


def _diverged(best: Best, winners: list[Winner]) -> str:
    if len(winners) > _MOST_DETAILED:
        return f"Even the best settings diverged for {best.titles(w.label for w in winners)}."
    clauses = [f"{best.bare_title(w.label)} {divergence(w)}{_fallback(best, w)}" for w in winners]
    return f"At its chosen setting, {'; '.join(clauses)}." if clauses else ""


def _unlucky(best: Best, winners: list[Winner]) -> str:
    """Says that the chosen settings did not learn in the rerun, and in how many of its runs."""
    if len(winners) > _MOST_DETAILED:
        names = best.titles(winner.label for winner in winners)
        return f"The settings chosen for {names} did not learn in the rerun."
    clauses = []
    for winner in winners:
        (scores,) = best.reported_scores([winner])
        bad = np.count_nonzero(scores >= winner.rerun.initial_error)
        clauses.append(
            f"setting chosen for {best.title(winner.label)} did not learn in the rerun, because "
            f"of {bad:,} of its {len(scores):,} runs{_fallback(best, winner)}"
        )
    return f"The {'; the '.join(clauses)}." if clauses else ""


def advice(best: Best, winners: list[Winner]) -> str:
    """Says what could help the labels that did not learn in the sweep, or that nothing can."""
    if not any((best.folder / f"{name}.parquet").is_file() for name in ("task", "stream")):
        return ""  # The run stopped before the exact analysis, which may rule out any advice.
    failed = [w for w in winners if w.sweep.outcome(w.criterion) in (FAILED, DIVERGED)]
    doomed = [winner.label for winner in failed if _update_is_unstable(best, winner)]
    if doomed:  # On such a task, the others' failures may have the same cause.
        names = listed(map(best.bare_title, doomed))
        return f"The expected update of {names} does not converge here, at any step size."
    if too_fast := [winner.label for winner in failed if _may_be_too_fast(best, winner)]:
        return f"A step size below those tried may suit {listed(map(best.bare_title, too_fast))}."
    return ""


def _update_is_unstable(best: Best, winner: Winner) -> bool:
    """Says whether the exact analysis, if there is one, shows that for every run's features."""
    if not (path := best.folder / "exact.parquet").is_file():
        return False
    exact = read_columns(path, ["instance", "stable"])
    stable = np.ma.filled(exact["stable"][exact["instance"] == winner.id], True)
    return not stable.any()


def _may_be_too_fast(best: Best, winner: Winner) -> bool:
    """Says whether even the smallest step size took the error well above its start."""
    if "alpha" not in winner.parameters or alpha_name([winner.algorithm]) != "step size α":
        return False
    # A rule that starts itself from bad weights, or diverges now and then, has another trouble.
    if not winner.sweep.unstable or 0 < winner.sweep.diverged_runs < best.runs / 2:
        return False
    sweep = read_columns(best.folder / "summary.parquet", ["label", "alpha"])
    smallest = np.nanmin(sweep["alpha"][sweep["label"] == winner.label])
    is_far_above = winner.sweep_error > (1 + MARGIN) * best.initial_error
    return is_far_above and winner.parameters["alpha"] == smallest
