"""Solves a finite task exactly, or notes what a stream was measured on."""

from offpolicy.analysis.exact.solutions import write_solutions
from offpolicy.analysis.stream_facts import write_stream_facts
from offpolicy.pipeline.assignment import Assignment
from offpolicy.simulation.mdp_source import MdpSource
from offpolicy.simulation.stream_source import StreamSource
from offpolicy.store.best import Best


def write(assignment: Assignment) -> None:
    source, experiment = assignment.source, assignment.experiment
    if isinstance(source, MdpSource):
        write_solutions(Best(assignment.folder), source, experiment, assignment.draft)
    else:
        assert isinstance(source, StreamSource)
        write_stream_facts(source, assignment.draft)
