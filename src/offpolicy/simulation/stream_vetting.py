"""Refuses the rules that cannot run on a stream, and says why others must run stepwise."""

from collections.abc import Callable, Collection

from offpolicy.common.errors import InputError
from offpolicy.common.machine import available_megabytes, process_megabytes
from offpolicy.engine.uncompiled import working_bytes
from offpolicy.experiment.label import Label
from offpolicy.simulation.stream_routes import Routes
from offpolicy.tasks.streams.steps import WIDEST_DENSE
from offpolicy.tasks.streams.stream import Stream
from offpolicy.tracer.graph import Node, ordered
from offpolicy.tracer.program import Program
from offpolicy.usercode.dependencies import Dependencies

_OF_PROBABILITIES = ("pi", "b", "pi_prev", "b_prev", "psi_0", "psi_max")


def refuse_unfit(stream: Stream, label: Label) -> None:
    """Raises an InputError if a rule needs what the stream lacks, or too large a matrix."""
    if _draws_again(label.program):
        raise InputError(
            f"{label.name} draws a second transition from a state (`t.again`, or `double`), "
            f"which needs a model. {stream.name} is a stream: remove it, or use a finite task."
        )
    if stream.has_only_ratios and _reads_probabilities(label.program):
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


def _reads(program: Program, attributes: Collection[str], is_such: Callable[[Node], bool]) -> bool:
    """Tells whether a rule uses some attributes of `t`: by its graphs, or else by its code."""
    if program.obstacle and program.user_rule:
        functions = Dependencies(program.user_rule.copy()).functions
        return any(name in attributes for each in functions for name in each.__code__.co_names)
    graphs = program.graphs.values()
    return any(is_such(node) for graph in graphs for node in ordered(graph.updates.values()))


def _draws_again(program: Program) -> bool:
    return _reads(program, ["again"], lambda node: node.op == "redraw")


def _reads_probabilities(program: Program) -> bool:
    def is_such(node: Node) -> bool:
        return node.op in ("step", "field") and node.value in _OF_PROBABILITIES

    return _reads(program, _OF_PROBABILITIES, is_such)


def why_stepwise(program: Program, routes: Routes) -> str:
    """Returns why some instances go stepwise. Raises an InputError if a job could not do that."""
    reason = program.obstacle
    reason = reason or f"the sparse kernel, which cannot take a rule that {routes.obstacle}."
    program.require_sendable(reason)
    return reason
