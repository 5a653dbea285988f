"""The function that makes each general figure, and the saving of many figures at once."""

import shutil
from collections.abc import Callable
from pathlib import Path

from offpolicy.common.parallel import forked_map
from offpolicy.figures import (
    learning_figures,
    parameter_figures,
    ranking_figures,
    selection_figures,
    sensitivity_figures,
    task_figures,
)
from offpolicy.figures.drawing import Drawing
from offpolicy.figures.entries import FORMATS
from offpolicy.figures.fingerprint import fingerprint
from offpolicy.figures.styled_view import StyledView

Makers = dict[str, Callable[[StyledView], Drawing]]

_FUNCTIONS: list[Callable[[StyledView], Drawing]] = [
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


def save_figures(
    figures: dict[str, Drawing], folder: Path, cores: int, kept: Path | None = None
) -> None:
    """Saves each as PNG and PDF. One that is the same as a figure in `kept` is copied from there.

    With several cores, forked processes each take the largest figure that is left.
    """
    folder.mkdir(exist_ok=True)

    def save(name: str) -> list[Path]:
        files = [folder / f"{name}.{suffix}" for suffix in FORMATS]
        mark = kept and fingerprint(figures[name])
        copies = [kept / f"{mark}{file.suffix}" for file in files] if kept and mark else []
        if copies and all(copy.exists() for copy in copies):
            for copy, file in zip(copies, files, strict=True):
                shutil.copyfile(copy, file)
            return copies
        figures[name].save(folder, name)
        for copy, file in zip(copies, files, strict=False):
            copy.parent.mkdir(parents=True, exist_ok=True)
            whole = shutil.copyfile(file, folder / f"copy of {file.name}")
            whole.replace(copy)  # So that none is ever half written.
        return copies

    names = sorted(figures, key=lambda name: -len(figures[name].panels))
    used = {copy for copies in forked_map(save, names, min(cores, len(names))) for copy in copies}
    for copy in list(kept.parent.glob("*/*")) if kept else ():
        if copy not in used:
            copy.unlink()
