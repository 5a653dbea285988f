"""Calls a rule on symbols to get its graphs, or finds the line that keeps it from compiling."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from offpolicy.algorithms.contract import Algorithm, State
from offpolicy.algorithms.counts import arguments
from offpolicy.algorithms.parameters import Grid, Setting
from offpolicy.common.blame import Untraceable, explain
from offpolicy.common.digests import digest, logic_digest
from offpolicy.common.errors import InputError, warn
from offpolicy.tracer.bounds import Bounds
from offpolicy.tracer.calls import NeedsOneType, NeedsValues, Traced, as_operand, tensor_of
from offpolicy.tracer.graph import Graph, Node, dependants, ordered
from offpolicy.tracer.paths import Explorer, current_path
from offpolicy.tracer.program import Program
from offpolicy.tracer.stand_ins import teach_symbols
from offpolicy.tracer.stops import STOP, is_raised_by_the_rule, stopped_by, with_stops
from offpolicy.tracer.symbols import content_of, symbol_of
from offpolicy.tracer.tensors import as_node
from offpolicy.tracer.transition import TracedTransition
from offpolicy.usercode.dependencies import Reach
from offpolicy.usercode.packing import own_rule
from offpolicy.usercode.purity import first_giveaway, first_use, leaving_no_trace

MAX_GRAPHS = 1000
_STEERED = "a t.past(k) whose k depends on the weights cannot be compiled."
_NEVER_RAISED = (
    "a rule's numbers are NumPy's, so to divide by 0 gives inf and raises no ZeroDivisionError. "
    "Test for 0 with `if`."
)
# A parameter's bounds are at least this wide, so that most edits to a grid leave the graph alone.
_USUAL_LARGEST = 2.0**12
_graphs: dict[object, Graph] = {}


class _Obstacle(BaseException):
    """Why a rule cannot be compiled, with the place in its message."""


def trace(algorithm: Algorithm, grids: list[Grid], size: int, built_in: bool = False) -> Program:
    """Returns the program of the instances in `grids`, on a task with `size` features."""
    own = None if built_in else own_rule(algorithm)
    program = Program(tuple(grids[0]), algorithm.ranks, "", (), {}, own)
    options = {name for grid in grids for name in grid if not all(map(_is_number, grid[name]))}
    if own is None:
        return _Tracer(program, algorithm, grids, size).with_graphs(options)
    copy = own.copy()
    functions = Reach(copy).functions
    if catching := first_use(functions, (ZeroDivisionError,), _NEVER_RAISED):
        warn(catching)
    if giveaway := first_giveaway(functions):
        return program.uncompiled(giveaway)
    if own.pickled:
        teach_symbols(functions)
    try:
        return _Tracer(program, copy, grids, size).with_graphs(options)
    except _Obstacle as obstacle:
        return replace(program, fixed=tuple(sorted(options))).uncompiled(str(obstacle))


def _is_number(value: Setting) -> bool:
    """Can a parameter with this value stay a symbol? Like the state, those are all finite."""
    return not isinstance(value, bool | str) and math.isfinite(value)


@dataclass(frozen=True)
class _Tracer:
    program: Program
    algorithm: Algorithm
    grids: list[Grid]
    size: int

    def with_graphs(self, known: set[str]) -> Program:
        """A graph for each value of the `known` parameters, and of any that the rule asks for."""
        fixed, place, own = tuple(sorted(known)), self.algorithm.place, self.program.user_rule
        settings = {values for grid in self.grids for values in product(*(grid[n] for n in fixed))}
        if len(settings) > MAX_GRAPHS:
            raise _Obstacle(
                f"{place}: each value of {', '.join(fixed)} needs a kernel of its own, and "
                f"{len(settings):,} is past the limit of {MAX_GRAPHS:,}."
            )
        try:
            graphs = {
                s: self._remembered(dict(zip(fixed, s, strict=True))) for s in sorted(settings)
            }
        except NeedsValues as need:
            return self.with_graphs(known | need.parameters)
        if all(graph.updates["w"] == Node("state", (), 1, "w") for graph in graphs.values()):
            raise InputError(f"{place}: the rule never changes the weights. Assign to s.w.")
        if not fixed or (own and own.immobile):
            key = digest([graph.digest for graph in graphs.values()])
        else:
            # By the code, so that one more value in the grid leaves the others' results standing.
            key = digest((own or Reach(self.algorithm)).digest, fixed, logic_digest(__name__))
        return replace(self.program, fixed=fixed, graphs=graphs, digest=key)

    def _remembered(self, fixed: dict[str, Setting]) -> Graph:
        """An experiment with many tasks traces the same rule for each."""
        if (
            self.program.user_rule
        ):  # It may read what no key could cover, such as a library's settings.
            return self._graph(fixed)
        key = self.algorithm, repr(fixed), self.size, repr(self._types)
        if key not in _graphs:
            _graphs[key] = self._graph(fixed)
        return _graphs[key]

    def _values(self, name: str) -> set[Any]:
        return {value for grid in self.grids for value in grid[name]}

    @cached_property
    def _types(self) -> dict[str, set[type]]:
        """The types that each parameter reaches the rule as. They may differ between values."""
        return {
            name: {type(arguments(self.algorithm, {name: v})[name]) for v in self._values(name)}
            for name in self.program.parameters
        }

    def _bounds(self, name: str) -> Bounds:
        low, high = min(self._values(name)), max(self._values(name))
        largest = max(_USUAL_LARGEST, -low, high)
        if low > 0:
            return Bounds(min(1 / _USUAL_LARGEST, low), largest)
        return Bounds(0 if low == 0 else -largest, largest)

    def _graph(self, fixed: dict[str, Setting], branches_at_extremes: bool = False) -> Graph:
        algorithm = self.algorithm
        free = {name: Node("parameter", (), 0, name) for name in self.program.parameters}
        free = {name: leaf for name, leaf in free.items() if name not in fixed}

        def call() -> dict[str, Node]:
            symbols = {n: symbol_of(Traced.of(leaf, *self._types[n])) for n, leaf in free.items()}
            return _updates(algorithm, arguments(algorithm, fixed) | symbols)

        bounds = {leaf: self._bounds(name) for name, leaf in free.items()}
        explorer = Explorer(call, self.size, bounds, branches_at_extremes)
        watched = leaving_no_trace(algorithm) if self.program.user_rule else nullcontext()
        try:
            with watched, np.errstate(all="ignore"):
                updates = explorer.explore({})
        except (NeedsValues, InputError):
            raise
        except NeedsOneType as need:
            read = set(ordered(need.nodes))
            if mixed := {n for n, leaf in free.items() if leaf in read and len(self._types[n]) > 1}:
                raise NeedsValues(mixed) from None
            return self._graph(fixed, branches_at_extremes=True)
        except (Untraceable, Exception, SystemExit) as fault:
            # The path that failed may be one that no instance takes, or it may need a true int.
            counts = {name for name in free if np.float64 not in self._types[name]}
            if suspects := explorer.options or (counts if isinstance(fault, TypeError) else set()):
                raise NeedsValues(suspects) from None
            raise _Obstacle(explain(fault, algorithm.place)) from None
        if "w" not in updates:
            raise _Obstacle(f"{algorithm.place}: the rule raises an error at every step.")
        graph = Graph(with_stops(updates), tuple(free), tuple(explorer.failures))
        _require_shared_history(graph, algorithm)
        return graph


def _updates(algorithm: Algorithm, parameters: dict[str, Any]) -> dict[str, Node]:
    """Returns what each state variable becomes on one path, and whether the step stops early."""
    leaves = {name: Node("state", (), rank, name) for name, rank in algorithm.ranks.items()}
    state = State(**{name: symbol_of(Traced.of(leaf)) for name, leaf in leaves.items()})
    rule = algorithm.start()
    before = Reach(algorithm, rule) if algorithm.is_class else None
    try:
        returned = rule(state, TracedTransition.now(), **parameters)
    except Exception as fault:
        if not is_raised_by_the_rule(fault):
            raise
        return stopped_by(fault, algorithm.place)
    algorithm.check_returned(returned)
    if current_path().printed:
        raise _Obstacle(current_path().printed)
    if before and (change := before.first_change(Reach(algorithm, rule))):
        raise _Obstacle(change.message(f"'{change.name}' is kept in Python between steps."))
    updates = {}
    for name, rank in algorithm.ranks.items():
        tensor = tensor_of(as_operand(content_of(getattr(state, name))))
        if tensor.mask is not None:
            raise Untraceable(f"s.{name} is given a selection, which cannot be compiled.")
        algorithm.check_rank(name, tensor.ndim)
        updates[name] = as_node(tensor, rank)
    return updates | {STOP: current_path().stop}


def _require_shared_history(graph: Graph, algorithm: Algorithm) -> None:
    """The lanes of a kernel all look at one past transition."""
    rows = [node for node in ordered(graph.updates.values()) if node.op == "row"]

    def steered_by(*parameters: str) -> bool:
        return not dependants(rows, graph.leaves_that_vary(parameters)).isdisjoint(rows)

    if not rows:
        return
    if steered_by():
        raise _Obstacle(Reach(algorithm).mention("past").message(_STEERED))
    if parameters := set(filter(steered_by, graph.parameters)):
        raise NeedsValues(parameters)
