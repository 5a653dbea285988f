"""Rewrites a rule's graph into the nodes that the sparse kernel is emitted from.

Two kinds of node change, and an operation that is not named here makes the rule not sparse.

- All that is read from the run, `t.past(k)` included, becomes a `step` leaf with a name and a lag.
- A dot product or a sum becomes a `listed` node, which sums its argument over the features of the
  leaves that it names. One that names none sums over all features.
"""

import math
from itertools import permutations

from offpolicy.engine.sparse.doubts import unless_finite
from offpolicy.engine.sparse.linear import Condition, IdleForms
from offpolicy.engine.sparse.running_products import RunningProducts, only_scales_vectors
from offpolicy.tracer.fields import PREVIOUS, lag_of
from offpolicy.tracer.graph import (
    BITWISE,
    COMPARISONS,
    LIBRARY_CALLS,
    ONE,
    ZERO,
    Graph,
    Node,
    apply,
    const,
    ordered,
)

_LONGEST_LAG = 1000
_DEEPEST = 150  # Code is emitted by recursion.
# Operations that stay as they are, since they work element by element.
_BY_ELEMENT = (
    *("const", "state", "parameter", "random", "add", "neg", "mul", "div", "fma", "pow", "where"),
    *("min", "max", "abs", "sqrt", "exp", "log", "floor", "ceil", "trunc", "rint"),
    "entry",
    *BITWISE,
    *COMPARISONS,
    *LIBRARY_CALLS,
)
_REASONS = {
    "amax": "takes the largest of all features",
    "element": "picks out one feature",
    "array": "has a constant for each feature",
    "redraw": "draws again",
}


class NotSparse(Exception):
    """Says what the rule does that needs every feature, or the whole run, at each step."""


def name_and_lag(leaf: Node) -> tuple[str, int]:
    """Returns what a leaf from `step_leaf` reads, and from how many steps back."""
    name, lag = str(leaf.value).split()
    return name, int(lag)


def step_leaf(name: str, lag: int, rank: int) -> Node:
    """Returns the leaf for a field or a feature vector of the step `lag` before this one."""
    return Node("step", (), rank, f"{name} {lag}")


def _vectors_under(*vectors: Node) -> list[Node]:
    """Returns these vectors and the vectors that they read, leaving out those under a scalar."""
    seen = list(dict.fromkeys(vectors))
    for node in seen:
        seen += [arg for arg in dict.fromkeys(node.args) if arg.rank and arg not in seen]
    return seen


def lists_in(*vectors: Node) -> list[Node]:
    """Returns the leaves, such as x and x′, that these vectors read element by element."""
    leaves = (node for node in _vectors_under(*vectors) if node.op == "step")
    return sorted(leaves, key=lambda node: str(node.value))


def _listed_sum(term: Node, *where: Node) -> Node:
    """Returns the sum of a term over the features listed by the leaves that `where` reads."""
    names = [str(leaf.value) for leaf in lists_in(*where)]
    return Node("listed", (term,), 0, ",".join(names)) if names else ZERO


def lists_summed_by(node: Node) -> list[Node] | None:
    """Returns the leaves whose features a `listed` node sums over, or None for all features."""
    return [Node("step", (), 1, name) for name in str(node.value).split(",") if name] or None


