"""Declares the claims and the figures of Ghiassian & Sutton (2021), the Collision study."""

from types import ModuleType
from typing import TYPE_CHECKING

from offpolicy.experiment.experiment import Experiment
from offpolicy.figures import topics
from offpolicy.figures.entries import FigureEntry
from offpolicy.papers.collision import swept_labels
from offpolicy.papers.collision.recognition import BOTTOM, EMPHATIC, MIDDLE, is_papers_study
from offpolicy.papers.paper import Paper

if TYPE_CHECKING:
    from offpolicy.store.statistics import Claim
    from offpolicy.store.view import View


def _judge(view: "View", experiment: Experiment) -> list["Claim"]:
    from offpolicy.papers.collision import claims, evidence

    return claims.check(evidence.gather(view, experiment))


def _figures() -> ModuleType:
    from offpolicy.papers.collision import figures

    return figures


PAPER = Paper(
    "Ghiassian & Sutton (2021)",
    is_papers_study,
    _judge,
    study_figures=[
        FigureEntry("emphatic_beta", _figures, topics.PARAMETERS, swept_labels.beta_labels),
        FigureEntry("gradient_pairs", _figures, topics.PARAMETERS, swept_labels.gradient_pairs),
        FigureEntry("gradient_eta", _figures, topics.PARAMETERS, swept_labels.eta_labels),
        FigureEntry("tdrc", _figures, topics.PARAMETERS, swept_labels.reg_labels),
        FigureEntry(
            "rerun",
            _figures,
            topics.TUNING,
            lambda study: study.has_rerun and "gtd" in study.labels,
        ),
    ],
    tiers=(EMPHATIC, MIDDLE, BOTTOM),
)
