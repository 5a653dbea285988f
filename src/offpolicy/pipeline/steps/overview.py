"""Writes the one report on all the tasks, with its figures."""

from offpolicy.figures.saving import save_figures
from offpolicy.figures.styled_view import StyledComparison
from offpolicy.papers.registry import figures_of
from offpolicy.pipeline.assignment import Assignment
from offpolicy.report.across_page import write_overview


def write(assignment: Assignment) -> None:
    view = StyledComparison(assignment.folder)
    save_figures(view, figures_of(view.outline), assignment.draft, assignment.cores)
    studies = [task.study for task in view.tasks]
    write_overview(assignment.plan.name, view, studies, assignment.draft)