class Rewriter:
    """Rewrites the `traced` updates as `updates`: for a sparse step, or else for a full one."""

    def __init__(self, traced: dict[str, Node], skips_idle: bool) -> None:
        self.traced, self.skips_idle = traced, skips_idle
        self.forms = IdleForms()
        learned = {leaf.value for leaf in Graph(traced, ()).leaves_that_vary(())}
        self.products = RunningProducts(self.forms, _listed_sum, set(traced) - learned)
        self.summed: list[Node] = []  # Vectors whose idle features a sum leaves out.
        self.doubts: list[Node] = []  # One for each dot product of state vectors.
        self.originals: dict[Node, Node] = {}  # The traced node behind each rewritten one.
        new: dict[Node, Node] = {}
        depths: dict[Node, int] = {}
        for node in ordered(traced.values()):
            new[node] = rewritten = self._rewritten(node, [new[arg] for arg in node.args])
            self.originals[rewritten] = node
            if rewritten.rank:
                self.forms.of(rewritten)  # Cached from the leaves up, so it never recurses far.
                below = [depths.get(arg, 0) for arg in rewritten.args]
                depths[rewritten] = 1 + max(below, default=0)
                if depths[rewritten] > _DEEPEST:
                    raise NotSparse("adds up too many vectors")
        self.updates = {name: new[node] for name, node in traced.items()}

    def conditions(self) -> tuple[list[Node], list[Condition]]:
        """Returns what makes it right to skip idle features.

        That is a doubt for each scalar that must be finite, which the kernel checks as it runs,
        and a condition for each traced vector that must be, which is proved beforehand.
        """
        vectors = [node for node in self.updates.values() if node.rank]
        scalars, to_prove = [], []
        for condition in self.forms.conditions([*vectors, *self.summed]):
            node = condition.node
            if node.rank:
                to_prove.append(Condition(self.originals[node], condition.divides))
                for vector in _vectors_under(node):
                    scalars += [arg for arg in vector.args if not arg.rank]
            else:
                scalars.append(apply("div", ONE, node) if condition.divides else node)
        return [unless_finite(scalar) for scalar in dict.fromkeys(scalars)], to_prove

    def _rewritten(self, node: Node, args: list[Node]) -> Node:
        """Returns the new form of a traced node, given its rewritten arguments."""
        name = str(node.value)
        if node.rank == 2:
            raise NotSparse("uses a matrix")
        if node.op == "random" and node.rank:
            raise NotSparse("draws a number for each feature")
        if node.op == "entry" and node.rank:
            raise NotSparse(_REASONS["array"])
        match node.op:
            case "step" if name in PREVIOUS:
                return step_leaf(PREVIOUS[name], 1, node.rank)
            case "step":
                return step_leaf(name, 0, node.rank)
            case "row":
                if (lag := lag_of(node)) == math.inf:
                    raise NotSparse("looks back by a number of steps that varies")
                if not 0 <= lag <= _LONGEST_LAG:
                    raise NotSparse(f"looks back more than {_LONGEST_LAG:,} steps")
                return const(lag)
            case "field" | "features":
                return step_leaf(name, int(args[0].value), node.rank)
            case "dot":
                return self._dot(node, *args)
            case "sum":
                return self._sum(args[0], args[0])
        if node.op not in _BY_ELEMENT:
            raise NotSparse(_REASONS.get(node.op, f"uses the operation '{node.op}'"))
        return node.with_args(args)

    def _sum(self, term: Node, sparse_factor: Node) -> Node:
        """Returns Σ term. In a sparse step, `sparse_factor` must make it 0 at idle features."""
        if not self.skips_idle:
            return Node("listed", (term,), 0)
        if self.forms.of(term) != {}:
            raise NotSparse("sums over all features")
        self.summed.append(term)
        return _listed_sum(term, sparse_factor)

    def _dot(self, traced: Node, a: Node, b: Node) -> Node:
        """Returns a·b, from running products if neither vector is 0 at idle features."""
        idle_a, idle_b = self.forms.of(a), self.forms.of(b)
        if not (self.skips_idle and idle_a and idle_b):
            return self._sum(apply("mul", a, b), a if idle_a == {} else b)
        self.summed += [a, b]
        self.doubts.append(self.products.doubt(a, b, only_scales_vectors(traced, self.traced)))
        return self.products.dot(a, b)


def with_differences_kept(traced: dict[str, Node]) -> dict[str, Node]:
    """Returns updates with a new variable for each difference that is 0 at idle features.

    A rule that keeps old = w may compute (w − old)·(w − old). From the running products w·w, w·old
    and old·old, that would cancel at every step. With w − old as a variable, it needs none of them.
    """
    rewriter = Rewriter(traced, skips_idle=True)
    new: dict[Node, Node] = {}
    kept: dict[str, Node] = {}
    differences = {
        _minus(Node("state", (), 1, a), Node("state", (), 1, b)): (a, b)
        for a, b in permutations([name for name, node in traced.items() if node.rank], 2)
        if rewriter.forms.of(_minus(rewriter.updates[a], rewriter.updates[b])) == {}
    }
    for node in ordered(traced.values()):
        if node in differences:
            new[node] = Node("state", (), 1, " − ".join(differences[node]))
        else:
            new[node] = node.with_args(new[arg] for arg in node.args)
    for node, (a, b) in differences.items():
        if node in new:
            kept[str(new[node].value)] = _minus(new[traced[a]], new[traced[b]])
    return {name: new[node] for name, node in traced.items()} | kept


def _minus(a: Node, b: Node) -> Node:
    return apply("add", a, apply("neg", b))
