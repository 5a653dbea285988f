"""Turns the shards into summary, runs, curves and best."""

from offpolicy.pipeline.assignment import Assignment
from offpolicy.pipeline.tables import reduce


def write(assignment: Assignment) -> None:
    study = assignment.study
    reduce(study.experiment, assignment.folder, study.sweep, study.rerun, assignment.draft)
