"""Compares the labels across the tasks."""

from offpolicy.analysis.suite.comparing import named_views, write_comparison
from offpolicy.pipeline.assignment import Assignment


def write(assignment: Assignment) -> None:
    top, studies = assignment.folder, assignment.plan.studies
    experiments = {top / place: study.experiment for place, study in studies.items()}
    views = named_views(list(experiments))
    write_comparison(
        views, lambda view, _: experiments[view.folder], top, assignment.draft, assignment.cores
    )
