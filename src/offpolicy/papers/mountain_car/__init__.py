"""Declares the claims of Ghiassian, Rafiee & Sutton (2017), on Emphatic TD and Mountain Car."""

from typing import TYPE_CHECKING

from offpolicy.experiment.experiment import Experiment
from offpolicy.papers.mountain_car.recognition import papers_case
from offpolicy.papers.paper import Paper

if TYPE_CHECKING:
    from offpolicy.store.statistics import Claim
    from offpolicy.store.view import View


def _judge(view: "View", experiment: Experiment) -> list["Claim"]:
    from offpolicy.papers.mountain_car import claims

    return claims.check(view, papers_case(experiment))


PAPER = Paper("Ghiassian, Rafiee & Sutton (2017)", papers_case, _judge)
