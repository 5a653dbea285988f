"""Writes the page, and the table of winners."""

from offpolicy.papers.registry import figures_of
from offpolicy.pipeline.assignment import Assignment
from offpolicy.report.page import write_report
from offpolicy.store.view import View


def write(assignment: Assignment) -> None:
    view = View(assignment.folder)
    write_report(view, figures_of(view.outline), assignment.draft)
