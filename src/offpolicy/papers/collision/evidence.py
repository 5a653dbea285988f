"""Gathers from the study's tables what the claims are judged on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from offpolicy.analysis.exact.fixed_points import best_weights
from offpolicy.analysis.samples import rebounds
from offpolicy.common.arrays import Floats
from offpolicy.experiment.experiment import Experiment, MdpData
from offpolicy.measures.forms import exact_form
from offpolicy.papers.collision.recognition import ELEVEN, GRADIENT
from offpolicy.simulation.mdp_sampling import MdpSampler
from offpolicy.store.best import Winner
from offpolicy.store.view import View


@dataclass
class Evidence:
    """Holds the numbers that the claims are judged on. The last axis of scores is the run."""

    initial: float  # The error at step 0.
    best_possible: Floats  # The lowest error that each run's features allow.
    best: dict[str, Floats]  # Rerun, each label at its best λ.
    at_0: dict[str, Floats]  # Rerun, λ = 0.
    at_1: dict[str, Floats]  # Rerun, λ = 1.
    by_beta: dict[float, Floats]  # Sweep, λ = 0, at each β's best α.
    by_reg: dict[float, Floats]  # Sweep, λ = 0: TDRC at each regularisation's best setting.
    gtd_against_gtd2: tuple[Floats, Floats]  # Sweep, λ = 0: (α, η) × run, where GTD2 is stable.
    abtd_upper: Floats  # Sweep's means: ζ ≥ 0.5 × α.
    by_alpha_at_0: dict[str, Floats]  # Sweep: α × run, with the winner's other parameters.
    td_1: Floats  # Sweep: TD(1) as α × run.
    rebounds: pd.DataFrame  # The dip and the rise of each curve of Proximal GTD2(0).
    gtd_0_final: tuple[Floats, Floats]  # The final errors of GTD(0)'s winner: sweep, rerun.


def gather(view: View, experiment: Experiment) -> Evidence:
    """Reads the evidence from the tables, and solves for the best possible errors."""

    def rerun(winners: list[Winner]) -> dict[str, Floats]:
        ids = {winner.label: winner.id for winner in winners if winner.label in ELEVEN}
        return dict(zip(ids, view.run_scores(list(ids.values()), rerun=True), strict=True))

    def sweep(scores: pd.DataFrame) -> Floats:
        return view.run_scores(scores.index.to_numpy())

    def best_by(label: str, name: str) -> dict[float, Floats]:
        errors = view.scores_of(label, {"lambda_": 0})["auc_mean"]
        ids = errors.groupby(view.parameters[name]).idxmin()
        return dict(zip(ids.index, view.run_scores(ids.to_numpy()), strict=True))

    assert isinstance(experiment.data, MdpData)
    sampler = MdpSampler(experiment.data, experiment.schedule, experiment.seed)
    forms = (
        exact_form("ve", sampler.model, 0, sampler.features(run)) for run in experiment.sweep_range
    )
    gtd, gtd2 = (view.scores_of(label, {"lambda_": 0}) for label in ("gtd", "gtd2"))
    stable = ~gtd2["unstable"].to_numpy()
    abtd = view.scores_of("abtd").query("lambda_ >= 0.5")
    gtd_0 = [view.winners("gtd", "final")[0].id]
    return Evidence(
        initial=view.initial_error,
        best_possible=np.array([np.linalg.norm(m @ best_weights(m, y) - y) for m, y in forms]),
        best=rerun(view.best_winners()),
        at_0=rerun(view.winners_at(0)),
        at_1=rerun(view.winners_at(1)),
        by_beta=best_by("etd_beta", "beta"),
        by_reg=best_by("tdrc_tuned", "reg"),
        gtd_against_gtd2=(sweep(gtd[stable]), sweep(gtd2[stable])),
        abtd_upper=abtd.pivot(index="lambda_", columns="alpha")["auc_mean"].to_numpy(float),
        by_alpha_at_0={x: sweep(view.sensitivity(view.winners(x)[0])) for x in GRADIENT},
        td_1=sweep(view.scores_of("td", {"lambda_": 1})),
        rebounds=rebounds(view, ["proximal_gtd2"]),
        gtd_0_final=(
            view.run_scores(gtd_0, "final")[0],
            view.run_scores(gtd_0, "final", rerun=True)[0],
        ),
    )
