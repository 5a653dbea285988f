"""All the figures of a study: those of any study, and those of a paper that it resembles."""

from pathlib import Path

from offpolicy.figures.figure import Figure
from offpolicy.figures.gallery import figures
from offpolicy.figures.styled_view import StyledView
from offpolicy.papers.names import figure_names


def figures_of(folder: Path) -> dict[str, Figure]:
    view = StyledView(folder)
    return figures(view, figure_names(view.outline))
