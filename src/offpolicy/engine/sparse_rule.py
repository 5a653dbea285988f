"""Splits a rule's step into work on the features that it lists, and what befalls all the others.

Where x, x′ and any earlier features are 0, most rules map a feature's state (its w, z, v, …) by
one small matrix, the same for all such *idle* features. That can be applied later, when the
feature is next needed. A product of two state vectors, such as v·z, is kept up as a scalar.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial, reduce
from itertools import compress

import numpy as np

from offpolicy.algorithms.contract import PREVIOUS
from offpolicy.common.arrays import Array, Columns, Floats, Ints
from offpolicy.engine.sparse_rounding import magnifies_rounding
from offpolicy.tracer.graph import Graph, Node, apply, const, ordered
from offpolicy.tracer.program import Program, instance_count
from offpolicy.tracer.simplify import simplify

ONE = const(1)
_LONGEST_LAG = 1000
_DEEPEST = 150  # Code is emitted by recursion.
_KEEP_ZERO = ("abs", "sqrt", "tanh", "sin", "tan", "atan", "log1p", "expm1", "min", "max")
_NOT_BY_ELEMENT = {
    "amax": "takes the largest of all features",
    "element": "picks out one feature",
    "array": "has a constant for each feature",
    "redraw": "draws again",
}
# A vector at an idle feature: a coefficient for each state vector. None if it is no such sum.
Linear = dict[str, Node] | None


class NotSparse(Exception):
    """Says what the rule does that needs every feature, or the whole run, at each step."""


@dataclass(frozen=True, eq=False)
class SparseRule:
    """Its leaves of the run are called `name lag`. A `listed` node sums over the lists it names."""

    vectors: dict[str, Node]  # What each becomes, element by element.
    scalars: dict[str, Node]
    idle: dict[tuple[str, str], Node]  # By (new, old) vector: the matrix, without its zeros.
    parameters: tuple[str, ...]

    @cached_property
    def nodes(self) -> list[Node]:
        return ordered([*self.vectors.values(), *self.scalars.values(), *self.idle.values()])

    @cached_property
    def lag(self) -> int:
        """How many steps it looks back."""
        return max((name_and_lag(node)[1] for node in self.nodes if node.op == "step"), default=0)

    @property
    def is_lazy(self) -> bool:
        return self.idle != {(name, name): ONE for name in self.vectors}


def name_and_lag(leaf: Node) -> tuple[str, int]:
    name, lag = str(leaf.value).split()
    return name, int(lag)


def _leaf(name: str, lag: int, rank: int) -> Node:
    return Node("step", (), rank, f"{name} {lag}")


def lists_in(*vectors: Node) -> list[Node]:
    """The features that these read element by element, leaving out those under a scalar."""
    seen = list(dict.fromkeys(vectors))
    for node in seen:
        seen += [arg for arg in dict.fromkeys(node.args) if arg.rank and arg not in seen]
    return sorted((node for node in seen if node.op == "step"), key=lambda node: str(node.value))


def sparse_parts(
    program: Program, parameters: Columns, listed: bool
) -> Iterator[tuple[SparseRule, Ints, list[Floats]]]:
    """Each rule that some instances need, with their rows and its parameters' values.

    Which rule an instance gets depends on its own parameters alone.
    """
    for make_rule, rows, free in _kinds(program, parameters, listed):
        rule = make_rule()
        yield rule, rows, [free[name] for name in rule.parameters]


def sparse_obstacles(program: Program, parameters: Columns, listed: bool) -> Array:
    """By instance, what keeps it from having a sparse rule, or else the empty text."""
    if program.obstacle:
        return np.full(instance_count(parameters), "runs uncompiled", object)
    obstacles = np.full(instance_count(parameters), "", object)
    for make_rule, rows, _ in _kinds(program, parameters, listed):
        try:
            make_rule()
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
            _sparse_rule(tuple(graph.updates.items()), graph.parameters, zeros, True)
            return False
    return True


def _kinds(
    program: Program, parameters: Columns, listed: bool
) -> Iterator[tuple[Callable[[], SparseRule], Ints, Columns]]:
    """Instances are of one kind if they share a graph, and the parameters that are 0."""
    for graph, rows, free in program.parts(parameters):
        is_zero = np.reshape([values == 0 for values in free.values()], (-1, len(rows))).T
        for pattern in np.unique(is_zero, axis=0) if free else [np.zeros(0)]:
            own = np.all(is_zero == pattern, axis=1)
            zeros = frozenset(compress(free, pattern))
            make = partial(
                _sparse_rule, tuple(graph.updates.items()), graph.parameters, zeros, listed
            )
            yield make, rows[own], {name: values[own] for name, values in free.items()}


@lru_cache(maxsize=256)
def _sparse_rule(
    traced: tuple[tuple[str, Node], ...],
    names: tuple[str, ...],
    zeros: frozenset[str],
    listed: bool,
) -> SparseRule:
    """For instances whose parameters `zeros` are 0. Unless `listed`, no feature is ever idle."""
    updates = _needed(_with_zeros(Graph(dict(traced), names), zeros))
    rewriter = _Rewriter(listed)
    updates = rewriter.rewritten(updates)
    vectors = {name: node for name, node in updates.items() if node.rank}
    scalars = {name: node for name, node in updates.items() if not node.rank}
    idle: dict[tuple[str, str], Node] = {}
    for name, node in vectors.items():
        if (linear := rewriter.linear[node] if listed else {name: ONE}) is None:
            raise NotSparse(f"changes s.{name} of inactive features in a way that is not linear")
        idle |= {(name, old): coefficient for old, coefficient in linear.items()}
    for a, b in rewriter.products:  # The list grows as one product needs another.
        scalars[f"{a}·{b}"] = rewriter.dot(vectors[a], vectors[b])
    if magnifies_rounding(vectors | scalars, [f"{a}·{b}" for a, b in rewriter.products]):
        raise NotSparse("divides by, compares or takes the root of a product of state vectors")
    parameters = tuple(name for name in names if name not in zeros)
    return SparseRule(vectors, scalars, idle, parameters)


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


def _lag_of(update: Node) -> float:
    if update.op == "step" and update.value == "step":
        return 0
    if update.op == "add" and update.args[1].op == "const":
        return _lag_of(update.args[0]) - float(update.args[1].value)
    raise NotSparse("looks back by a number of steps that varies")


def _times(a: Node, b: Node) -> Node:
    return b if a == ONE else a if b == ONE else apply("mul", a, b)


def _plus(a: Linear, b: Linear) -> Linear:
    if a is None or b is None:
        return None
    return a | b | {name: apply("add", a[name], b[name]) for name in a if name in b}


def _total(terms: list[Node]) -> Node:
    return reduce(lambda a, b: apply("add", a, b), terms)


class _Rewriter:
    def __init__(self, listed: bool) -> None:
        self.listed = listed
        self.linear: dict[Node, Linear] = {}
        self.products: list[tuple[str, str]] = []

    def rewritten(self, updates: dict[str, Node]) -> dict[str, Node]:
        new: dict[Node, Node] = {}
        depths: dict[Node, int] = {}
        for node in ordered(updates.values()):
            new[node] = made = self._node(node, [new[arg] for arg in node.args])
            if made.rank:
                self.linear[made] = self._linear(made)
                depths[made] = 1 + max((depths.get(arg, 0) for arg in made.args), default=0)
                if depths[made] > _DEEPEST:
                    raise NotSparse("adds up too many vectors")
        return {name: new[node] for name, node in updates.items()}

    def _node(self, node: Node, args: list[Node]) -> Node:
        if node.rank == 2 or node.op in _NOT_BY_ELEMENT:
            raise NotSparse(_NOT_BY_ELEMENT.get(node.op, "uses a matrix"))
        if node.op == "random" and node.rank:
            raise NotSparse("draws a number for each feature")
        name = str(node.value)
        if node.op == "step":
            return _leaf(PREVIOUS.get(name, name), int(name in PREVIOUS), node.rank)
        if node.op == "row":
            if not 0 <= (lag := _lag_of(node.args[0])) <= _LONGEST_LAG:
                raise NotSparse(f"looks back more than {_LONGEST_LAG:,} steps")
            return const(lag)
        if node.op in ("field", "features"):
            return _leaf(name, int(args[0].value), node.rank)
        if node.op == "dot":
            return self.dot(*args)
        if node.op == "sum":
            if self.listed and self.linear[args[0]] != {}:
                raise NotSparse("sums over all features")
            return self._listed(args[0], args[0])
        return node.with_args(args)

    def _listed(self, term: Node, *where: Node) -> Node:
        """The sum of a term that is 0 unless `where` reads an active feature."""
        names = [str(leaf.value) for leaf in lists_in(*where)] if self.listed else []
        return Node("listed", (term,), 0, ",".join(names))

    def dot(self, a: Node, b: Node) -> Node:
        term, idle_a, idle_b = apply("mul", a, b), self.linear[a], self.linear[b]
        if not self.listed or {} in (idle_a, idle_b):
            return self._listed(term, a if idle_a == {} else b)
        if idle_a is None or idle_b is None:
            raise NotSparse("sums over all features")
        # As if every feature were idle, and then the difference that the listed ones make.
        terms = [
            _times(_times(c, d), self._product(p, q))
            for p, c in idle_a.items()
            for q, d in idle_b.items()
        ]
        if lists_in(a, b):
            as_if = apply("mul", _as_if_idle(idle_a), _as_if_idle(idle_b))
            terms.append(self._listed(apply("add", term, apply("neg", as_if)), a, b))
        return _total(terms)

    def _product(self, a: str, b: str) -> Node:
        a, b = sorted((a, b))
        if (a, b) not in self.products:
            self.products.append((a, b))
        return Node("state", (), 0, f"{a}·{b}")

    def _linear(self, node: Node) -> Linear:
        if node.op == "state":
            return {str(node.value): ONE}
        if not node.args:
            return {} if node.op == "step" or node.value == 0 else None
        parts = [self._of(arg) for arg in node.args]
        match node.op:
            case "add":
                return _plus(*parts)
            case "mul":
                return self._multiplied(*node.args)
            case "fma":
                return _plus(self._multiplied(*node.args[:2]), parts[2])
            case "neg":
                return self._multiplied(const(-1), node.args[0])
            case "div" if parts[0] == {}:
                return {}
            case "div" if not node.args[1].rank:
                return self._multiplied(apply("div", ONE, node.args[1]), node.args[0])
            case "where":
                return self._chosen(node.args[0], *parts[1:])
        return {} if node.op in _KEEP_ZERO and all(part == {} for part in parts) else None

    def _of(self, node: Node) -> Linear:
        return self.linear[node] if node.rank else {} if node == const(0) else None

    def _multiplied(self, a: Node, b: Node) -> Linear:
        if {} in (self._of(a), self._of(b)):
            return {}
        scale, vector = (b, a) if a.rank else (a, b)
        if scale.rank or (linear := self._of(vector)) is None:
            return None
        return {name: _times(scale, coefficient) for name, coefficient in linear.items()}

    def _chosen(self, condition: Node, yes: Linear, no: Linear) -> Linear:
        if condition.rank:
            return no if yes == no or self._is_false_when_idle(condition) else None
        if yes is None or no is None:
            return None
        pairs = {name: (yes.get(name, const(0)), no.get(name, const(0))) for name in yes | no}
        return {
            name: a if a == b else apply("where", condition, a, b) for name, (a, b) in pairs.items()
        }

    def _is_false_when_idle(self, condition: Node) -> bool:
        """As `x > 0` is, which replacing traces ask."""
        compares_zeros = condition.op in ("lt", "ne") and all(
            self._of(a) == {} for a in condition.args
        )
        return compares_zeros or self._of(condition) == {}


def _as_if_idle(linear: dict[str, Node]) -> Node:
    return _total([_times(c, Node("state", (), 1, name)) for name, c in linear.items()])
