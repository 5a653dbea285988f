"""The function that makes each general figure, and the saving of many figures at once."""

import multiprocessing
from collections.abc import Callable
from pathlib import Path

from offpolicy.figures import (
    learning_figures,
    parameter_figures,
    ranking_figures,
    selection_figures,
    sensitivity_figures,
    task_figures,
)
from offpolicy.figures.figure import Figure
from offpolicy.figures.styled_view import StyledView

Makers = dict[str, Callable[[StyledView], Figure]]

_FUNCTIONS: list[Callable[[StyledView], Figure]] = [
    ranking_figures.ranking,
    ranking_figures.distribution,
    ranking_figures.fixed_points,
    sensitivity_figures.sensitivity,
    sensitivity_figures.waterfall,
    sensitivity_figures.full_bootstrapping,
    parameter_figures.own_parameters,
    learning_figures.learning_curves,
    learning_figures.other_measure,
    learning_figures.curves_by_lambda,
    learning_figures.bootstrapping,
    learning_figures.sample_curves,
    selection_figures.tuning_budget,
    selection_figures.rerun,
    task_figures.task,
    task_figures.values,
    task_figures.learned_values,
]
MAKERS: Makers = {make.__name__: make for make in _FUNCTIONS}


def save_figures(figures: dict[str, Figure], folder: Path, cores: int) -> None:
    """With several cores, forked processes each take the largest figure that is left."""
    names = sorted(figures, key=lambda name: -len(figures[name].panels))
    if cores == 1:
        for name in names:
            figures[name].save(folder, name)
        return
    context = multiprocessing.get_context("fork")
    taken = context.Value("i", 0)

    def work() -> None:
        while True:
            with taken.get_lock():
                number, taken.value = taken.value, taken.value + 1
            if number >= len(names):
                return
            figures[names[number]].save(folder, names[number])

    others = [context.Process(target=work, daemon=True) for _ in range(min(cores, len(names)) - 1)]
    for process in others:
        process.start()
    work()
    for process in others:
        process.join()
        if process.exitcode:
            raise RuntimeError(f"a process that drew figures ended with status {process.exitcode}")
