"""Judges the claims of Ghiassian & Sutton (2021), each beside the paper's words for it.

"About", "≈", "similar" and "negligible" mean within 10%. "Lower" and "better" take no margin.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np

from offpolicy.analysis.inference import mean_and_stderr
from offpolicy.analysis.ranking import MARGIN
from offpolicy.common.arrays import Floats
from offpolicy.papers.collision.evidence import Evidence
from offpolicy.papers.collision.recognition import BOTTOM, ELEVEN, EMPHATIC, GRADIENT, MIDDLE
from offpolicy.papers.verdicts import (
    FAILS,
    HOLDS,
    STANDARD_ERRORS,
    Finding,
    about,
    judge,
    no_worse,
    verdict,
)
from offpolicy.store.statistics import Claim

_Pairs = dict[str, tuple[Floats, Floats]]


def _estimate(scores: Floats) -> tuple[float, float]:
    mean, stderr = mean_and_stderr(scores)
    return float(mean), float(stderr)


def _about(level: float, scores: dict[str, Floats], labels: Iterable[str]) -> Finding:
    """Judges that each label's mean is about the level, and reports the farthest from it."""
    estimates = {label: _estimate(scores[label]) for label in labels}
    label = max(estimates, key=lambda label: abs(estimates[label][0] - level))
    judged = judge(part for label in estimates for part in about(level, scores[label]))
    return Finding(
        label if len(estimates) == 1 else f"farthest: {label}", *estimates[label], judged
    )


def _lower(pairs: _Pairs) -> Finding:
    """Judges that in each pair the first is lower, and reports the smallest gap."""
    gaps = {name: _estimate(b - a) for name, (a, b) in pairs.items()}
    name = min(gaps, key=lambda name: gaps[name][0])
    return Finding(f"smallest gap: {name}", *gaps[name], judge(pairs.values()))


def _same(pairs: _Pairs) -> Finding:
    """Judges that in each pair the second is no worse, and reports the largest gap."""
    gaps = {name: _estimate(b - a) for name, (a, b) in pairs.items()}
    name = max(gaps, key=lambda name: gaps[name][0])
    judged = judge(no_worse(b, a) for a, b in pairs.values())
    return Finding(f"largest gap: {name}", *gaps[name], judged)


def _pairs(scores: dict[str, Floats], firsts: Iterable[str], seconds: Iterable[str]) -> _Pairs:
    """Returns the scores of each of `firsts` beside those of each of `seconds`."""
    return {f"{b} − {a}": (scores[a], scores[b]) for a in firsts for b in seconds if a != b}


def _named(symbol: str, scores: dict[float, Floats]) -> dict[str, Floats]:
    return {f"({symbol} = {value:g})": score for value, score in scores.items()}


def _sure_and_possible(verdicts: list[str]) -> tuple[int, int]:
    """Returns how many statements are shown to hold, and how many are not shown to fail."""
    return verdicts.count(HOLDS), len(verdicts) - verdicts.count(FAILS)


def _start(e: Evidence) -> Finding:
    close = abs(e.initial - 0.7) <= MARGIN * 0.7
    return Finding("error at step 0", e.initial, 0, verdict(close, not close))


def _gtd_never_worse(e: Evidence) -> Finding:
    """Judges that GTD is no worse than GTD2, at each setting at which GTD2 learns."""
    parts = [no_worse(gtd, gtd2) for gtd, gtd2 in zip(*e.gtd_against_gtd2, strict=True)]
    sure, possible = _sure_and_possible([judge([part]) for part in parts])
    quantity = f"of {len(parts)} stable settings of gtd2, those with gtd worse ({sure} no worse)"
    return Finding(quantity, len(parts) - possible, np.nan, judge(parts))


