"""Declares the claims of Wan, Naik & Sutton (2021), on Differential TD and the two loops."""

from typing import TYPE_CHECKING

from offpolicy.experiment.experiment import Experiment
from offpolicy.papers.paper import Paper, has_built_in

if TYPE_CHECKING:
    from offpolicy.store.statistics import Claim
    from offpolicy.store.view import View

_TASKS = {"On-policy": "two_loops", "Off-policy": {"name": "two_loops", "left": 0.9}}
_FEWEST_STEPS = 10_000


def _papers_case(experiment: Experiment) -> str | None:
    """Returns which of the paper's two experiments this is, if either."""
    measures = experiment.measures
    if not (
        measures.select_by == "ve"
        and "rate_error" in measures.built_in
        and experiment.schedule.steps >= _FEWEST_STEPS
        and has_built_in(experiment, "differential_td", lambda_=0)
    ):
        return None
    return next((case for case in _TASKS if _TASKS[case] == experiment.record.keys["task"]), None)


def _judge(view: "View", experiment: Experiment) -> list["Claim"]:
    from offpolicy.papers.two_loops import claims

    return claims.check(view, _papers_case(experiment))


PAPER = Paper("Wan, Naik & Sutton (2021)", _papers_case, _judge)
