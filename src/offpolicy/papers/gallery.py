"""All the figures of a study: those of any study, and those of a paper that it resembles."""

from dataclasses import replace
from pathlib import Path

from offpolicy.figures import saving
from offpolicy.figures.drawing import Drawing
from offpolicy.figures.fonts import fonts_for
from offpolicy.figures.styled_view import StyledView
from offpolicy.papers.collision import figures as collision
from offpolicy.papers.registry import figure_names


def figures_of(folder: Path) -> dict[str, Drawing]:
    view, makers = StyledView(folder), saving.MAKERS | collision.MAKERS
    fonts = fonts_for(view.users_words())
    return {name: replace(makers[name](view), fonts=fonts) for name in figure_names(view.outline)}
