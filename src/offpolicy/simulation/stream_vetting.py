"""Refuses the rules that cannot run on a stream, and says why others must run stepwise."""

from offpolicy.common.errors import InputError
from offpolicy.common.machine import available_megabytes, process_megabytes
from offpolicy.engine.absent_fields import NOT_ON_A_STREAM, OF_FINITE_TASKS
from offpolicy.engine.playback import ONE_SECOND_SAMPLE
from offpolicy.engine.uncompiled import working_bytes
from offpolicy.experiment import rule_needs
from offpolicy.experiment.label import Label
from offpolicy.simulation.stream_routes import Routes
from offpolicy.tasks.streams.logged import LoggedStream
from offpolicy.tasks.streams.steps import WIDEST_DENSE
from offpolicy.tasks.streams.stream import Stream
from offpolicy.tracer.program import Program


def refuse_unfit(stream: Stream, label: Label) -> None:
    """Raises an InputError if a rule needs what the stream lacks, or too large a matrix.

    What only a graph can show, the playback refuses an uncompiled rule when it is tried.
    """
    cannot_draw = isinstance(stream, LoggedStream) and not stream.has_second_samples
    if cannot_draw and rule_needs.draws_again(label.program):
        raise InputError(
            f"{label.name} draws a second transition from a state (`t.again`, or `double`), but "
            f"{stream.name} is a log, which has only the one that happened. Remove it, or run it "
            "on a simulator or a finite task."
        )
    if rule_needs.is_traced_drawing_more(label.program):
        raise InputError(f"{label.name} cannot run on {stream.name}. {ONE_SECOND_SAMPLE}")
    if rule_needs.is_traced_reading(label.program, OF_FINITE_TASKS):
        raise InputError(f"{label.name} cannot run on {stream.name}. {NOT_ON_A_STREAM}")
    if stream.has_only_ratios and rule_needs.reads_probabilities(label.program):
        raise InputError(
            f"{label.name} reads π or b, but {stream.name} has only their ratio `rho`. Log `pi` "
            "and `b`, or remove the algorithm."
        )
    if stream.size <= WIDEST_DENSE or 2 not in label.program.ranks.values():
        return
    allowed = 1e6 * min(process_megabytes(), available_megabytes())
    needed = working_bytes(label.program.ranks, stream.size)
    if needed > allowed:
        raise InputError(
            f"{label.name} keeps a matrix of {stream.size:,} × {stream.size:,} numbers for the "
            f"features of {stream.name}. A step would take {needed / 1e9:,.0f} GB of memory, "
            f"and there are {allowed / 1e9:,.0f} GB. Remove it, or use fewer features."
        )


def why_stepwise(program: Program, routes: Routes) -> str:
    """Returns why some instances go stepwise. Raises an InputError if a job could not do that."""
    reason = program.obstacle
    reason = reason or f"the sparse kernel, which cannot take a rule that {routes.obstacle}."
    program.require_sendable(reason)
    return reason
