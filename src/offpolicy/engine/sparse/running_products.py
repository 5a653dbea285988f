"""Keeps up the products of state vectors, such as v·z, with a bound on the rounding of each.

Beside a product goes its *mass*: the sum of the sizes of all that was ever added into it, scaled
since as it was. Its rounding is a few times 2⁻⁵³ of that, however much has cancelled.
"""

from collections.abc import Callable

from offpolicy.engine.sparse.doubts import unless_at_most, unless_finite
from offpolicy.engine.sparse.linear import IdleForms, times, total
from offpolicy.tracer.graph import Node, apply, const, dependants, ordered

# A dot product is trusted while its mass is at most this many times the size of its terms.
_MOST_CANCELLED = const(2.0**16)
# What a step can lose to underflow, as a mass, and the mass that is too small to matter.
_UNDERFLOW, _NEGLIGIBLE = const(1e-290), const(1e-260)
_POLYNOMIAL = ("add", "neg", "mul", "fma")
# Gives the sum of a term over the features that some vectors list.
Listed = Callable[..., Node]


def _size(node: Node) -> Node:
    return apply("abs", node)


def _scalar(name: str) -> Node:
    return Node("state", (), 0, name)


def _vector(name: str) -> Node:
    return Node("state", (), 1, name)


class Products:
    """Makes dot products from the kept-up products, and notes which of those are needed."""

    def __init__(self, forms: IdleForms, listed: Listed, traces: set[str]) -> None:
        self.forms, self.listed = forms, listed
        self.traces = traces  # The state that does not depend on the weights.
        self.pairs: dict[str, tuple[str, str]] = {}

    def dot(self, a: Node, b: Node) -> Node:
        """Returns a·b, for vectors that are sums of state vectors at idle features."""
        return total([*self._idle_terms(a, b), self.listed(apply("mul", a, b), a, b)])

    def doubt(self, a: Node, b: Node, only_scales: bool) -> Node:
        """Returns the doubt that a·b is lost in rounding, or has overflowed.

        The yardstick is a lower bound on Σ|aᵢbᵢ|, to which a plain sum's rounding is proportional.
        """
        yardstick = [_size(self.dot(a, b)), self._listed_size(a, b)]
        sums = [form for form in map(self.forms.of, (a, b)) if form and len(form) > 1]
        if only_scales and len(sums) == 1 and self.traces.issuperset(sums[0]):
            # HTD's (z − z_b)·v is 0 on-policy. It need be no more exact than z·v and z_b·v are.
            yardstick = [_size(term) for term in self._idle_terms(a, b)]
            yardstick.append(self.listed(apply("mul", _uncancelled(a), _uncancelled(b)), a, b))
        mass, limit = self._mass(a, b), apply("fma", _MOST_CANCELLED, total(yardstick), _NEGLIGIBLE)
        return total([unless_at_most(mass, limit), unless_finite(mass)])

    def kept_up(self, vectors: dict[str, Node]) -> dict[str, Node]:
        """Returns what each product and its mass become, given what the vectors do."""
        updates: dict[str, Node] = {}
        # One product's update can need another.
        while missing := [name for name in self.pairs if name not in updates]:
            for name in missing:
                a, b = (vectors[vector] for vector in self.pairs[name])
                updates[name] = self.dot(a, b)
                mass = total([self._mass(a, b), self._listed_size(a, b), _UNDERFLOW])
                updates[f"|{name}|"] = mass
        return updates

    def afresh(self, vectors: dict[str, Node]) -> dict[str, Node]:
        """Returns the same, as sums over all features."""
        updates = {}
        for name, (p, q) in self.pairs.items():
            term = apply("mul", vectors[p], vectors[q])
            updates[name] = Node("listed", (term,), 0)
            updates[f"|{name}|"] = total([Node("listed", (_size(term),), 0), _UNDERFLOW])
        return updates

    def _expanded(self, a: Node, b: Node) -> list[tuple[Node, str]]:
        """Returns a·b as if every feature were idle: products by name, with their coefficients."""
        terms = []
        for p, c in (self.forms.of(a) or {}).items():
            for q, d in (self.forms.of(b) or {}).items():
                first, second = sorted((p, q))
                self.pairs[f"{first}·{second}"] = first, second
                terms.append((times(c, d), f"{first}·{second}"))
        return terms

    def _idle_terms(self, a: Node, b: Node) -> list[Node]:
        """Returns the terms of a·b over the features that are idle."""
        terms = []
        for coefficient, name in self._expanded(a, b):
            of_listed = self.listed(apply("mul", *map(_vector, self.pairs[name])), a, b)
            terms.append(times(coefficient, total([_scalar(name), apply("neg", of_listed)])))
        return terms

    def _mass(self, a: Node, b: Node) -> Node:
        return total(
            times(_size(coefficient), total([_scalar(f"|{name}|"), _size(_scalar(name))]))
            for coefficient, name in self._expanded(a, b)
        )

    def _listed_size(self, a: Node, b: Node) -> Node:
        return self.listed(_size(apply("mul", a, b)), a, b)


def _uncancelled(vector: Node) -> Node:
    """Returns the size that a vector would have if none of its terms cancelled."""
    sizes: dict[Node, Node] = {}
    for node in ordered([vector]):
        if not node.rank or node.op not in _POLYNOMIAL:
            sizes[node] = _size(node)
        elif node.op == "neg":
            sizes[node] = sizes[node.args[0]]
        else:
            sizes[node] = node.with_args(sizes[arg] for arg in node.args)
    return sizes[vector]


def only_scales_vectors(dot: Node, updates: dict[str, Node]) -> bool:
    """Returns whether a dot product reaches nothing but vectors, and by sums and products alone."""
    reached = dependants(updates.values(), [dot]) - {dot}
    is_kept = any(not node.rank and (node in reached or node == dot) for node in updates.values())
    return not is_kept and all(node.op in _POLYNOMIAL for node in reached)
