"""All the figures of a study: those of any study, and those of a paper that it resembles."""

from pathlib import Path

from offpolicy.figures.canvas import Canvas
from offpolicy.figures.design import Design
from offpolicy.figures.gallery import designs
from offpolicy.papers.names import figure_names


def figures_of(folder: Path) -> dict[str, Design]:
    canvas = Canvas(folder)
    return designs(canvas, figure_names(canvas.outline))
