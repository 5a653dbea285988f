"""Which figures a study has, from its outline alone. Importing this does not load Matplotlib."""

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.algorithms.parameters import PARAMETERS
from offpolicy.store.outline import Outline

FORMATS = ("png", "pdf")
# The task's diagram puts its states in a row.
_MOST_STATES, _MOST_ARROWS = 13, 30


def own_parameters(outline: Outline) -> list[tuple[str, str]]:
    """The label and name of each swept parameter that does not have a standard meaning."""
    return [
        (label, name)
        for label, own in outline.labels.items()
        for name in sorted(own.at_lowest)
        if own.sweeps(name)
        and name not in (PARAMETERS if own.algorithm in CATALOGUE else ("alpha", "eta"))
    ]


def figure_names(outline: Outline) -> list[str]:
    """In the report's order."""
    task, lambdas = outline.task, outline.lambdas
    several_instances = sum(label.instances for label in outline.labels.values()) > 1
    applies = {
        "ranking": outline.analysed,
        "sensitivity": True,
        "learning_curves": True,
        "other_measure": len(outline.measures) > 1,
        "distribution": True,
        "waterfall": True,
        "tuning_budget": several_instances,
        "curves_by_lambda": len(lambdas) > 2,
        "bootstrapping": len(lambdas) > 1,
        "full_bootstrapping": 0 in lambdas,
        "fixed_points": outline.solved and len(lambdas) > 1,
        "own_parameters": bool(own_parameters(outline)),
        "sample_curves": outline.analysed and several_instances,
        "rerun": outline.has_rerun,
        "task": task is not None
        and task.targets == 1
        and task.states <= _MOST_STATES
        and task.outcomes <= _MOST_ARROWS,
        "values": outline.solved,
        "learned_values": task is not None,
    }
    return [name for name, applied in applies.items() if applied]
