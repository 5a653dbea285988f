"""Rolls out a Gymnasium environment once for all instances, and values its evaluation states."""

from offpolicy.pipeline.assignment import Assignment
from offpolicy.tasks.gymnasium.rolled_out import RolledOut
from offpolicy.tasks.gymnasium.rolling_out import roll_out


def write(assignment: Assignment) -> None:
    stream = assignment.experiment.data
    assert isinstance(stream, RolledOut)
    roll_out(stream, assignment.draft, assignment.cores)
