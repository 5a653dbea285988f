"""Decides how much of a study is solved exactly, which costs the cube of the task's size."""

from collections.abc import Iterable

from offpolicy.experiment.label import Label
from offpolicy.tasks.mdp.model import Model

# Large tasks are solved for their first runs alone, within about this many operations, and for
# none if one run would take a hundred times as many.
_BUDGET = 3e9
_SMALLEST_SOLVE = 40**3


def is_solvable(model: Model, features: int, labels: Iterable[Label]) -> bool:
    """Tells whether one run can be solved, given that a label has a winner for each λ."""
    winners = sum(len(label.lambda_starts) for label in labels)
    return _operations(model, features, winners) <= 100 * _BUDGET


def solved_runs(model: Model, features: int, winners: int) -> int:
    """Returns for how many runs the winners' fixed points are solved."""
    return max(1, int(_BUDGET / _operations(model, features, winners)))


def _operations(model: Model, features: int, winners: int) -> int:
    one_solve = max((2 * features) ** 3 + model.item_count**3, _SMALLEST_SOLVE)
    return winners * len(model.targets) * one_solve
