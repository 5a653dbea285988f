"""Collects a study's figures. One that does not apply has no design."""

from pathlib import Path

from offpolicy.figures import learning_figures, ranking_figures, sensitivity_figures, task_figures
from offpolicy.figures.canvas import Canvas
from offpolicy.figures.design import Design
from offpolicy.figures.names import FIGURE_NAMES

_MODULES = (learning_figures, ranking_figures, sensitivity_figures, task_figures)


def designs(canvas: Canvas) -> dict[str, Design]:
    """Each name is that of a function in one of the modules."""
    functions = {name: value for module in _MODULES for name, value in vars(module).items()}
    return {name: design for name in FIGURE_NAMES if (design := functions[name](canvas))}


def save_figures(folder: Path, draft: Path, part: int, parts: int) -> None:
    """Saves one of `parts` shares of the figures, which have about as many panels each."""
    loads = [0] * parts
    by_size = sorted(designs(Canvas(folder)).items(), key=lambda pair: -len(pair[1].panels))
    for name, design in by_size:
        lightest = loads.index(min(loads))
        loads[lightest] += 1 + len(design.panels)
        if lightest == part:
            design.save(draft, name)
