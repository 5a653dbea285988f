"""Collects a study's figures."""

from offpolicy.figures import learning_figures, ranking_figures, sensitivity_figures, task_figures
from offpolicy.figures.figure import Figure
from offpolicy.figures.styled_view import StyledView

_MODULES = (learning_figures, ranking_figures, sensitivity_figures, task_figures)


def figures(view: StyledView, names: list[str]) -> dict[str, Figure]:
    """Each name is that of a function in one of the modules."""
    functions = {name: value for module in _MODULES for name, value in vars(module).items()}
    return {name: functions[name](view) for name in names}
