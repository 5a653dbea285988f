"""Solves a finite task exactly. Of a stream, notes what was measured and what is predicted."""

from offpolicy.analysis.exact.solutions import write_solutions
from offpolicy.analysis.predictions import write_predictions
from offpolicy.analysis.stream_facts import write_stream_facts
from offpolicy.pipeline.assignment import Assignment
from offpolicy.simulation.mdp_source import MdpSource
from offpolicy.simulation.stream_source import StreamSource
from offpolicy.store.best import Best


def write(assignment: Assignment) -> None:
    source, experiment = assignment.source, assignment.experiment
    best = Best(assignment.folder)
    if isinstance(source, MdpSource):
        write_solutions(best, source, experiment, assignment.draft, assignment.reuse)
    else:
        assert isinstance(source, StreamSource)
        write_stream_facts(best, source, assignment.draft)
        if best.returns:
            write_predictions(best, source, experiment, assignment.draft)
