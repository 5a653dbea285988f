"""Words a study's findings as plain sentences, worked out from the tables."""

import math
from collections import Counter, defaultdict

import numpy as np

from offpolicy.analysis.ranking import MARGIN
from offpolicy.common.formatting import counted, format_error, listed
from offpolicy.figures.scales import alpha_name
from offpolicy.report.verdict_words import VERDICTS, verdict_sentence
from offpolicy.report.wording import (
    NOT_LEARNING,
    about_runs,
    barely_learns,
    gap,
    rounded,
    share,
    span,
)
from offpolicy.store.best import Winner
from offpolicy.store.statistics import Claim, Difference
from offpolicy.store.view import View


def findings(view: View, pairs: list[Difference], claims: list[Claim]) -> list[str]:
    """Returns the findings, largest effects first. `pairs` compares the labels at their best.

    Each helper returns no text where it has nothing to say.
    """
    ranked = sorted(view.best_winners(), key=lambda winner: winner.error)
    learners = [winner for winner in ranked if winner.learned]
    if not learners:
        return [_not_learning(view, ranked), _stability(view)]
    leader = learners[0]
    gaps = {pair.worse: pair for pair in pairs if pair.better == leader.label}
    against: dict[str, list[Difference]] = defaultdict(list)
    for winner in learners[1:]:
        against[gaps[winner.label].verdict].append(gaps[winner.label])
    worse = {pair.worse for pair in against["worse"]}
    sentences = (
        _lowest(view, leader, [pair.worse for pair in against["tie"]]),
        _not_learning(view, ranked),
        *(_gaps(view, leader, against[verdict]) for verdict in ("worse", "behind", "open")),
        _worst_cases(view, learners),
        _good_alphas(view, [winner for winner in learners if winner.label not in worse]),
        _stability(view),
        _selection(view),
        _claims(claims),
    )
    return [sentence for sentence in sentences if sentence]


def _lowest(view: View, leader: Winner, tied: list[str]) -> str:
    """Names the label with the lowest error, and the labels that tie with it."""
    statistics, name = view.statistics(leader), view.title(leader.label)
    interval = span(statistics.low, statistics.high)
    doubt = ", which cannot be trusted" if statistics.heavy_tailed else ""
    sure = f"95% interval {interval}{doubt}" if interval else "from one run alone"
    error = f"{format_error(statistics.mean)} ({sure}), with {leader.setting}"
    if tied:
        within = VERDICTS["tie"].finding.format(f"the lowest mean {view.measure_name}")
        return (
            f"{view.titles([leader.label, *tied])} tie: at its best setting, each is {within}. "
            f"{name} has that: {error}."
        )
    if len(view.labels) == 1:
        return f"{name} has a mean {view.measure_name} of {error}."
    return f"In these runs {name} has the lowest mean {view.measure_name}: {error}."


def _not_learning(view: View, ranked: list[Winner]) -> str:
    """Names the labels that did worse than not learning, and those that barely learn."""
    start = f"{view.measure_name} of {format_error(view.initial_error)}"
    failed = [winner for winner in ranked if not winner.learned]
    named = listed(f"{view.title(w.label)} ({format_error(w.error)})" for w in failed or ranked)
    if len(failed) == len(ranked):
        return (
            f"Nothing learned, so nothing is ranked. Even at their best, all did worse than "
            f"keeping the starting {start}: {named}. Try smaller step sizes."
        )
    sentences = [NOT_LEARNING.format(named)] if failed else []
    if slow := [winner.label for winner in ranked if barely_learns(view, winner)]:
        sentences.append(
            f"Barely learning, with an error that ends within {MARGIN:.0%} of the starting "
            f"{start} or above it: {view.titles(slow)}."
        )
    return " ".join(sentences)


def _gaps(view: View, leader: Winner, pairs: list[Difference]) -> str:
    """Names the labels that have one verdict against the leader, each with its gap."""
    if not pairs:
        return ""

    def describe(pair: Difference) -> str:
        ratio = view.best_winner(pair.worse).error / leader.error if leader.error else math.inf
        needed = "" if math.isnan(pair.runs_needed) else f", {about_runs(pair.runs_needed)} runs"
        return f"{view.title(pair.worse)} ({gap(ratio)}{needed})"

    sentence = verdict_sentence(pairs[0].verdict, view.title(leader.label), map(describe, pairs))
    if any(not math.isnan(pair.runs_needed) for pair in pairs):
        sentence += " That many `rerun_runs` would settle it, if the gap stays as it is."
    return sentence


def _worst_cases(view: View, learners: list[Winner]) -> str:
    """Gives the range of errors at each label's worst λ, and the tiers that follow."""
    if len(learners) < 2 or not view.worst_cases_comparable:
        return ""
    worst = sorted(view.worst_winners(), key=lambda winner: winner.error)
    ends = [f"{format_error(w.error)} for {view.title(w.label)}" for w in (worst[0], worst[-1])]
    tiers = {row.label: row.tier for row in view.ranking}
    count = max(tiers[winner.label] for winner in learners)
    top = view.titles(winner.label for winner in learners if tiers[winner.label] == 1)
    return f"At each one's worst shared λ, errors run from {ends[0]} to {ends[1]}. " + (
        f"With that counted there are {count} tiers, and the first has {top}."
        if count > 1
        else "These runs do not separate the algorithms that learn into tiers."
    )


def _good_alphas(view: View, contenders: list[Winner]) -> str:
    """Names the widest and narrowest range of good step sizes among the contenders.

    Clearly worse labels are no contenders, since a wide range of poor errors is no merit.
    """
    octaves = {
        winner.label: view.statistics(winner).good_alpha_octaves
        for winner in contenders
        if alpha_name([winner.algorithm]) == "step size α" and not barely_learns(view, winner)
    }
    octaves = {label: width for label, width in octaves.items() if np.isfinite(width)}
    if len(set(octaves.values())) < 2:
        return ""
    widest, narrowest = max(octaves.values()), min(octaves.values())

    def titles_with(width: float) -> str:
        return view.titles(label for label in octaves if octaves[label] == width)

    narrow = f"a factor of {2**narrowest:.3g}" if narrowest else "a single value"
    return (
        f"Among those not shown to be worse, the step sizes within {MARGIN:.0%} of an algorithm's "
        f"best span a factor of {2**widest:.3g} for {titles_with(widest)}, and {narrow} for "
        f"{titles_with(narrowest)}."
    )


def _stability(view: View) -> str:
    """Says how much of the sweep was unstable or diverged."""
    diverged = view.scores["diverged_runs"].mean() / view.runs
    return (
        f"{share(view.scores['unstable'].mean())} of the sweep's settings were unstable: they did "
        "worse than not learning."
        + (f" In {share(diverged)} of its runs the error overflowed." if diverged else "")
    )


def _selection(view: View) -> str:
    """Says how much choosing the winners on the sweep's runs flattered them."""
    chosen = [w for w in view.winners() if w.learned and len(view.rivals(w)) > 1]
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
