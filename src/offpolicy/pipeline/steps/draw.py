"""Draws the figures from the tables."""

from pathlib import Path

from offpolicy.figures.saving import save_figures
from offpolicy.figures.styled_view import StyledView
from offpolicy.papers.registry import figures_of
from offpolicy.pipeline.workbench import Workbench


def write(bench: Workbench, draft: Path, cores: int) -> None:
    view = StyledView(bench.folder)
    save_figures(view, figures_of(view.outline), draft, cores)
