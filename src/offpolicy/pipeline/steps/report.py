"""Writes the page, and the table of winners."""

from pathlib import Path

from offpolicy.papers.names import figure_names
from offpolicy.report.page import write_report
from offpolicy.simulation.experience import Experience
from offpolicy.store.view import View


def write(folder: Path, experience: Experience, draft: Path, cores: int) -> None:
    view = View(folder)
    write_report(view, figure_names(view.outline), draft)
