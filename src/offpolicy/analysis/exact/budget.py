"""How much of a study is solved exactly, which costs the cube of the task's size."""

from offpolicy.simulation.mdp_source import Experience

# Large tasks are solved for their first runs alone, within about this many operations, and for
# none if one run would take a hundred times as many.
_BUDGET = 3e9
_SMALLEST_SOLVE = 40**3


def _operations(experience: Experience, winners: int) -> int:
    task, features = experience.experiment.task, experience.features(0).shape[1]
    each = max((2 * features) ** 3 + len(task.states) ** 3, _SMALLEST_SOLVE)
    return winners * len(task.targets) * each


def is_solvable(experience: Experience) -> bool:
    """Known before anything has run: a label has at least one winner for each λ."""
    if experience.experiment.stream:
        return False
    labels = experience.experiment.labels.values()
    winners = sum(len(label.lambda_starts) for label in labels)
    return _operations(experience, winners) <= 100 * _BUDGET


def solved_runs(experience: Experience, winners: int) -> int:
    return max(1, int(_BUDGET / _operations(experience, winners)))
