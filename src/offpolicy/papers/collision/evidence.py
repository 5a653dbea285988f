"""Recognises the paper's study, and gathers from its tables what the claims are judged on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from offpolicy.analysis import tuning
from offpolicy.analysis.exact import best_weights
from offpolicy.analysis.samples import bounces
from offpolicy.common.arrays import Floats
from offpolicy.papers.collision.study import ELEVEN, GRADIENT
from offpolicy.simulation.experience import Experience
from offpolicy.store.view import View, matching
from offpolicy.tasks.measures import error_form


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
        for run in experiment.sweep_range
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
        best=rerun(lambda label: view.best_winner(label)["instance"]),
        at_0=rerun(partial(at, 0)),
        at_1=rerun(partial(at, 1)),
        by_beta=by("etd_beta", "beta"),
        by_reg=by("tdrc_tuned", "reg"),
        gtd_against_gtd2=(
            pair["auc"][: len(pair["auc"]) // 2],
            pair["auc"][len(pair["auc"]) // 2 :],
        ),
        abtd_upper=abtd["auc_mean"][abtd["zeta"] >= 0.5].reshape(-1, 19),
        good_alphas_at_0={label: good(label) for label in GRADIENT},
        td_1=view.of_instances("runs", view.summary("td", bootstrap=1)["instance"])["auc"],
        rebound=(curve["mean"][0, points], curve["stderr"][0, points]),
        gtd_0_final=(
            view.of_instances("runs", gtd_0)["final"][0],
            view.of_instances("rerun/runs", gtd_0)["final"][0],
        ),
    )
