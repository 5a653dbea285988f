"""Calls a rule on symbols to get its graphs, or finds the line that keeps it from compiling."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from offpolicy.algorithms.blame import Untraceable, explain
from offpolicy.algorithms.contract import Algorithm, State
from offpolicy.algorithms.counts import arguments
from offpolicy.algorithms.parameters import PARAMETERS, Grid, Setting
from offpolicy.common.digests import digest, logic_digest
from offpolicy.common.errors import InputError
from offpolicy.tracer.operations import broadcast
from offpolicy.tracer.graph import Graph, Node, dependants, ordered
from offpolicy.tracer.own_rule import own_rule
from offpolicy.tracer.paths import Explorer
from offpolicy.tracer.program import Program
from offpolicy.tracer.purity import first_giveaway, leaving_no_trace
from offpolicy.tracer.reach import Reach
from offpolicy.tracer.stand_ins import teach_symbols
from offpolicy.tracer.symbols import NeedsValues, Symbol, as_node
from offpolicy.tracer.transition import TracedTransition

MAX_GRAPHS = 1000
_STEERED = "a t.past(k) whose k depends on the weights cannot be compiled."
_graphs: dict[object, Graph] = {}


class _Obstacle(Exception):
    """Why a rule cannot be compiled, with the place in its message."""


def trace(algorithm: Algorithm, grids: list[Grid], size: int, built_in: bool = False) -> Program:
    """The program of the instances in `grids`, on a task with `size` features."""
    own = None if built_in else own_rule(algorithm)
    program = Program(tuple(algorithm.parameters), algorithm.ranks, "", (), {}, own)
    options = {name for name, values in grids[0].items() if isinstance(values[0], bool | str)}
    if own is None:
        return _Tracer(program, algorithm, grids, size).with_graphs(options)
    copy = own.copy()
    functions = Reach(copy).functions
    if giveaway := first_giveaway(functions):
        return program.uncompiled(giveaway)
    if own.pickled:
        teach_symbols(functions)
    try:
        return _Tracer(program, copy, grids, size).with_graphs(options)
    except _Obstacle as obstacle:
        return replace(program, fixed=tuple(sorted(options))).uncompiled(str(obstacle))


@dataclass(frozen=True)
class _Tracer:
    program: Program
    algorithm: Algorithm
    grids: list[Grid]
    size: int

    def with_graphs(self, known: set[str]) -> Program:
        """A graph for each value of the `known` parameters, and of any that the rule asks for."""
        fixed, place, own = tuple(sorted(known)), self.algorithm.place, self.program.own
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
        if self.program.own:  # It may read what no key could cover, such as a library's settings.
            return self._graph(fixed)
        key = self.algorithm, repr(fixed), self.size
        if key not in _graphs:
            _graphs[key] = self._graph(fixed)
        return _graphs[key]

    def _graph(self, fixed: dict[str, Setting]) -> Graph:
        algorithm = self.algorithm
        free = tuple(name for name in algorithm.parameters if name not in fixed)

        def call() -> dict[str, Node]:
            symbols = {name: Symbol(Node("parameter", (), 0, name)) for name in free}
            return _updates(algorithm, arguments(algorithm, fixed) | symbols)

        explorer = Explorer(call, self.size)
        try:
            with leaving_no_trace(algorithm) if self.program.own else nullcontext():
                graph = Graph(explorer.explore({}), free)
        except (NeedsValues, InputError, _Obstacle):
            raise
        except (Exception, SystemExit) as fault:
            # The path that failed may be one that no instance takes, or it may need a true int.
            counts = filter(self._is_count, free) if isinstance(fault, TypeError) else ()
            if suspects := explorer.options or set(counts):
                raise NeedsValues(suspects) from None
            raise _Obstacle(explain(fault, algorithm.place)) from None
        _require_shared_history(graph, algorithm)
        return graph

    def _is_count(self, name: str) -> bool:
        values = (value for grid in self.grids for value in grid[name])
        return name not in PARAMETERS and all(float(value).is_integer() for value in values)


def _updates(algorithm: Algorithm, parameters: dict[str, Any]) -> dict[str, Node]:
    """What each state variable becomes, on one path."""
    ranks = algorithm.ranks
    state = State(**{name: Symbol(Node("state", (), rank, name)) for name, rank in ranks.items()})
    rule = algorithm.start()
    before = Reach(algorithm, rule) if algorithm.is_class else None
    algorithm.check_returned(rule(state, TracedTransition.now(), **parameters))
    if before and (change := before.first_change(Reach(algorithm, rule))):
        raise _Obstacle(change.message(f"'{change.name}' is kept in Python between steps."))
    updates = {}
    for name, rank in ranks.items():
        value = getattr(state, name)
        if getattr(value, "mask", None) is not None:
            raise Untraceable(f"s.{name} is given a selection, which cannot be compiled.")
        algorithm.check_rank(name, as_node(value).rank)
        updates[name] = broadcast(as_node(value), rank)
    return updates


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
