"""Declares the claims of Touati et al. (2018), on Tree Backup, Retrace and their gradient forms."""

from typing import TYPE_CHECKING

from offpolicy.experiment.experiment import Experiment
from offpolicy.papers.paper import Paper, has_built_in

if TYPE_CHECKING:
    from offpolicy.store.statistics import Claim
    from offpolicy.store.view import View

_DIVERGING, _CONVERGING = ("q_tree_backup", "retrace"), ("gtb", "gretrace")
_FEWEST_STEPS = 1_000_000  # A shorter run need show neither.


def _is_papers_study(experiment: Experiment) -> bool:
    """Says whether the paper's four rules run on its task at λ = 1, for long enough."""
    return (
        experiment.record.keys["task"] == "touati"
        and experiment.measures.select_by == "ve"
        and experiment.schedule.steps >= _FEWEST_STEPS
        and all(has_built_in(experiment, name, lambda_=1) for name in _DIVERGING + _CONVERGING)
    )


def _judge(view: "View", experiment: Experiment) -> list["Claim"]:
    from offpolicy.papers.touati import claims

    return claims.check(view, _DIVERGING, _CONVERGING)


PAPER = Paper("Touati et al. (2018)", _is_papers_study, _judge)