def _sweet_spot(e: Evidence) -> Finding:
    """Judges that TD(1) has an error of about 0.1 for at least four step sizes."""
    sure, possible = _sure_and_possible([judge(about(0.1, scores)) for scores in e.td_1])
    quantity = f"step sizes shown to be at that level (at most {possible} can be)"
    return Finding(quantity, sure, np.nan, verdict(sure >= 4, possible < 4))


def _widest(e: Evidence) -> Finding:
    """Judges that no rival has more good step sizes than TDRC: those no worse than its best."""
    sure, possible = {}, {}
    for label, by_alpha in e.by_alpha_at_0.items():
        best = by_alpha[by_alpha.mean(axis=1).argmin()]
        verdicts = [judge([no_worse(scores, best)]) for scores in by_alpha]
        sure[label], possible[label] = _sure_and_possible(verdicts)
    tdrc_sure, tdrc_possible = sure.pop("tdrc"), possible.pop("tdrc")
    rival = max(sure, key=lambda label: (possible[label], sure[label]))
    judged = verdict(tdrc_sure >= possible[rival], tdrc_possible < max(sure.values()))
    quantity = (
        f"step sizes shown to be good (at most {tdrc_possible}; "
        f"{rival} has {sure[rival]}, at most {possible[rival]})"
    )
    return Finding(quantity, tdrc_sure, np.nan, judged)


def _bounce(e: Evidence) -> Finding:
    """Judges that some instance levels off more than 10% above its dip."""
    rebounds = e.rebounds
    excess, reach = rebounds["rise"] - MARGIN * rebounds["dip"], STANDARD_ERRORS * rebounds["noise"]
    shown = (excess - reach).where(rebounds["levels_off"]).fillna(-np.inf)
    judged = verdict(shown.max() > 0, (excess + reach < 0).all())
    clearest = rebounds.loc[shown.idxmax()]
    quantity = "clearest rise from the dip to the end"
    return Finding(quantity, clearest["rise"], clearest["noise"], judged)


def _rerun(e: Evidence) -> Finding:
    """Judges that sweep and rerun are within 10%, since finding no difference shows nothing."""
    (sweep, sweep_stderr), (rerun, rerun_stderr) = map(_estimate, e.gtd_0_final)
    gap, stderr = rerun - sweep, float(np.hypot(sweep_stderr, rerun_stderr))
    excess, reach = abs(gap) - MARGIN * rerun, STANDARD_ERRORS * stderr
    judged = verdict(excess + reach < 0, excess - reach > 0)
    return Finding("final error, rerun − sweep", gap, stderr, judged)


def _abtd(e: Evidence) -> Finding:
    """Judges that ABTD's errors are the same for every ζ from 0.5 up."""
    differing = int(np.sum(~np.isclose(e.abtd_upper, e.abtd_upper[0], rtol=1e-9, atol=0)))
    judged = verdict(differing == 0, differing > 0)
    return Finding("instances that differ from ζ = 0.5", differing, np.nan, judged)


def _beta_lowers(e: Evidence) -> Finding:
    """Judges that each value of β, but for the last, does better than the one before."""
    scores = _named("β", e.by_beta)
    names = list(scores)
    return _lower({f"{a} − {b}": (scores[b], scores[a]) for a, b in pairwise(names[:-1])})


