"""The findings in plain sentences, worked out from the tables. The largest effects come first."""

import math
from collections import Counter

import numpy as np

from offpolicy.analysis.inference import MARGIN
from offpolicy.common.formatting import counted, format_error, listed
from offpolicy.figures.scales import alpha_name
from offpolicy.report.wording import about_runs, barely_learns, gap, rounded, share, span, titles
from offpolicy.store.best import Winner
from offpolicy.store.statistics import Claim, Difference
from offpolicy.store.view import View


def findings(view: View, pairs: list[Difference], claims: list[Claim]) -> list[str]:
    """`pairs` compares the labels at their best."""
    ranked = sorted(view.best_winners(), key=lambda winner: winner.error)
    learners = [winner for winner in ranked if winner.learned]
    if not learners:
        return [_not_learning(view, ranked), _stability(view)]
    leader = learners[0]
    against = {pair.worse: pair for pair in pairs if pair.better == leader.label}
    by_verdict: dict[str, list[Winner]] = {"tie": [], "worse": [], "behind": [], "open": []}
    for winner in learners[1:]:
        by_verdict[against[winner.label].verdict].append(winner)
    sentences = (
        _lowest(view, leader, by_verdict["tie"]),
        _not_learning(view, ranked),
        _clearly_worse(view, leader, by_verdict["worse"]),
        _unsettled(view, leader, [against[w.label] for w in by_verdict["behind"]]),
        _unsettled(view, leader, [against[w.label] for w in by_verdict["open"]]),
        _worst_cases(view, learners),
        _good_alphas(view, [w for w in learners if w not in by_verdict["worse"]]),
        _stability(view),
        _selection(view),
        _claims(claims),
    )
    return [sentence for sentence in sentences if sentence]


def _lowest(view: View, leader: Winner, tied: list[Winner]) -> str:
    found, name = view.statistics(leader), view.title(leader.label)
    interval = span(found.low, found.high)
    doubt = ", which cannot be trusted" if found.heavy_tailed else ""
    sure = f"95% interval {interval}{doubt}" if interval else "from one run alone"
    error = f"{format_error(found.mean)} ({sure}), with {leader.setting}"
    if tied:
        return (
            f"{titles(view, [leader, *tied])} tie: at its best setting, each is shown to be within "
            f"{MARGIN:.0%} of the lowest mean {view.measure_name}. {name} has that: {error}."
        )
    if len(view.labels) == 1:
        return f"{name} has a mean {view.measure_name} of {error}."
    return f"In these runs {name} has the lowest mean {view.measure_name}: {error}."


def _not_learning(view: View, ranked: list[Winner]) -> str:
    start = f"{view.measure_name} of {format_error(view.initial_error)}"
    failed = [winner for winner in ranked if not winner.learned]
    named = listed(f"{view.title(w.label)} ({format_error(w.error)})" for w in failed or ranked)
    if len(failed) == len(ranked):
        return (
            f"Nothing learned, so nothing is ranked. Even at their best, all did worse than "
            f"keeping the starting {start}: {named}. Try smaller step sizes."
        )
    sentences = [f"Worse than not learning, even at the best setting: {named}."] if failed else []
    if slow := [winner for winner in ranked if barely_learns(view, winner)]:
        sentences.append(
            f"Barely learning, with an error that ends within {MARGIN:.0%} of the starting "
            f"{start} or above it: {titles(view, slow)}."
        )
    return " ".join(sentences)


def _gap(view: View, leader: Winner, label: str) -> str:
    return gap(view.best_winner(label).error / leader.error if leader.error else math.inf)


def _clearly_worse(view: View, leader: Winner, worse: list[Winner]) -> str:
    if not worse:
        return ""
    named = listed(f"{view.title(w.label)} ({_gap(view, leader, w.label)})" for w in worse)
    return f"Shown to be more than {MARGIN:.0%} worse than {view.title(leader.label)}: {named}."


def _unsettled(view: View, leader: Winner, pairs: list[Difference]) -> str:
    """The pairs have one verdict."""
    if not pairs:
        return ""

    def described(pair: Difference) -> str:
        needed = "" if math.isnan(pair.runs_needed) else f", {about_runs(pair.runs_needed)} runs"
        return f"{view.title(pair.worse)} ({_gap(view, leader, pair.worse)}{needed})"

    name = view.title(leader.label)
    opening = (
        f"Behind {name}, but the runs cannot tell whether by more than {MARGIN:.0%}"
        if pairs[0].verdict == "behind"
        else f"The runs cannot tell whether these are as good as {name}"
    )
    cure = " That many `rerun_runs` would settle it, if the gap stays as it is."
    counted = any(not math.isnan(pair.runs_needed) for pair in pairs)
    return f"{opening}: {listed(map(described, pairs))}.{cure * counted}"


def _worst_cases(view: View, learners: list[Winner]) -> str:
    if len(learners) < 2 or not view.worst_cases_comparable:
        return ""
    worst = sorted(view.worst_winners(), key=lambda winner: winner.error)
    ends = [f"{format_error(w.error)} for {view.title(w.label)}" for w in (worst[0], worst[-1])]
    tiers = {row.label: row.tier for row in view.ranking}
    count = max(tiers[winner.label] for winner in learners)
    top = titles(view, (winner for winner in learners if tiers[winner.label] == 1))
    return f"At each one's worst shared λ, errors run from {ends[0]} to {ends[1]}. " + (
        f"With that counted there are {count} tiers, and the first has {top}."
        if count > 1
        else "These runs do not separate the algorithms that learn into tiers."
    )


def _good_alphas(view: View, contenders: list[Winner]) -> str:
    """A wide range is no merit in an algorithm that is poor all over it."""
    octaves = {
        winner.label: view.statistics(winner).good_alpha_octaves
        for winner in contenders
        if alpha_name([winner.algorithm]) == "step size α" and not barely_learns(view, winner)
    }
    octaves = {label: width for label, width in octaves.items() if np.isfinite(width)}
    if len(set(octaves.values())) < 2:
        return ""
    widest, narrowest = max(octaves.values()), min(octaves.values())

    def those(width: float) -> str:
        return listed(view.title(label) for label in octaves if octaves[label] == width)

    narrow = f"a factor of {2**narrowest:.3g}" if narrowest else "a single value"
    return (
        f"Among those not shown to be worse, the step sizes within {MARGIN:.0%} of an algorithm's "
        f"best span a factor of {2**widest:.3g} for {those(widest)}, and {narrow} for "
        f"{those(narrowest)}."
    )


def _stability(view: View) -> str:
    diverged = view.scores["diverged_runs"].mean() / view.runs
    return (
        f"{share(view.scores['unstable'].mean())} of the sweep's settings were unstable: they did "
        "worse than not learning."
        + (f" In {share(diverged)} of its runs the error overflowed." if diverged else "")
    )


def _selection(view: View) -> str:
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
    if not claims:
        return ""
    count = Counter(claim.verdict for claim in claims)
    return (
        f"Of {counted(len(claims), 'claim')} of the paper, these runs show {count['holds']} to "
        f"hold and {count['fails']} to fail, and leave {count['inconclusive']} inconclusive."
    )
