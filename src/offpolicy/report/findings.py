"""Words what a study shows beyond its answer, as plain sentences."""

import math
from collections import Counter

import numpy as np

from offpolicy.analysis.ranking import MARGIN
from offpolicy.analysis.study_ranking import Ranking, rankings_of
from offpolicy.common.formatting import counted, format_error
from offpolicy.figures.scales import alpha_name
from offpolicy.report.verdict_words import clause
from offpolicy.report.wording import MOST_RUNS, about_runs, rounded, share
from offpolicy.store.best import Winner
from offpolicy.store.learning_outcomes import BARELY
from offpolicy.store.statistics import Claim, Difference, read_rows
from offpolicy.store.view import View

_MOST_GAPS = 30


def findings(view: View, claims: list[Claim]) -> list[str]:
    """Returns the findings, largest effects first. A helper with nothing to say returns no text."""
    tuned = rankings_of(view).tuned
    contenders = [winner for winner in tuned.learners if tuned.in_first_tier(winner.label)]
    sentences = (
        *_gaps(view, tuned),
        _barely_learning(view, tuned),
        _good_alphas(view, contenders),
        _stability(view),
        _selection(view),
        _claims(claims),
    )
    return [sentence for sentence in sentences if sentence]


def _gaps(view: View, tuned: Ranking) -> list[str]:
    """Says how each label that learns stands to the first, and how many runs would settle it."""
    leader = tuned.labels[0]
    pairs = read_rows(view.folder, Difference, criterion=view.criterion, at="best", better=leader)
    needed = {pair.worse: pair.runs_needed for pair in pairs}
    sentences = []
    for winner in tuned.learners[1:_MOST_GAPS]:
        label = winner.label
        sentence = f"{view.title(label)} {clause(tuned.gap(label), view.title(leader))}."
        if needed.get(label, math.inf) <= MOST_RUNS and view.has_rerun:
            runs = about_runs(needed[label])
            sentence += f" It would take {runs} new runs to tell if the gap is over {MARGIN:.0%}."
        sentences.append(sentence)
    return sentences


def _barely_learning(view: View, tuned: Ranking) -> str:
    slow = [winner.label for winner in tuned.learners if winner.barely_learns]
    if not slow:
        return ""
    start = f"{view.measure_name} of {format_error(view.rerun_initial_error)}"
    return f"The error of {view.titles(slow)} ends within {BARELY:.0%} of the starting {start}."


def _good_alphas(view: View, contenders: list[Winner]) -> str:
    """Names the widest and narrowest range of good step sizes among the contenders.

    Clearly worse labels are no contenders, since a wide range of poor errors is no merit.
    """
    octaves = {
        winner.label: view.statistics(winner).good_alpha_octaves
        for winner in contenders
        if alpha_name([winner.algorithm]) == "step size α" and not winner.barely_learns
    }
    octaves = {label: width for label, width in octaves.items() if np.isfinite(width)}
    if len(set(octaves.values())) < 2:
        return ""
    widest, narrowest = max(octaves.values()), min(octaves.values())

    def titles_with(width: float) -> str:
        return view.titles(label for label in octaves if octaves[label] == width)

    narrow = f"a factor of {2**narrowest:.3g}" if narrowest else "a single value"
    return (
        f"In the first tier, the step sizes within {MARGIN:.0%} of an algorithm's "
        f"best span a factor of {2**widest:.3g} for {titles_with(widest)}, and {narrow} for "
        f"{titles_with(narrowest)}."
    )


def _stability(view: View) -> str:
    """Says how much of the sweep was unstable or diverged."""
    diverged = view.scores["diverged_runs"].mean() / view.runs
    return (
        f"{share(view.scores['unstable'].mean())} of the sweep's instances were unstable: they did "
        "worse than not learning."
        + (f" In {share(diverged)} of its runs the error overflowed." if diverged else "")
    )


def _selection(view: View) -> str:
    """Says how much choosing the winners on the sweep's runs flattered them."""
    chosen = [w for w in view.winners() if w.learned and len(view.rivals(w)) > 1]
    if not view.has_rerun:
        return ""
    if not chosen:
        return "No setting that learned was chosen over another, so there is no selection bias."
    rows = [view.statistics(winner) for winner in chosen]
    rows = [row for row in rows if np.isfinite(row.selection_bias + row.bias)]
    if not rows:
        return ""
    selection, change = np.median([[row.selection_bias, row.bias] for row in rows], axis=0)
    most = max(row.selection_bias for row in rows)
    smallest = view.initial_error * 1e-6
    size = f"about {rounded(selection)}" if selection >= smallest else "next to nothing"
    largest = f" (the largest is {rounded(most)})" if most >= smallest else ""
    return (
        f"Selection bias, or what choosing on the sweep's runs gained, is {size} for the median "
        f"winner{largest}. From sweep to rerun the median error moved by {change:+.2g}. The rest "
        "of that is the luck of the runs, which all settings share."
    )


def _claims(claims: list[Claim]) -> str:
    """Counts the paper's claims by verdict."""
    if not claims:
        return ""
    count = Counter(claim.verdict for claim in claims)
    return (
        f"Of {counted(len(claims), 'claim')} of the paper, these runs show {count['holds']} to "
        f"hold and {count['fails']} to fail, and leave {count['inconclusive']} inconclusive."
    )
