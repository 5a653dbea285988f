"""Draws the figures from the tables."""

from offpolicy.figures.saving import save_figures
from offpolicy.figures.styled_view import StyledView
from offpolicy.papers.registry import figures_of
from offpolicy.pipeline.assignment import Assignment


def write(assignment: Assignment) -> None:
    view = StyledView(assignment.folder)
    entries = figures_of(view.outline)
    save_figures(view, entries, assignment.draft, assignment.cores, assignment.reuse)
