"""Models a step that stops early, where Python raises an error and machine code would go on.

A path's `stop` is 0 while the step goes on. It is -1 after a numerical error, such as a singular
matrix, which counts as divergence. Otherwise it is the place of a `Failure`, from 1.
"""

import dis
import inspect
import traceback
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from types import FrameType

import numpy as np

from offpolicy.algorithms.faults import BLOWN_UP, is_numerical
from offpolicy.common.blame import Untraceable, at_line, explain
from offpolicy.common.libraries import is_library
from offpolicy.tracer.bounds import node_bounds
from offpolicy.tracer.formulas import is_finite, is_nan, logical_not, where
from offpolicy.tracer.graph import FAILURE, ZERO, Failure, Node, apply, const, ordered
from offpolicy.tracer.paths import Explorer, bounds, current_path

STOP = "stop!"  # The key of the `stop` among a path's updates.
_DIVERGED = const(-1)
LARGEST_EXACT_INTEGER = 2.0**53


def diverges_if(condition: Node) -> None:
    """Notes that Python raises a numerical error where any element of the condition is true."""
    _require_uncaught()
    _stop_if(condition, _DIVERGED)


def index_error_if(condition: Node, length: int) -> None:
    """Notes that an index is outside an axis of this length where the condition is true."""
    _require_uncaught()
    message = here(f"IndexError: index … is out of bounds for an axis with size {length}")
    _stop_if(condition, _place_of(Failure(message, is_error=True, is_index_error=True)))


def gives_up_if(condition: Node, problem: str) -> None:
    """Notes that the rule has to run uncompiled, should any element of the condition be true."""
    _stop_if(condition, _place_of(Failure(here(problem), is_error=False)))


def diverges_unless_finite(result: Node, arguments: list[Node]) -> None:
    """Notes that Python raises an error where finite arguments give no finite result."""
    if bounds(result).is_finite:
        return
    known = {node: replace(bounds(node), is_finite=True) for node in arguments}
    for node in ordered([result], known):
        known[node] = node_bounds(node, [known[arg] for arg in node.args])
    if not known[result].is_finite:
        if result.op == "pow" and known[result.args[0]].low < 0:
            gives_up_if(is_nan(result), "a power of a negative number is complex in Python.")
        unsure = [is_finite(node) for node in arguments if not bounds(node).is_finite]
        conditions = [logical_not(is_finite(result)), *unsure]
        diverges_if(reduce(lambda a, b: apply("min", a, b), conditions))


def require_exact(integer: Node, any_size: bool = False) -> None:
    """Notes that an integer must fit in the float64 that a kernel holds it in."""
    limit = np.inf if any_size else LARGEST_EXACT_INTEGER
    known = bounds(integer)
    if not (known.is_finite and (any_size or known.largest < limit)):
        fits = apply("lt", apply("abs", integer), const(limit))
        gives_up_if(logical_not(fits), "a whole number is past 2⁵³, or is made from inf or NaN.")


def stopped_by(fault: Exception, fallback: str) -> dict[str, Node]:
    """Returns the updates of a path on which the rule itself raises an error."""
    failure = Failure(explain(fault, fallback), is_error=True)
    _stop_if(const(1), _DIVERGED if is_numerical(fault) else _place_of(failure))
    return {STOP: current_path().stop}


def is_raised_by_the_rule(fault: Exception) -> bool:
    """Tells whether an error comes from an `assert` or a `raise` in the user's code."""
    last = fault.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    if last is None or is_library((code := last.tb_frame.f_code).co_filename):
        return False
    return dis.opname[code.co_code[last.tb_lasti]] == "RAISE_VARARGS"


def with_stops(updates: dict[str, Node], failures: list[Failure]) -> dict[str, Node]:
    """Turns the `stop` among the merged updates into weights of NaN, or a noted failure."""
    stop = updates[STOP]
    variables = {name: node for name, node in updates.items() if name != STOP}
    if stop == ZERO:
        return variables
    diverged = apply("lt", stop, ZERO)
    earlier = Node("state", (), 0, FAILURE)
    reasons = [int(node.value) for node in _outcomes(stop) if node.op == "const"]
    possible = [failures[reason - 1] for reason in reasons if reason > 0]
    are_index_errors = possible and all(failure.is_index_error for failure in possible)
    noted = {}
    if are_index_errors and all(node.op != "state" for node in ordered([stop])):
        # No divergence can cause these, so a step need not go over the state to look for one.
        noted[FAILURE] = apply("max", earlier, stop)
        if min(reasons) >= 0:
            return variables | noted
    elif possible:
        # As in an uncompiled rule, any error counts as divergence once the state has blown up.
        sizes = [apply("abs", Node("state", (), n.rank, name)) for name, n in variables.items()]
        largest = reduce(lambda a, b: apply("max", a, b), map(_largest_element, sizes))
        is_sane = apply("lt", largest, const(BLOWN_UP))
        diverged = apply("where", is_sane, diverged, stop)
        noted[FAILURE] = apply("max", earlier, apply("where", is_sane, stop, ZERO))
    # As a multiple of x, this leaves a sparse rule sparse.
    spoiler = apply("mul", apply("where", diverged, const(np.nan), ZERO), Node("step", (), 1, "x"))
    return variables | noted | {"w": apply("add", variables["w"], spoiler)}


def here(problem: str) -> str:
    """Returns a message with the line of the user's code that is being traced."""
    for frame in _frames_of_the_rule():
        if not is_library(frame.f_code.co_filename):
            return at_line(frame.f_code.co_filename, frame.f_lineno, problem)
    return problem


def _outcomes(stop: Node) -> list[Node]:
    """Lists the values that a `stop` chooses between."""
    outcomes = [stop]
    for node in outcomes:
        if node.op == "where":
            outcomes += [arg for arg in node.args[1:] if arg not in outcomes]
    return outcomes


def _stop_if(condition: Node, reason: Node) -> None:
    """Notes that the step stops for `reason` if the condition holds, unless it already has."""
    path = current_path()
    now = where(_largest_element(condition), reason, ZERO)
    path.stop = now if path.stop == ZERO else apply("where", path.stop, path.stop, now)


def _largest_element(node: Node) -> Node:
    while node.rank:
        node = apply("amax", node)
    return node


def _place_of(failure: Failure) -> Node:
    """Returns a failure's place in the rule's list of them, from 1, and adds it if it is new."""
    failures = current_path().explorer.failures
    if failure not in failures:
        failures.append(failure)
    return const(failures.index(failure) + 1)


def _frames_of_the_rule() -> Iterator[FrameType]:
    """Yields the calls that are under way in the rule, from the innermost, without the tracer's."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code is Explorer.explore.__code__:
            return
        if frame.f_globals.get("__package__") != __package__:
            yield frame


def _require_uncaught() -> None:
    if any(map(_could_catch, _frames_of_the_rule())):
        raise Untraceable("an error that this may raise could be caught, which cannot be compiled.")


def _could_catch(frame: FrameType) -> bool:
    """Tells whether a frame is inside a `try` or a `with`."""
    code, offset = frame.f_code, frame.f_lasti
    entries = dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
    # A comprehension or a generator has a handler too, which only tidies up and passes it on.
    while targets := [entry.target for entry in entries if entry.start <= offset < entry.end]:
        offset = targets[0]
        if dis.opname[code.co_code[offset]] == "PUSH_EXC_INFO":
            return True
    return False
