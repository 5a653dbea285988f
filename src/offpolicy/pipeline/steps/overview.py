"""Writes the one report on all the tasks, with its figures."""

from offpolicy.figures.across_figures import save_across
from offpolicy.pipeline.assignment import Assignment
from offpolicy.report.across_page import write_overview
from offpolicy.store.across_tables import Compared


def write(assignment: Assignment) -> None:
    top, draft = assignment.folder, assignment.draft
    view = Compared(top)
    studies = [task.study for task in view.tasks]
    write_overview(assignment.plan.name, view, save_across(top, draft), studies, draft)
