"""The quantitative claims of Ghiassian & Sutton (2021), each with a verdict from the tables.

"About x" holds if the 95% interval comes within the margin of x. "Lower" holds if the paired
difference is above two standard errors. "The same" holds unless the gap is clearly over the margin.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from offpolicy.analysis.inference import MARGIN, mean_and_stderr
from offpolicy.common.arrays import Columns, Floats
from offpolicy.papers.collision.evidence import Evidence
from offpolicy.papers.collision.study import BOTTOM, ELEVEN, EMPHATIC, GRADIENT, MIDDLE
from offpolicy.store.parquet import from_rows


@dataclass(frozen=True)
class Finding:
    quantity: str
    value: float
    stderr: float  # 0 for what is exact, NaN for a count.
    holds: bool


def _estimate(scores: Floats) -> tuple[float, float]:
    mean, stderr = mean_and_stderr(scores)
    return float(mean), float(stderr)


def _about(level: float, scores: dict[str, Floats], labels: Iterable[str]) -> Finding:
    """Reports the label that is farthest from the level."""
    found = {label: _estimate(scores[label]) for label in labels}
    label = max(found, key=lambda label: abs(found[label][0] - level))
    holds = all(abs(mean - level) <= MARGIN * level + 2 * stderr for mean, stderr in found.values())
    return Finding(label if len(found) == 1 else f"farthest: {label}", *found[label], holds)


def _gaps(
    pairs: dict[str, tuple[Floats, Floats]], margin: float = 0
) -> dict[str, tuple[float, float]]:
    """The mean and standard error of each second − (1 + margin)·first."""
    return {name: _estimate(b - (1 + margin) * a) for name, (a, b) in pairs.items()}


def _lower(pairs: dict[str, tuple[Floats, Floats]]) -> Finding:
    gaps = _gaps(pairs)
    name = min(gaps, key=lambda name: gaps[name][0])
    holds = all(gap > 2 * stderr for gap, stderr in gaps.values())
    return Finding(f"smallest gap: {name}", *gaps[name], holds)


def _same(pairs: dict[str, tuple[Floats, Floats]]) -> Finding:
    gaps = _gaps(pairs)
    name = max(gaps, key=lambda name: gaps[name][0])
    holds = all(excess <= 2 * stderr for excess, stderr in _gaps(pairs, MARGIN).values())
    return Finding(f"largest gap: {name}", *gaps[name], holds)


def _pairs(
    scores: dict[str, Floats], firsts: Iterable[str], seconds: Iterable[str]
) -> dict[str, tuple[Floats, Floats]]:
    return {f"{b} − {a}": (scores[a], scores[b]) for a in firsts for b in seconds if a != b}


def _named(symbol: str, scores: dict[float, Floats]) -> dict[str, Floats]:
    return {f"({symbol} = {value:g})": score for value, score in scores.items()}


def _gtd_never_worse(e: Evidence) -> Finding:
    gtd, gtd2 = e.gtd_against_gtd2
    # On logarithms, so that a blow-up in a few runs does not hide in its own variance.
    excess, stderr = mean_and_stderr(np.log(gtd) - np.log((1 + MARGIN) * gtd2))
    worse = int(np.sum(~(excess <= 2 * stderr)))
    return Finding(
        f"of {len(gtd)} stable settings of gtd2, those with gtd worse", worse, np.nan, not worse
    )


def _sweet_spot(e: Evidence) -> Finding:
    # A step size that blows up in one run has a standard error wide enough to reach anything.
    stable = {str(k): scores for k, scores in enumerate(e.td_1) if scores.max() < e.initial}
    count = sum(_about(0.1, stable, [name]).holds for name in stable)
    return Finding("step sizes", count, np.nan, count >= 4)


def _widest(e: Evidence) -> Finding:
    rivals = {label: count for label, count in e.good_alphas_at_0.items() if label != "tdrc"}
    rival, own = max(rivals, key=rivals.__getitem__), e.good_alphas_at_0["tdrc"]
    return Finding(
        f"good step sizes ({rival} has {rivals[rival]})", own, np.nan, own >= rivals[rival]
    )


def _bounce(e: Evidence) -> Finding:
    (dip, end), stderr = e.rebound[0], float(np.hypot(*e.rebound[1]))
    return Finding(
        "clearest rise from the dip to the end", end - dip, stderr, end - dip > 2 * stderr
    )


def _rerun(e: Evidence) -> Finding:
    means, stderrs = mean_and_stderr(np.array(e.gtd_0_final))
    gap, stderr = means[1] - means[0], float(np.hypot(*stderrs))
    return Finding("final error, rerun − sweep", gap, stderr, abs(gap) <= 2 * stderr)


def _abtd(e: Evidence) -> Finding:
    differing = int(np.sum(~np.isclose(e.abtd_upper, e.abtd_upper[0], rtol=1e-9, atol=0)))
    return Finding("instances that differ from ζ = 0.5", differing, np.nan, not differing)


def _beta_lowers(e: Evidence) -> Finding:
    scores = _named("β", e.by_beta)
    names = list(scores)
    return _lower({f"{a} − {b}": (scores[b], scores[a]) for a, b in pairwise(names[:-1])})


_PLAIN_AT_0 = [label for label in (*MIDDLE, *BOTTOM) if label != "proximal_gtd2"]
CLAIMS: dict[str, Callable[[Evidence], Finding]] = {
    "The error starts at about 0.7": lambda e: Finding(
        "error at step 0", e.initial, 0, abs(e.initial - 0.7) <= MARGIN * 0.7
    ),
    "The best possible error is about 0.05": lambda e: _about(
        0.05, {"mean over feature sets": e.best_possible}, ["mean over feature sets"]
    ),
    "Top tier: at λ = 0 the emphatic methods beat all others": lambda e: _lower(
        _pairs(e.at_0, EMPHATIC, MIDDLE + BOTTOM)
    ),
    "Middle tier: at the best λ, TD and Gradient-TD match the emphatic methods": lambda e: _same(
        _pairs(e.best, EMPHATIC + MIDDLE, EMPHATIC + MIDDLE)
    ),
    "Bottom tier: Tree Backup, Vtrace and ABTD are worse than the other eight": lambda e: _lower(
        _pairs(e.best, EMPHATIC + MIDDLE, BOTTOM)
    ),
    "Eight algorithms reach about 0.1": lambda e: _about(0.1, e.best, EMPHATIC + MIDDLE),
    "The other three reach about 0.16": lambda e: _about(0.16, e.best, BOTTOM),
    "At λ = 0 the emphatic methods reach about 0.15": lambda e: _about(0.15, e.at_0, EMPHATIC),
    "At λ = 0 the others, but for Proximal GTD2, reach about 0.32": lambda e: _about(
        0.32, e.at_0, _PLAIN_AT_0
    ),
    "Every algorithm has a lower error at λ = 1 than at λ = 0": lambda e: _lower(
        {label: (e.at_1[label], e.at_0[label]) for label in ELEVEN}
    ),
    "TD(1) reaches about 0.1 over four or five powers of two in α": _sweet_spot,
    "ABTD is the same for every ζ from 0.5 up": _abtd,
    "At λ = 0, Emphatic TD(λ, β) improves as β rises to 0.8": _beta_lowers,
    "Tuning β does no better than Emphatic TD(0)": lambda e: _same(
        _pairs(e.at_0, ["etd_beta"], ["etd"])
    ),
    "At λ = 0, GTD is no worse than GTD2 for any α and η": _gtd_never_worse,
    "At λ = 0, Proximal GTD2 beats the other Gradient-TD methods": lambda e: _lower(
        _pairs(e.at_0, ["proximal_gtd2"], GRADIENT)
    ),
    "Proximal GTD2's error can dip, and then level off higher": _bounce,
    "At λ = 0, no Gradient-TD method has a wider range of good α than TDRC": _widest,
    "TDRC is robust to its regularisation": lambda e: _same(
        _pairs(scores := _named("reg", e.by_reg), scores, scores)
    ),
    "Rerunning GTD(0)'s winner makes no significant difference": _rerun,
}


def _measured(finding: Finding) -> str:
    if np.isnan(finding.stderr):
        return f"{finding.value:g}"
    return f"{finding.value:.4f}" + (f" ± {finding.stderr:.4f}" if finding.stderr else "")


def check(evidence: Evidence) -> Columns:
    with np.errstate(all="ignore"):
        findings = {claim: judge(evidence) for claim, judge in CLAIMS.items()}
    rows = [vars(f) | {"claim": claim, "measured": _measured(f)} for claim, f in findings.items()]
    text = dict.fromkeys(("claim", "quantity", "measured"), object)
    return from_rows(rows, **text, value=float, stderr=float, holds=bool)
