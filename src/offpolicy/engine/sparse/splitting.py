"""Splits a rule's step into work on the features that it lists, and what befalls all the others.

Where x, x′ and any earlier features are 0, most rules map a feature's state (its w, z, v, …) by
one small matrix, the same for all such *idle* features. That can be applied later, when the
feature is next needed. A product of two state vectors, such as v·z, is kept up as a scalar.
Where such a shortcut is in doubt, a lane takes the step plainly, over all features.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import compress

import numpy as np

from offpolicy.common.arrays import Array, Columns, Floats, Ints
from offpolicy.engine.sparse.doubts import Entry, changing_entries, feedback_doubts, growth
from offpolicy.engine.sparse.linear import Condition, total
from offpolicy.engine.sparse.proofs import RANGES, first_unproved, range_numbers
from offpolicy.engine.sparse.rewriting import (
    NotSparse,
    Rewriter,
    name_and_lag,
    with_differences_kept,
)
from offpolicy.tracer.graph import FAILURE, ZERO, Graph, Node, const, ordered
from offpolicy.tracer.program import Program, instance_count
from offpolicy.tracer.simplify import simplify


@dataclass(frozen=True)
class Step:
    """Its leaves of the run are called `name lag`. A `listed` node sums over the lists it names."""

    vectors: dict[str, Node]  # What each becomes, element by element.
    scalars: dict[str, Node]

    @property
    def outputs(self) -> list[Node]:
        return [*self.vectors.values(), *self.scalars.values()]


@dataclass(frozen=True, eq=False)
class SparseRule:
    """A rule's step in two forms. Dense features have only the plain one."""

    parameters: tuple[str, ...]
    plain: Step  # Over all features.
    quick: Step | None  # Over the listed ones.
    idle: dict[Entry, Node]  # The quick step's matrix, without its zeros.
    doubt: Node  # Unless this is 0, the quick step cannot be trusted.
    conditions: list[Condition]  # What must be proved of an instance before it may use the rule.

    @property
    def vectors(self) -> list[str]:
        return list(self.plain.vectors)

    @cached_property
    def lag(self) -> int:
        """How many steps it looks back."""
        leaves = (node for node in ordered(self.plain.outputs) if node.op == "step")
        return max((name_and_lag(leaf)[1] for leaf in leaves), default=0)

    @cached_property
    def entries(self) -> list[Entry]:
        """Those that the tables of idle matrices hold."""
        return changing_entries(self.idle, self.vectors) if self.quick else []

    @property
    def is_lazy(self) -> bool:
        return bool(self.entries)


def sparse_parts(
    program: Program, parameters: Columns, listed: bool
) -> Iterator[tuple[SparseRule, Ints, list[Floats]]]:
    """Each rule that some instances need, with their rows and its parameters' values.

    Which rule an instance gets depends on its own parameters alone. None may have an obstacle.
    """
    for graph, zeros, rows, free in _kinds(program, parameters):
        rule = _sparse_rule(graph, zeros, listed)
        yield rule, rows, [free[name] for name in rule.parameters]


def sparse_obstacles(program: Program, parameters: Columns, listed: bool) -> Array:
    """By instance, what keeps it from having a sparse rule, or else the empty text."""
    if program.obstacle:
        return np.full(instance_count(parameters), "runs uncompiled", object)
    obstacles = np.full(instance_count(parameters), "", object)
    for graph, zeros, rows, free in _kinds(program, parameters):
        try:
            if conditions := _sparse_rule(graph, zeros, listed).conditions:
                obstacles[rows] = _unproved(conditions, _updates(graph, zeros), free, len(rows))
        except NotSparse as obstacle:
            obstacles[rows] = str(obstacle)
    return obstacles


def is_never_sparse(program: Program) -> bool:
    """Returns whether listed features give no sparse rule even with all parameters but α at 0.

    The answer does not depend on the grid, so it is no for a rule whose graphs do.
    """
    if program.obstacle:
        return True
    if program.fixed:
        return False
    graph = program.graphs[()]
    for zeros in (frozenset(), frozenset(graph.parameters) - {"alpha"}):
        with suppress(NotSparse):
            _sparse_rule(graph, zeros, True)
            return False
    return True


