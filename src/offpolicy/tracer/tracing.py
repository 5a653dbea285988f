"""Calls a rule on symbols to get its graphs, or finds the line that keeps it from compiling."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from types import FunctionType
from typing import Any

import numpy as np

from offpolicy.algorithms.contract import Algorithm, State
from offpolicy.algorithms.counts import arguments, converter
from offpolicy.algorithms.parameters import Grid, ParameterValue
from offpolicy.common.blame import Untraceable, explain
from offpolicy.common.digests import digest, logic_digest
from offpolicy.common.errors import InputError, warn
from offpolicy.tracer.bounds import Bounds
from offpolicy.tracer.calls import as_operand
from offpolicy.tracer.graph import Graph, Node, dependants, ordered
from offpolicy.tracer.outer_tables import as_table
from offpolicy.tracer.paths import Explorer, current_path
from offpolicy.tracer.program import Program
from offpolicy.tracer.stand_ins import teach_symbols
from offpolicy.tracer.stops import STOP, is_raised_by_the_rule, stopped_by, with_stops
from offpolicy.tracer.symbols import content_of, symbol_of
from offpolicy.tracer.tensors import as_node
from offpolicy.tracer.traced import NeedsOneType, NeedsPlainNumber, NeedsValues, Traced, tensor_of
from offpolicy.tracer.transition import TracedTransition
from offpolicy.usercode.dependencies import Dependencies
from offpolicy.usercode.packing import pack
from offpolicy.usercode.purity import leaving_no_trace
from offpolicy.usercode.replacing import replace_values
from offpolicy.usercode.uses import first_except, first_use

MAX_GRAPHS = 1000
_STEERED = "a t.past(k) whose k depends on the weights cannot be compiled."
_NEVER_RAISED = (
    "a rule's numbers are NumPy's, so to divide by 0 gives inf and raises no ZeroDivisionError. "
    "Test for 0 with `if`."
)
# A parameter's bounds are at least this wide, so that most edits to a grid leave the graph alone.
_USUAL_LARGEST = 2.0**12
_DATACLASS_GUARDS = ("__setattr__", "__delattr__")  # A frozen dataclass calls `type` in these.
_built_in_graphs: dict[object, Graph] = {}


class _Obstacle(BaseException):
    """Says why a rule cannot be compiled, with the place in its message."""


def trace(algorithm: Algorithm, grids: list[Grid], size: int, built_in: bool = False) -> Program:
    """Returns the program of the instances in `grids`, on a task with `size` features."""
    user_rule = None if built_in else pack(algorithm, "the rule", must_be_pure=True)
    program = Program(tuple(grids[0]), algorithm.ranks, "", (), {}, user_rule)
    options = {name for grid in grids for name in grid if not all(map(_is_number, grid[name]))}
    if user_rule is None:
        return _Tracer(program, algorithm, grids, size).with_graphs(options)
    copy = user_rule.copy()
    dependencies = Dependencies(copy)
    functions = dependencies.functions
    if catching := first_use(functions, ZeroDivisionError):
        warn(catching.message(_NEVER_RAISED))
    if giveaway := first_giveaway(functions):
        return program.uncompiled(giveaway)
    if user_rule.pickled:  # Otherwise `copy` is the user's function itself, which must not change.
        teach_symbols(functions)
    tracer = _Tracer(program, copy, grids, size)
    try:
        try:
            return tracer.with_graphs(options)
        except _Obstacle as obstacle:
            # Only a rule that may index a table pays for the stand-ins of all its arrays.
            if not (user_rule.pickled and isinstance(obstacle.__cause__, NeedsPlainNumber)):
                raise
        copy = _with_outer_tables(user_rule.copy(), dependencies)
        return replace(tracer, algorithm=copy, has_outer_tables=True).with_graphs(options)
    except _Obstacle as obstacle:
        return replace(program, fixed=tuple(sorted(options))).uncompiled(str(obstacle))


def _with_outer_tables(copy: Algorithm, other_copy: Dependencies) -> Algorithm:
    """Changes a new copy of a rule so that its functions and its tables take symbols."""
    dependencies = Dependencies(copy)
    replace_values(dependencies, other_copy, as_table)
    teach_symbols(dependencies.functions)
    return copy


def first_giveaway(functions: list[FunctionType]) -> str:
    """Returns a message about the first code that could tell symbols from numbers, or else "".

    Such code would be traced wrongly.
    """
    functions = [function for function in functions if function.__name__ not in _DATACLASS_GUARDS]
    if type_test := first_use(functions, type):
        return type_test.message("a test of a value's type cannot be compiled.")
    if clause := first_except(functions):
        return clause.message("`except` cannot be compiled.")
    return ""


def _is_number(value: ParameterValue) -> bool:
    """Tells whether a parameter with this value can stay a symbol, which is always finite."""
    return not isinstance(value, bool | str) and math.isfinite(value)


@dataclass(frozen=True)
class _Tracer:
    """Traces one rule for the instances in `grids`, on a task with `size` features."""

    program: Program
    algorithm: Algorithm
    grids: list[Grid]
    size: int
    has_outer_tables: bool = False

    def with_graphs(self, known: set[str]) -> Program:
        """Returns the program with a graph for each combination of the `known` parameters.

        Any other parameter whose value the rule turns out to need joins them.
        """
        fixed = tuple(sorted(known))
        place = self.algorithm.place
        user_rule = self.program.user_rule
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
        if not fixed or (user_rule and user_rule.why_unsendable):
            key = digest([graph.digest for graph in graphs.values()])
        else:
            # By the code, so that one more value in the grid leaves the others' results standing.
            key = digest(
                (user_rule or Dependencies(self.algorithm)).digest, fixed, logic_digest(__name__)
            )
        return replace(self.program, fixed=fixed, graphs=graphs, digest=key)

    def _remembered(self, fixed: dict[str, ParameterValue]) -> Graph:
        """Returns `_graph(fixed)`. A built-in rule's is kept, since many tasks may ask for it."""
        # A user's rule may read what no key could cover, such as a library's settings.
        if self.program.user_rule:
            return self._graph(fixed)
        # One that keeps no matrix has the same graph for any two features or more.
        size = self.size if 2 in self.algorithm.ranks.values() else min(self.size, 2)
        key = self.algorithm, repr(fixed), size, repr(self._types)
        if key not in _built_in_graphs:
            _built_in_graphs[key] = self._graph(fixed)
        return _built_in_graphs[key]

    def _values(self, name: str) -> set[Any]:
        return {value for grid in self.grids for value in grid[name]}

    @cached_property
    def _types(self) -> dict[str, set[type]]:
        """Returns the types that each parameter has in the rule, which may vary with its value."""
        argument = converter(self.algorithm)
        return {
            name: {type(argument(name, value)) for value in self._values(name)}
            for name in self.program.parameters
        }

    def _bounds(self, name: str) -> Bounds:
        """Returns bounds that hold all of a parameter's values, with room to spare."""
        low, high = min(self._values(name)), max(self._values(name))
        largest = max(_USUAL_LARGEST, -low, high)
        if low > 0:
            return Bounds(min(1 / _USUAL_LARGEST, low), largest)
        return Bounds(0 if low == 0 else -largest, largest)

    def _graph(self, fixed: dict[str, ParameterValue], branches_at_extremes: bool = False) -> Graph:
        """Returns the graph of the rule when the `fixed` parameters have these values.

        It raises NeedsValues if more must be fixed, and _Obstacle if the rule cannot be compiled.
        """
        algorithm = self.algorithm
        names = [name for name in self.program.parameters if name not in fixed]
        free = {name: Node("parameter", (), 0, name) for name in names}
        values = arguments(algorithm, fixed)
        if self.has_outer_tables:  # A tuple that is swept may be a table too.
            values = {name: as_table(value) for name, value in values.items()}

        def call() -> dict[str, Node]:
            symbols = {n: symbol_of(Traced.of(leaf, *self._types[n])) for n, leaf in free.items()}
            return _updates(algorithm, values | symbols)

        bounds = {leaf: self._bounds(name) for name, leaf in free.items()}
        explorer = Explorer(call, self.size, bounds, branches_at_extremes, self.has_outer_tables)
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
            if branches_at_extremes:  # It comes from a list that has both.
                raise _Obstacle(explain(need, algorithm.place)) from None
            return self._graph(fixed, branches_at_extremes=True)
        except (Untraceable, Exception, SystemExit) as fault:
            # The path that failed may be one that no instance takes, or it may need a true int.
            suspects = explorer.options
            if not suspects and isinstance(fault, TypeError):
                suspects = {name for name in free if np.float64 not in self._types[name]}
            if suspects:
                raise NeedsValues(suspects) from None
            raise _Obstacle(explain(fault, algorithm.place)) from fault
        if "w" not in updates:
            raise _Obstacle(f"{algorithm.place}: the rule raises an error at every step.")
        graph = Graph(with_stops(updates, explorer.failures), tuple(free), tuple(explorer.failures))
        _require_shared_history(graph, algorithm)
        return graph


