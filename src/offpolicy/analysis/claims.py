"""The quantitative claims of Ghiassian & Sutton (2021), each with a verdict from the tables.

"About x" holds if the 95% interval comes within the margin of x. "Lower" holds if the paired
difference is above two standard errors. "The same" holds unless the gap is clearly over the margin.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from offpolicy.analysis import tuning
from offpolicy.analysis.exact import best_weights
from offpolicy.analysis.inference import MARGIN, mean_and_stderr
from offpolicy.analysis.samples import bounces
from offpolicy.arrays import Columns, Floats
from offpolicy.experiment.model import Experiment
from offpolicy.pipeline.experience import Experience
from offpolicy.pipeline.storage import from_rows
from offpolicy.tasks.measures import error_form
from offpolicy.view import View, matching

EMPHATIC = ("etd", "etd_beta")
GRADIENT = ("gtd", "gtd2", "htd", "proximal_gtd2", "tdrc")
MIDDLE = ("td", *GRADIENT)
BOTTOM = ("tree_backup", "vtrace", "abtd")
ELEVEN = (*EMPHATIC, *MIDDLE, *BOTTOM)
_GRID = {
    "alpha": tuple(2.0**k for k in range(-18, 1)),
    "lambda_": (0, 0.1, 0.2, 0.3, 0.5, 0.75, 0.875, 0.9, 0.9375, 0.96875, 0.984375, 1),
    "eta": tuple(2.0**k for k in range(-6, 9)),
    "beta": (0, 0.2, 0.4, 0.6, 0.8, 1),
}
_OWN_GRIDS = {
    "abtd": {"zeta": _GRID["lambda_"]},
    "tdrc": {"eta": (1,), "reg": (1,)},
    "tdrc_tuned": {"eta": _GRID["eta"][::2], "reg": (0.01, 0.1, 1)},
}


def is_papers_study(experiment: Experiment) -> bool:
    """Whatever its seed or data, and whatever other labels it has beside the paper's."""

    def has(label: str) -> bool:
        entrant, grid = experiment.entrants.get(label), _GRID | _OWN_GRIDS.get(label, {})
        return (
            entrant is not None
            and entrant.algorithm == label.removesuffix("_tuned")
            and entrant.grids == [{name: grid[name] for name in entrant.program.parameters}]
        )

    setting = experiment.task_description, experiment.runs, experiment.steps, experiment.select_by
    return setting == ("collision", 50, 20_000, "ve") and all(map(has, (*ELEVEN, "tdrc_tuned")))


@dataclass
class Evidence:
    """What the claims are judged on. Arrays of scores have one for each run."""

    initial: float
    best_possible: Floats
    best: dict[str, Floats]  # Rerun, each label at its best λ.
    at_0: dict[str, Floats]  # Rerun, λ = 0.
    at_1: dict[str, Floats]
    by_beta: dict[float, Floats]  # Sweep, λ = 0, at each β's best α.
    by_reg: dict[float, Floats]
    gtd_against_gtd2: tuple[Floats, Floats]  # Sweep, λ = 0: (α, η) × run, where GTD2 is stable.
    abtd_upper: Floats  # Sweep: ζ ≥ 0.5 × α.
    good_alphas_at_0: dict[str, int]
    td_1: Floats  # Sweep: α × run.
    rebound: tuple[Floats, Floats]  # The mean and standard error at the dip, and at the end.
    gtd_0_final: tuple[Floats, Floats]  # Sweep and rerun.


def gather(view: View, experience: Experience) -> Evidence:
    def rerun(pick: Callable[[str], int]) -> dict[str, Floats]:
        scores = view.of_instances("rerun/runs", [pick(label) for label in ELEVEN])["auc"]
        return dict(zip(ELEVEN, scores, strict=True))

    def at(bootstrap: float, label: str) -> int:
        return view.winners(label=label, bootstrap=bootstrap)[0]["instance"]

    def by(label: str, name: str) -> dict[float, Floats]:
        summary = view.summary(label, bootstrap=0)
        values = np.unique(summary[name]).tolist()
        groups = [matching(summary, **{name: value}) for value in values]
        ids = [group["instance"][group["auc_mean"].argmin()] for group in groups]
        return dict(zip(values, view.of_instances("runs", ids)["auc"], strict=True))

    def good(label: str) -> int:
        winner = view.winners(label=label, bootstrap=0)[0]
        return len(tuning.good_alphas(view.sensitivity(winner)))

    experiment = experience.experiment
    forms = (
        error_form("ve", experiment.task, 0, experience.features(run))
        for run in experiment.sweep_runs
    )
    gtd, gtd2, abtd = (
        view.summary("gtd", bootstrap=0),
        view.summary("gtd2", bootstrap=0),
        view.summary("abtd"),
    )
    pair = view.of_instances(
        "runs", np.concatenate([s["instance"][~gtd2["unstable"]] for s in (gtd, gtd2)])
    )
    candidates, rebound = bounces(view)
    curve = view.of_instances("curves", candidates["instance"][[rebound.argmax()]])
    points = [curve["mean"][0].argmin(), -1]
    gtd_0 = [view.winners("final", label="gtd", bootstrap=0)[0]["instance"]]
    return Evidence(
        initial=view.initial_error,
        best_possible=np.array([np.linalg.norm(m @ best_weights(m, y) - y) for m, y in forms]),
        best=rerun(lambda label: view.champion(label)["instance"]),
        at_0=rerun(partial(at, 0)),
        at_1=rerun(partial(at, 1)),
        by_beta=by("etd_beta", "beta"),
        by_reg=by("tdrc_tuned", "reg"),
        gtd_against_gtd2=(
            pair["auc"][: len(pair["auc"]) // 2],
            pair["auc"][len(pair["auc"]) // 2 :],
        ),
        abtd_upper=abtd["auc_mean"][abtd["zeta"] >= 0.5].reshape(-1, len(_GRID["alpha"])),
        good_alphas_at_0={label: good(label) for label in GRADIENT},
        td_1=view.of_instances("runs", view.summary("td", bootstrap=1)["instance"])["auc"],
        rebound=(curve["mean"][0, points], curve["stderr"][0, points]),
        gtd_0_final=(
            view.of_instances("runs", gtd_0)["final"][0],
            view.of_instances("rerun/runs", gtd_0)["final"][0],
        ),
    )


@dataclass(frozen=True)
class Finding:
    quantity: str
    value: float
    stderr: float  # 0 for what is exact, NaN for a count.
    holds: bool


def _about(level: float, scores: dict[str, Floats], labels: Iterable[str]) -> Finding:
    """Reports the label that is farthest from the level."""
    found = {label: tuple(map(float, mean_and_stderr(scores[label]))) for label in labels}
    label = max(found, key=lambda label: abs(found[label][0] - level))
    holds = all(abs(mean - level) <= MARGIN * level + 2 * stderr for mean, stderr in found.values())
    return Finding(label if len(found) == 1 else f"farthest: {label}", *found[label], holds)


def _gaps(
    pairs: dict[str, tuple[Floats, Floats]], margin: float = 0
) -> dict[str, tuple[float, ...]]:
    """The mean and standard error of each second − (1 + margin)·first."""
    return {
        name: tuple(map(float, mean_and_stderr(b - (1 + margin) * a)))
        for name, (a, b) in pairs.items()
    }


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
    return _lower(
        {f"{a} − {b}": (scores[b], scores[a]) for a, b in zip(names[:-2], names[1:-1], strict=True)}
    )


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
    "Proximal GTD2's error can dip, and then rise": _bounce,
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
