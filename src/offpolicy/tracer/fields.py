"""Declares each number that a rule reads from its transition `t`, and where it comes from.

The tracer, both kernels and the playback all read `FIELDS`. To give rules a new number, add a row
here, and its attribute to the public class `Transition`. Only the vectors `x` and `x_next` and the
counter `step` have no row, since they are no numbers of an outcome.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from offpolicy.common.arrays import Array
from offpolicy.tasks.mdp.model import Model, Target
from offpolicy.tracer.graph import Node, ordered

FEATURES = ("x", "x_next")
NOW = Node("step", (), 0, "step")  # The leaf for `t.step`.
STREAM_CONSTANTS = ("psi_0", "psi_max", "steps")  # What a run's array `constants` holds.
_FRACTION, _NOT_NEGATIVE, _POSITIVE = (0, 1), (0, math.inf), (1e-100, math.inf)
LONGEST_RUN = 2.0**40
_NUMBERED = (0, 2.0**32)  # A run holds its outcomes in 32 bits, so there are no more of these.


@dataclass(frozen=True)
class Field:
    """Describes one number that every step has."""

    name: str
    bounds: tuple[float, float]  # Its lowest and highest value, which the tracer may rely on.
    # Returns its value for each outcome of a finite task, or one value for all. It is None for the
    # run's length, which is the experiment's.
    of_task: Callable[[Model, Target], Array | float] | None
    # Returns its value on a stream, given a function that reads a column of the step records or
    # one of STREAM_CONSTANTS. The sparse kernel compiles it, so it may use only + − * / and ==.
    of_stream: Callable[[Callable[[str], Any]], Any]
    before_first: float | None  # Its value before a run starts. None for a constant of the task.
    as_previous: str = ""  # The name under which the next transition shows it, if that does.
    is_shown: bool = True  # Whether the step's own transition shows it, as `t.<name>`.
    when_truncated: float | None = None  # Its value where an episode is cut short, if that differs.
    is_count: bool = False  # A rule sees it as a whole number, which can be an index.


# The dense kernel loads these in pairs, so those that most rules read come first.
FIELDS = (
    Field(
        "r",
        (-math.inf, math.inf),
        of_task=lambda model, target: target.reward,
        of_stream=lambda read: read("reward"),
        before_first=0,
    ),
    Field(
        "gamma_next",
        _FRACTION,
        of_task=lambda model, target: target.discount,
        of_stream=lambda read: read("gamma"),
        before_first=0,
    ),
    Field(
        "rho",
        _NOT_NEGATIVE,
        of_task=lambda model, target: model.rho(target),
        of_stream=lambda read: read("pi") / read("b"),
        before_first=1,
        as_previous="rho_prev",
    ),
    # The discount of the next step's trace. Unlike γ′, it is 0 where an episode is cut short.
    Field(
        "gamma_after",
        _FRACTION,
        of_task=lambda model, target: target.discount,
        of_stream=lambda read: read("gamma") * (read("truncated") == 0),
        before_first=0,
        as_previous="gamma",
        is_shown=False,
        when_truncated=0,
    ),
    Field(
        "pi",
        _NOT_NEGATIVE,
        of_task=lambda model, target: model.taken(target.policy),
        of_stream=lambda read: read("pi"),
        before_first=1,
        as_previous="pi_prev",
    ),
    Field(
        "b",
        _POSITIVE,
        of_task=lambda model, target: model.taken(model.behaviour),
        of_stream=lambda read: read("b"),
        before_first=1,
        as_previous="b_prev",
    ),
    Field(
        "psi_0",
        _POSITIVE,
        of_task=lambda model, target: model.psi(target)[0],
        of_stream=lambda read: read("psi_0"),
        before_first=None,
    ),
    Field(
        "psi_max",
        _POSITIVE,
        of_task=lambda model, target: model.psi(target)[1],
        of_stream=lambda read: read("psi_max"),
        before_first=None,
    ),
    # A rule that reads one of the next two is refused on a stream.
    Field(
        "state",
        _NUMBERED,
        of_task=lambda model, target: model.state,
        of_stream=lambda read: read("gamma") * 0,
        before_first=0,
        is_count=True,
    ),
    Field(
        "action",
        _NUMBERED,
        of_task=lambda model, target: model.action,
        of_stream=lambda read: read("gamma") * 0,
        before_first=0,
        is_count=True,
    ),
    Field(
        "steps",
        (1, LONGEST_RUN),
        of_task=None,
        of_stream=lambda read: read("steps"),
        before_first=None,
        is_count=True,
    ),
)
# The attributes of `t` that come from its step, and those that come from a field of the one before.
CURRENT = tuple(field.name for field in FIELDS if field.is_shown)
PREVIOUS = {field.as_previous: field.name for field in FIELDS if field.as_previous}
COUNTS = tuple(field.name for field in FIELDS if field.is_count)
# Every field by each of its names.
FIELD_NAMED = {name: field for field in FIELDS for name in (field.name, field.as_previous) if name}


def reads_a_count(node: Node) -> bool:
    """Tells whether a value depends on one of the `COUNTS`, such as `t.state`."""
    return any(read.op in ("step", "field") and read.value in COUNTS for read in ordered([node]))


def lag_of(row: Node) -> float:
    """Returns how many updates back a `row` node of `t.past` reads, or inf if that varies."""
    lag, update = 0.0, row.args[0]
    while update.op == "add" and update.args[1].op == "const":
        lag -= float(update.args[1].value)
        update = update.args[0]
    return lag if update == NOW else math.inf
