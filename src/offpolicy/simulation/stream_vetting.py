"""Refuses the rules that cannot run on a stream, and times those that must run stepwise."""

import time
from collections.abc import Callable, Collection

import numpy as np

from offpolicy.common.errors import InputError
from offpolicy.common.machine import available_megabytes, process_megabytes
from offpolicy.engine.playback import StreamPlayback
from offpolicy.engine.uncompiled import states, working_bytes
from offpolicy.experiment.label import Label
from offpolicy.simulation.source import SlowRoute
from offpolicy.simulation.stream_chunks import trial_run
from offpolicy.simulation.stream_routes import Routes
from offpolicy.tasks.streams.steps import WIDEST_DENSE
from offpolicy.tasks.streams.stream import Stream
from offpolicy.tracer.graph import Node, ordered
from offpolicy.tracer.program import Program
from offpolicy.usercode.dependencies import Dependencies

_TIMED_SECONDS = 0.1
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


def stepwise_route(stream: Stream, label: Label, routes: Routes) -> SlowRoute | None:
    """Times the label's instances that go stepwise, or returns None if none does."""
    rows = np.flatnonzero(routes.stepwise)
    if not len(rows):
        return None
    reason = label.program.obstacle
    reason = reason or f"the sparse kernel, which cannot take a rule that {routes.obstacle}."
    label.program.require_sendable(reason)
    return SlowRoute(len(rows), reason, _seconds_per_step(stream, label, rows[0]))


def _seconds_per_step(stream: Stream, label: Label, row: int) -> float:
    """Runs one instance uncompiled for a moment, and returns the time of a step."""
    playback = StreamPlayback(trial_run(stream, label.program), stream.size)
    values = {name: column[row] for name, column in label.parameters.items()}
    updates = states(label.written_rule(), values, playback, strict=False)
    next(updates)
    start, count = time.thread_time(), 0
    with np.errstate(all="ignore"):
        for _ in updates:
            count += 1
            if time.thread_time() - start > _TIMED_SECONDS:
                break
    return max(time.thread_time() - start, 1e-6) / max(count, 1)
