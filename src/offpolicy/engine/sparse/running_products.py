"""Keeps each dot product of state vectors, such as v·z, as a scalar that every step updates.

A sparse step cannot sum over all features, but the idle matrix says how the idle part of the sum
changes. Such a running product can lose its digits where terms cancel. So beside each goes its
*turnover*, named |v·z|: the sum of the absolute values of all that was ever added into it, scaled
as the product has been since. The product's rounding error is a few times 2⁻⁵³ of that.
"""

from collections.abc import Callable

from offpolicy.engine.sparse.doubts import unless_at_most, unless_finite
from offpolicy.engine.sparse.linear import IdleForms, times, total
from offpolicy.tracer.graph import Node, apply, const, dependants, ordered

# A dot product is trusted while its turnover is at most this many times the size of its terms.
_MOST_CANCELLED = const(2.0**16)
# What a step can lose to underflow, as a turnover, and the turnover that is too small to matter.
_UNDERFLOW, _NEGLIGIBLE = const(1e-290), const(1e-260)
_POLYNOMIAL = ("add", "neg", "mul", "fma")
# Gives the sum of a term over the features that some vectors list.
ListedSum = Callable[..., Node]


def _abs(node: Node) -> Node:
    return apply("abs", node)


def _scalar(name: str) -> Node:
    return Node("state", (), 0, name)


def _vector(name: str) -> Node:
    return Node("state", (), 1, name)


class RunningProducts:
    """Builds dot products from running products, and notes which of those the kernel must keep."""

    def __init__(self, forms: IdleForms, listed_sum: ListedSum, traces: set[str]) -> None:
        self.forms, self.listed_sum = forms, listed_sum
        self.traces = traces  # The state that does not depend on the weights.
        self.pairs: dict[str, tuple[str, str]] = {}  # The two vectors of each product, by name.

    def dot(self, a: Node, b: Node) -> Node:
        """Returns a·b, for vectors that are sums of state vectors at idle features."""
        return total([*self._idle_terms(a, b), self.listed_sum(apply("mul", a, b), a, b)])

    def doubt(self, a: Node, b: Node, only_scales: bool) -> Node:
        """Returns the doubt that a·b is lost in rounding, or has overflowed.

        It compares the turnover with a lower bound on Σ|aᵢbᵢ|, which sets a plain sum's rounding.
        """
        sizes = [_abs(self.dot(a, b)), self._listed_size(a, b)]
        sums = [form for form in map(self.forms.of, (a, b)) if form and len(form) > 1]
        if only_scales and len(sums) == 1 and self.traces.issuperset(sums[0]):
            # HTD's (z − z_b)·v is 0 on-policy. It need be no more exact than z·v and z_b·v are.
            sizes = [_abs(term) for term in self._idle_terms(a, b)]
            sizes.append(self.listed_sum(apply("mul", _uncancelled(a), _uncancelled(b)), a, b))
        turnover = self._turnover(a, b)
        limit = apply("fma", _MOST_CANCELLED, total(sizes), _NEGLIGIBLE)
        return total([unless_at_most(turnover, limit), unless_finite(turnover)])

    def updated(self, vectors: dict[str, Node]) -> dict[str, Node]:
        """Returns what each product and its turnover become in a sparse step with these updates."""
        updates: dict[str, Node] = {}
        # One product's update can need another.
        while missing := [name for name in self.pairs if name not in updates]:
            for name in missing:
                a, b = (vectors[vector] for vector in self.pairs[name])
                updates[name] = self.dot(a, b)
                turnover = total([self._turnover(a, b), self._listed_size(a, b), _UNDERFLOW])
                updates[f"|{name}|"] = turnover
        return updates

    def recomputed(self, vectors: dict[str, Node]) -> dict[str, Node]:
        """Returns each product and its turnover as sums over all features, for a full step."""
        updates = {}
        for name, (p, q) in self.pairs.items():
            term = apply("mul", vectors[p], vectors[q])
            updates[name] = Node("listed", (term,), 0)
            updates[f"|{name}|"] = total([Node("listed", (_abs(term),), 0), _UNDERFLOW])
        return updates

    def _expanded(self, a: Node, b: Node) -> list[tuple[Node, str]]:
        """Returns a·b as if every feature were idle, as (coefficient, name of a product) terms."""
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
            of_listed = self.listed_sum(apply("mul", *map(_vector, self.pairs[name])), a, b)
            terms.append(times(coefficient, total([_scalar(name), apply("neg", of_listed)])))
        return terms

    def _turnover(self, a: Node, b: Node) -> Node:
        """Returns the turnover of a·b, from those of the products that it is made of."""
        return total(
            times(_abs(coefficient), total([_scalar(f"|{name}|"), _abs(_scalar(name))]))
            for coefficient, name in self._expanded(a, b)
        )

    def _listed_size(self, a: Node, b: Node) -> Node:
        """Returns Σ|aᵢbᵢ| over the listed features."""
        return self.listed_sum(_abs(apply("mul", a, b)), a, b)


def _uncancelled(vector: Node) -> Node:
    """Returns the size that a vector would have if none of its terms cancelled."""
    sizes: dict[Node, Node] = {}
    for node in ordered([vector]):
        if not node.rank or node.op not in _POLYNOMIAL:
            sizes[node] = _abs(node)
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
