"""Writes the one report on all the tasks, with its figures."""

from collections.abc import Iterator
from pathlib import Path

from offpolicy.figures.saving import save_figures
from offpolicy.figures.styled_view import StyledComparison
from offpolicy.papers.registry import figures_of
from offpolicy.pipeline.workbench import Workbench
from offpolicy.report.across_page import write_overview


def write(name: str, top: Path, benches: Iterator[Workbench], draft: Path, cores: int) -> None:
    view = StyledComparison(top)
    studies = [task.study for task in view.tasks]
    figures = save_figures(view, figures_of(view.outline), draft, cores)
    write_overview(name, view, figures, studies, draft)