_PLAIN_AT_0 = [label for label in (*MIDDLE, *BOTTOM) if label != "proximal_gtd2"]
CLAIMS: dict[str, Callable[[Evidence], Finding]] = {
    # "starting at VE(0) ≈ 0.7"
    "The error starts at about 0.7": _start,
    # "For these value functions, VE(w*) ≈ 0.05"
    "The best possible error is about 0.05": lambda e: _about(
        0.05, {"mean over feature sets": e.best_possible}, ["mean over feature sets"]
    ),
    # "significantly better than the other algorithms at low λ"
    "Top tier: at λ = 0 the emphatic methods beat all others": lambda e: _lower(
        _pairs(e.at_0, EMPHATIC, MIDDLE + BOTTOM)
    ),
    # "the differences within the two groups were negligible"
    "Middle tier: at the best λ, TD and Gradient-TD match the emphatic methods": lambda e: _same(
        _pairs(e.best, EMPHATIC + MIDDLE, EMPHATIC + MIDDLE)
    ),
    # "not as well as the other algorithms at their best parameter values"
    "Bottom tier: Tree Backup, Vtrace and ABTD are worse than the other eight": lambda e: _lower(
        _pairs(e.best, EMPHATIC + MIDDLE, BOTTOM)
    ),
    # "The lowest error level for eight of the algorithms was ≈0.1"
    "Eight algorithms reach about 0.1": lambda e: _about(0.1, e.best, EMPHATIC + MIDDLE),
    # "for the other three algorithms the best error was higher, ≈0.16"
    "The other three reach about 0.16": lambda e: _about(0.16, e.best, BOTTOM),
    # "The minimal λ = 0 error level of the emphatic algorithms was about 0.15"
    "At λ = 0 the emphatic methods reach about 0.15": lambda e: _about(0.15, e.at_0, EMPHATIC),
    # Of ETD(0) and ETD(0, β): "both … reached the same (≈0.1) error level"
    "At λ = 0 they reach about 0.1 (the paper gives both 0.15 and 0.1)": lambda e: _about(
        0.1, e.at_0, EMPHATIC
    ),
    # "approximately 0.32 for all the other algorithms (except Proximal GTD2 …)"
    "At λ = 0 the others, but for Proximal GTD2, reach about 0.32": lambda e: _about(
        0.32, e.at_0, _PLAIN_AT_0
    ),
    # "For all algorithms, error was lower for λ = 1 than for λ = 0"
    "Every algorithm has a lower error at λ = 1 than at λ = 0": lambda e: _lower(
        {label: (e.at_1[label], e.at_0[label]) for label in ELEVEN}
    ),
    # "The minimal error level of about 0.1 was achieved over four or five powers of two for α"
    "TD(1) reaches about 0.1 over four or five powers of two in α": _sweet_spot,
    # "ABTD performed identically for all ζ values greater than 0.5"
    "ABTD is the same for every ζ from 0.5 up": _abtd,
    # "as β increased … the bottom of the sensitivity curve shifted down", and 0.8 is like 1
    "At λ = 0, Emphatic TD(λ, β) improves as β rises to 0.8": _beta_lowers,
    # "The flexibility provided by β does not help"
    "Tuning β does no better than Emphatic TD(0)": lambda e: _same(
        _pairs(e.at_0, ["etd_beta"], ["etd"])
    ),
    # "For all parameter combinations, GTD errors were lower than (or similar to) GTD2 errors"
    "At λ = 0, GTD is no worse than GTD2 for any α and η": _gtd_never_worse,
    # "Proximal GTD2 reached the lowest error level among all Gradient-TD algorithms"
    "At λ = 0, Proximal GTD2 beats the other Gradient-TD methods": lambda e: _lower(
        _pairs(e.at_0, ["proximal_gtd2"], GRADIENT)
    ),
    # "the error dipped low and then leveled off at a higher level"
    "Proximal GTD2's error can dip, and then level off higher": _bounce,
    # "TDRC and HTD had the widest sensitivity curves at their bottom"
    "At λ = 0, no Gradient-TD method has a wider range of good α than TDRC": _widest,
    # "TDRC was fairly robust to the choice of β", which is `reg` here
    "TDRC is robust to its regularisation": lambda e: _same(
        _pairs(scores := _named("reg", e.by_reg), scores, scores)
    ),
    # "did not result in error levels that were statistically significantly different"
    "Rerunning GTD(0)'s winner makes no significant difference": _rerun,
}


def check(evidence: Evidence) -> list[Claim]:
    with np.errstate(all="ignore"):
        return [find(evidence).row(claim) for claim, find in CLAIMS.items()]