def _alike(kinds: list[Array], count: int) -> Iterator[tuple[list[int], Ints]]:
    """Yields each combination of values in some columns of `count` rows, and the rows with it."""
    table = np.reshape(kinds, (-1, count)).T
    for pattern in np.unique(table, axis=0) if kinds else table[:1]:
        yield pattern.tolist(), np.flatnonzero(np.all(table == pattern, axis=1))


def _kinds(
    program: Program, parameters: Columns
) -> Iterator[tuple[Graph, frozenset[str], Ints, Columns]]:
    """Yields the instances that share a graph, and the parameters that are 0."""
    for graph, rows, free in program.parts(parameters):
        for is_zero, own in _alike([values == 0 for values in free.values()], len(rows)):
            zeros = frozenset(compress(free, is_zero))
            yield graph, zeros, rows[own], {name: values[own] for name, values in free.items()}


def _unproved(
    conditions: list[Condition], updates: dict[str, Node], free: Columns, count: int
) -> Array:
    """Returns the obstacle of each instance for which a condition may fail, or the empty text."""
    obstacles = np.full(count, "", object)
    for numbers, own in _alike([range_numbers(values) for values in free.values()], count):
        bounds = {name: RANGES[number] for name, number in zip(free, numbers, strict=True)}
        if condition := first_unproved(conditions, updates, bounds):
            value = "0/0" if condition.divides else "0 times inf"
            obstacles[own] = f"may give {value} at an inactive feature"
    return obstacles


@lru_cache(maxsize=256)
def _sparse_rule(graph: Graph, zeros: frozenset[str], listed: bool) -> SparseRule:
    """For instances whose parameters `zeros` are 0. Unless `listed`, no feature is ever idle."""
    if FAILURE in graph.updates:
        raise NotSparse("can fail, as at an `assert`")
    updates = _updates(graph, zeros)
    if listed:
        updates = with_differences_kept(updates)
    parameters = tuple(name for name in graph.parameters if name not in zeros)
    plain = _split(Rewriter(updates, skips=False).updates)
    if not listed:
        return SparseRule(parameters, plain, None, {}, ZERO, [])

    rewriter = Rewriter(updates, skips=True)
    quick = _split(rewriter.updates)
    idle: dict[Entry, Node] = {}
    for name, node in quick.vectors.items():
        if (linear := rewriter.forms.of(node)) is None:
            raise NotSparse(f"changes s.{name} of inactive features in a way that is not linear")
        idle |= {(name, old): coefficient for old, coefficient in linear.items()}
    growths, growth_doubts = growth(idle, list(quick.vectors))
    quick.scalars.update(rewriter.products.kept_up(quick.vectors) | growths)
    plain.scalars.update(rewriter.products.afresh(plain.vectors) | dict.fromkeys(growths, ZERO))
    scalar_doubts, conditions = rewriter.conditions()
    idle_doubts = [*growth_doubts, *feedback_doubts(idle, list(quick.vectors))]
    doubt = total([*scalar_doubts, *rewriter.doubts, *idle_doubts])
    return SparseRule(parameters, plain, quick, idle, doubt, conditions)


def _split(updates: dict[str, Node]) -> Step:
    vectors = {name: node for name, node in updates.items() if node.rank}
    return Step(vectors, {name: node for name, node in updates.items() if not node.rank})


def _updates(graph: Graph, zeros: frozenset[str]) -> dict[str, Node]:
    return _needed(_with_zeros(graph, zeros))


def _with_zeros(graph: Graph, zeros: frozenset[str]) -> dict[str, Node]:
    new: dict[Node, Node] = {}
    for node in ordered(graph.updates.values()):
        is_zero = node.op == "parameter" and node.value in zeros
        new[node] = const(0) if is_zero else node.with_args(new[arg] for arg in node.args)
    unchanged = {name: Node("state", (), node.rank, name) for name, node in graph.updates.items()}
    updates = {name: new[node] for name, node in graph.updates.items()}
    return unchanged | simplify(Graph(updates, graph.parameters), {})


def _needed(updates: dict[str, Node]) -> dict[str, Node]:
    """The weights, and the state that they depend on. With λ = 0 that leaves out the trace."""
    names = ["w"]
    for name in names:
        read = (str(node.value) for node in ordered([updates[name]]) if node.op == "state")
        names += [other for other in read if other not in names]
    return {name: updates[name] for name in names}
