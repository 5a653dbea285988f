"""Derives a rule's sparse step, its idle matrix and its full step, or says why it has none.

A parameter that is 0 can make a rule simpler, as λ = 0 removes the trace. So instances are told
apart by which of their parameters are 0, and each kind gets a separate `SparseRule`.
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
from offpolicy.tracer.graph import FAILURE, ZERO, Failure, Graph, Node, const, ordered
from offpolicy.tracer.program import Program, instance_count
from offpolicy.tracer.simplify import simplify


@dataclass(frozen=True)
class StepUpdates:
    """Holds what each state variable becomes in one step, in the nodes of `rewriting.py`."""

    vectors: dict[str, Node]
    scalars: dict[str, Node]

    @property
    def outputs(self) -> list[Node]:
        return [*self.vectors.values(), *self.scalars.values()]


@dataclass(frozen=True, eq=False)
class SparseRule:
    """Holds all that the sparse kernel is emitted from."""

    parameters: tuple[str, ...]  # Without those that are 0.
    full_step: StepUpdates
    sparse_step: StepUpdates | None  # None for dense features, of which none is ever idle.
    idle_matrix: dict[Entry, Node]  # Without its zeros.
    doubt: Node  # Unless this is 0, the sparse step cannot be trusted.
    conditions: list[Condition]  # What must be proved of an instance before it may use the rule.
    failures: tuple[Failure, ...]  # The scalar FAILURE holds a place in these, from 1.

    @property
    def vectors(self) -> list[str]:
        return list(self.full_step.vectors)

    @cached_property
    def lag(self) -> int:
        """Returns how many steps the rule looks back."""
        leaves = (node for node in ordered(self.full_step.outputs) if node.op == "step")
        return max((name_and_lag(leaf)[1] for leaf in leaves), default=0)

    @cached_property
    def entries(self) -> list[Entry]:
        """Returns the entries that the tables of idle matrices need, if idle features change."""
        return changing_entries(self.idle_matrix, self.vectors) if self.sparse_step else []


def sparse_parts(
    program: Program, parameters: Columns, listed: bool
) -> Iterator[tuple[SparseRule, Ints, list[Floats]]]:
    """Yields each sparse rule that the instances need, with their rows and its parameters' values.

    `listed` says whether the stream lists its features. No instance may have an obstacle.
    """
    for graph, zeros, rows, free in _by_graph_and_zeros(program, parameters):
        rule = _sparse_rule(graph, zeros, listed, program.measured)
        yield rule, rows, [free[name] for name in rule.parameters]


def sparse_obstacles(program: Program, parameters: Columns, listed: bool) -> Array:
    """Returns what keeps each instance from the sparse kernel, or else the empty text."""
    if program.obstacle:
        return np.full(instance_count(parameters), "runs uncompiled", object)
    obstacles = np.full(instance_count(parameters), "", object)
    for graph, zeros, rows, free in _by_graph_and_zeros(program, parameters):
        try:
            if conditions := _sparse_rule(graph, zeros, listed, program.measured).conditions:
                updates = _updates(graph, zeros, program.measured)
                obstacles[rows] = _unproved(conditions, updates, free, len(rows))
        except NotSparse as obstacle:
            obstacles[rows] = str(obstacle)
    return obstacles


def is_never_sparse(program: Program) -> bool:
    """Returns whether listed features give no sparse rule even with all parameters but α at 0.

    The answer must not depend on the grid, so it is False for a rule whose graphs do.
    """
    if program.obstacle:
        return True
    if program.fixed:
        return False
    graph = program.graphs[()]
    for zeros in (frozenset(), frozenset(graph.parameters) - {"alpha"}):
        with suppress(NotSparse):
            _sparse_rule(graph, zeros, True, program.measured)
            return False
    return True


def _equal_rows(columns: list[Array], count: int) -> Iterator[tuple[list[int], Ints]]:
    """Yields each combination of values in some columns of `count` rows, and the rows with it."""
    table = np.reshape(columns, (-1, count)).T
    for pattern in np.unique(table, axis=0) if columns else table[:1]:
        yield pattern.tolist(), np.flatnonzero(np.all(table == pattern, axis=1))


def _by_graph_and_zeros(
    program: Program, parameters: Columns
) -> Iterator[tuple[Graph, frozenset[str], Ints, Columns]]:
    """Yields (graph, parameters that are 0, rows, parameters' values) for each kind of instance."""
    for graph, rows, free in program.parts(parameters):
        for is_zero, alike in _equal_rows([values == 0 for values in free.values()], len(rows)):
            zeros = frozenset(compress(free, is_zero))
            yield graph, zeros, rows[alike], {name: values[alike] for name, values in free.items()}


def _unproved(
    conditions: list[Condition], updates: dict[str, Node], free: Columns, count: int
) -> Array:
    """Returns the obstacle of each instance for which a condition may fail, or the empty text."""
    obstacles = np.full(count, "", object)
    for numbers, alike in _equal_rows([range_numbers(values) for values in free.values()], count):
        bounds = {name: RANGES[number] for name, number in zip(free, numbers, strict=True)}
        if condition := first_unproved(conditions, updates, bounds):
            value = "0/0" if condition.divides else "0 times inf"
            obstacles[alike] = f"may give {value} at an inactive feature"
    return obstacles


@lru_cache(maxsize=256)
def _sparse_rule(
    graph: Graph, zeros: frozenset[str], listed: bool, measured: tuple[str, ...]
) -> SparseRule:
    """Returns the rule for instances whose parameters `zeros` are 0, or raises NotSparse."""
    if FAILURE in graph.updates and not graph.fails_by_the_run_alone:
        raise NotSparse("can fail, as at an `assert`")
    updates = _updates(graph, zeros, measured)
    if listed:
        updates = with_differences_kept(updates)
    parameters = tuple(name for name in graph.parameters if name not in zeros)
    full = _by_rank(Rewriter(updates, skips_idle=False).updates)
    if not listed:
        return SparseRule(parameters, full, None, {}, ZERO, [], graph.failures)

    rewriter = Rewriter(updates, skips_idle=True)
    sparse = _by_rank(rewriter.updates)
    matrix: dict[Entry, Node] = {}
    for name, node in sparse.vectors.items():
        if (linear := rewriter.forms.of(node)) is None:
            raise NotSparse(f"changes s.{name} of inactive features in a way that is not linear")
        matrix |= {(name, old): coefficient for old, coefficient in linear.items()}

    # Both steps keep extra scalars: the running products, and bounds on the tables' growth.
    growths, growth_doubts = growth(matrix, list(sparse.vectors))
    sparse.scalars.update(rewriter.products.updated(sparse.vectors) | growths)
    full.scalars.update(rewriter.products.recomputed(full.vectors) | dict.fromkeys(growths, ZERO))

    scalar_doubts, conditions = rewriter.conditions()
    matrix_doubts = [*growth_doubts, *feedback_doubts(matrix, list(sparse.vectors))]
    doubt = total([*scalar_doubts, *rewriter.doubts, *matrix_doubts])
    return SparseRule(parameters, full, sparse, matrix, doubt, conditions, graph.failures)


def _by_rank(updates: dict[str, Node]) -> StepUpdates:
    vectors = {name: node for name, node in updates.items() if node.rank}
    return StepUpdates(vectors, {name: node for name, node in updates.items() if not node.rank})


def _updates(graph: Graph, zeros: frozenset[str], measured: tuple[str, ...]) -> dict[str, Node]:
    """Returns the updates that matter to the measures when the parameters `zeros` are 0."""
    return _needed(_with_zeros(graph, zeros), measured)


def _with_zeros(graph: Graph, zeros: frozenset[str]) -> dict[str, Node]:
    """Returns every variable's simplified update when the parameters `zeros` are 0."""
    new: dict[Node, Node] = {}
    for node in ordered(graph.updates.values()):
        is_zero = node.op == "parameter" and node.value in zeros
        new[node] = const(0) if is_zero else node.with_args(new[arg] for arg in node.args)
    unchanged = {name: Node("state", (), node.rank, name) for name, node in graph.updates.items()}
    updates = {name: new[node] for name, node in graph.updates.items()}
    return unchanged | simplify(Graph(updates, graph.parameters), {})


def _needed(updates: dict[str, Node], measured: tuple[str, ...]) -> dict[str, Node]:
    """Returns the updates of some variables and of all they depend on. At λ = 0, w needs no z."""
    names = [name for name in (*measured, FAILURE) if name in updates]
    for name in names:
        read = (str(node.value) for node in ordered([updates[name]]) if node.op == "state")
        names += [other for other in read if other not in names]
    return {name: updates[name] for name in names}
