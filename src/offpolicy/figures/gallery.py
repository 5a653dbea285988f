"""Collects a study's figures."""

from offpolicy.figures import learning_figures, ranking_figures, sensitivity_figures, task_figures
from offpolicy.figures.canvas import Canvas
from offpolicy.figures.design import Design

_MODULES = (learning_figures, ranking_figures, sensitivity_figures, task_figures)


def designs(canvas: Canvas, names: list[str]) -> dict[str, Design]:
    """Each name is that of a function in one of the modules."""
    functions = {name: value for module in _MODULES for name, value in vars(module).items()}
    return {name: functions[name](canvas) for name in names}
