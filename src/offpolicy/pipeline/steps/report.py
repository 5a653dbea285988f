"""Writes the page, and the table of winners."""

from offpolicy.papers.names import figure_names
from offpolicy.pipeline.assignment import Assignment
from offpolicy.report.page import write_report
from offpolicy.store.view import View


def write(assignment: Assignment) -> None:
    view = View(assignment.folder)
    write_report(view, figure_names(view.outline), assignment.draft)
