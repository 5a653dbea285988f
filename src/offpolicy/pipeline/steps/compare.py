"""Compares the labels across the tasks."""

from offpolicy.analysis.suite.comparing import named_views, write_comparison
from offpolicy.pipeline.assignment import Assignment


def write(assignment: Assignment) -> None:
    top, studies = assignment.folder, assignment.plan.studies
    experiments = {top / place: study.experiment for place, study in studies.items()}
    views = named_views(list(experiments))
    draft, cores, reuse = assignment.draft, assignment.cores, assignment.reuse
    write_comparison(views, lambda view, _: experiments[view.folder], top, draft, cores, reuse)