def _updates(algorithm: Algorithm, parameters: dict[str, Any]) -> dict[str, Node]:
    """Returns what each state variable becomes on one path, and whether the step stops early."""
    leaves = {name: Node("state", (), rank, name) for name, rank in algorithm.ranks.items()}
    state = State(**{name: symbol_of(Traced.of(leaf)) for name, leaf in leaves.items()})
    rule = algorithm.start()
    before = Dependencies(rule, every_attribute=True) if algorithm.is_class else None
    try:
        returned = rule(state, TracedTransition.now(), **parameters)
    except Exception as fault:
        if not is_raised_by_the_rule(fault):
            raise
        return stopped_by(fault, algorithm.place)
    algorithm.check_returned(returned)
    if current_path().printed:
        raise _Obstacle(current_path().printed)
    if before and (change := before.first_change(Dependencies(rule, every_attribute=True))):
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
    """Requires that the k of each `t.past(k)` is the same for all instances in a kernel."""
    rows = [node for node in ordered(graph.updates.values()) if node.op == "row"]

    def steered_by(*parameters: str) -> bool:
        return not dependants(rows, graph.leaves_that_vary(parameters)).isdisjoint(rows)

    if not rows:
        return
    if steered_by():
        raise _Obstacle(Dependencies(algorithm).mention("past").message(_STEERED))
    if parameters := set(filter(steered_by, graph.parameters)):
        raise NeedsValues(parameters)
