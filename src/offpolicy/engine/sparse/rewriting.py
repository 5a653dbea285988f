"""Rewrites a rule's graph so that it reads a stream's records, and sums over listed features."""

from itertools import permutations

from offpolicy.algorithms.contract import OWN, PREVIOUS
from offpolicy.engine.sparse.doubts import unless_finite
from offpolicy.engine.sparse.linear import Condition, IdleForms
from offpolicy.engine.sparse.running_products import Products, only_scales_vectors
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
_FIELDS = (*OWN, *PREVIOUS, *PREVIOUS.values(), "x", "x_next", "step")
# Operations that stay as they are, since each element of the result needs only its own.
_BY_ELEMENT = (
    *("const", "state", "parameter", "random", "add", "neg", "mul", "div", "fma", "pow", "where"),
    *("min", "max", "abs", "sqrt", "exp", "log", "floor", "ceil", "trunc", "rint"),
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
    name, lag = str(leaf.value).split()
    return name, int(lag)


def _leaf(name: str, lag: int, rank: int) -> Node:
    return Node("step", (), rank, f"{name} {lag}")


def _under(vectors: tuple[Node, ...]) -> list[Node]:
    """Returns these vectors and the vectors that they read, leaving out those under a scalar."""
    seen = list(dict.fromkeys(vectors))
    for node in seen:
        seen += [arg for arg in dict.fromkeys(node.args) if arg.rank and arg not in seen]
    return seen


def lists_in(*vectors: Node) -> list[Node]:
    """Returns the features that these vectors read element by element."""
    leaves = (node for node in _under(vectors) if node.op == "step")
    return sorted(leaves, key=lambda node: str(node.value))


def _listed(term: Node, *where: Node) -> Node:
    """Returns the sum of a term over the active features that `where` reads."""
    names = [str(leaf.value) for leaf in lists_in(*where)]
    return Node("listed", (term,), 0, ",".join(names)) if names else ZERO


def _lag_of(update: Node) -> float:
    if update.op == "step" and update.value == "step":
        return 0
    if update.op == "add" and update.args[1].op == "const":
        return _lag_of(update.args[0]) - float(update.args[1].value)
    raise NotSparse("looks back by a number of steps that varies")


class Rewriter:
    """Rewrites `traced` as `updates`. Unless it `skips` idle features, its sums are over all."""

    def __init__(self, traced: dict[str, Node], skips: bool) -> None:
        self.traced, self.skips = traced, skips
        self.forms = IdleForms()
        learned = {leaf.value for leaf in Graph(traced, ()).leaves_that_vary(())}
        self.products = Products(self.forms, _listed, set(traced) - learned)
        self.summed: list[Node] = []  # Vectors whose idle features a sum leaves out.
        self.doubts: list[Node] = []  # Of the dot products.
        self.originals: dict[Node, Node] = {}
        new: dict[Node, Node] = {}
        depths: dict[Node, int] = {}
        for node in ordered(traced.values()):
            new[node] = made = self._node(node, [new[arg] for arg in node.args])
            self.originals[made] = node
            if made.rank:
                self.forms.of(made)  # Known from the leaves up, it never recurses far.
                depths[made] = 1 + max((depths.get(arg, 0) for arg in made.args), default=0)
                if depths[made] > _DEEPEST:
                    raise NotSparse("adds up too many vectors")
        self.updates = {name: new[node] for name, node in traced.items()}

    def conditions(self) -> tuple[list[Node], list[Condition]]:
        """Returns what skipping rests on: doubts of scalars, and conditions on traced vectors."""
        vectors = [node for node in self.updates.values() if node.rank]
        scalars, to_prove = [], []
        for condition in self.forms.conditions([*vectors, *self.summed]):
            node = condition.node
            if node.rank:
                to_prove.append(Condition(self.originals[node], condition.divides))
                scalars += [arg for each in _under((node,)) for arg in each.args if not arg.rank]
            else:
                scalars.append(apply("div", ONE, node) if condition.divides else node)
        return [unless_finite(scalar) for scalar in dict.fromkeys(scalars)], to_prove

    def _node(self, node: Node, args: list[Node]) -> Node:
        name = str(node.value)
        if node.rank == 2:
            raise NotSparse("uses a matrix")
        if node.op == "random" and node.rank:
            raise NotSparse("draws a number for each feature")
        if node.op in ("step", "field", "features") and name not in _FIELDS:
            raise NotSparse(f"reads t.{name}")
        match node.op:
            case "step":
                return _leaf(PREVIOUS.get(name, name), int(name in PREVIOUS), node.rank)
            case "row":
                if not 0 <= (lag := _lag_of(node.args[0])) <= _LONGEST_LAG:
                    raise NotSparse(f"looks back more than {_LONGEST_LAG:,} steps")
                return const(lag)
            case "field" | "features":
                return _leaf(name, int(args[0].value), node.rank)
            case "dot":
                return self._dot(node, *args)
            case "sum":
                return self._sum(args[0], args[0])
        if node.op not in _BY_ELEMENT:
            raise NotSparse(_REASONS.get(node.op, f"uses the operation '{node.op}'"))
        return node.with_args(args)

    def _sum(self, term: Node, sparse_factor: Node) -> Node:
        if not self.skips:
            return Node("listed", (term,), 0)
        if self.forms.of(term) != {}:
            raise NotSparse("sums over all features")
        self.summed.append(term)
        return _listed(term, sparse_factor)

    def _dot(self, traced: Node, a: Node, b: Node) -> Node:
        idle_a, idle_b = self.forms.of(a), self.forms.of(b)
        if not (self.skips and idle_a and idle_b):
            return self._sum(apply("mul", a, b), a if idle_a == {} else b)
        self.summed += [a, b]
        self.doubts.append(self.products.doubt(a, b, only_scales_vectors(traced, self.traced)))
        return self.products.dot(a, b)


def with_differences_kept(traced: dict[str, Node]) -> dict[str, Node]:
    """Returns updates in which each difference that an idle step makes 0 is a variable of its own.

    Then (w − old)·(w − old) needs no w·w, from which it would cancel at every step.
    """
    rewriter = Rewriter(traced, skips=True)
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
