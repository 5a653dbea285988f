"""Works out what each vector of a rule is at an idle feature, where x and x′ are 0.

To take 0·a for 0 is right only if a is finite, and to take 0/a for 0 only if a is not 0. So each
result comes with the conditions that it rests on.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

from offpolicy.tracer.graph import ONE, ZERO, Node, apply, const

# Operations that give 0 if all their arguments are 0.
_KEEP_ZERO = ("abs", "sqrt", "tanh", "sin", "tan", "atan", "log1p", "expm1", "lt", "ne")
# The *form* of a vector is its value at an idle feature, as a coefficient for each state vector.
# TD's new weights have {"w": 1, "z": αδργλ}. It is {} for 0, and None if it is no such sum.
Linear = dict[str, Node] | None


@dataclass(frozen=True)
class Condition:
    """Requires a node to be finite at idle features, and not 0 there if it `divides`."""

    node: Node
    divides: bool = False


def times(a: Node, b: Node) -> Node:
    """Returns the node for a·b, leaving out a factor of 1."""
    return b if a == ONE else a if b == ONE else apply("mul", a, b)


def total(terms: Iterable[Node]) -> Node:
    """Returns the node for the sum of the terms, from left to right."""
    first, *others = list(terms) or [ZERO]
    return reduce(lambda a, b: apply("add", a, b), others, first)


def _plus(a: Linear, b: Linear) -> Linear:
    """Returns the form of a sum, without the vectors that cancel exactly."""
    if a is None or b is None:
        return None
    both = a | b | {name: apply("add", a[name], b[name]) for name in a if name in b}
    cancelled = [name for name in both if {a.get(name), b.get(name)} == {ONE, const(-1)}]
    return {name: coefficient for name, coefficient in both.items() if name not in cancelled}


class IdleForms:
    """Finds the form of each vector that it is asked about, and remembers it."""

    def __init__(self) -> None:
        self._forms: dict[Node, Linear] = {}

    def of(self, node: Node) -> Linear:
        """Returns a node's form. A scalar has none, unless it is 0."""
        if not node.rank:
            return {} if node == ZERO else None
        if node not in self._forms:
            self._forms[node] = self._linear(node)
        return self._forms[node]

    def conditions(self, vectors: Iterable[Node]) -> list[Condition]:
        """Returns the conditions under which these vectors have their forms."""
        conditions: list[Condition] = []
        waiting = list(dict.fromkeys(vectors))
        seen = set(waiting)
        for node in waiting:
            for position, arg in self._read_when_idle(node):
                divides = (node.op, position) == ("div", 1)
                if divides or self.of(arg) is None:
                    conditions.append(Condition(arg, divides))
                elif arg.rank and arg not in seen:
                    seen.add(arg)
                    waiting.append(arg)
        return list(dict.fromkeys(conditions))

    def _read_when_idle(self, node: Node) -> list[tuple[int, Node]]:
        """Returns the arguments, with their positions, that decide a node at an idle feature."""
        args = list(enumerate(node.args))
        if node.op != "where":
            return args
        condition = node.args[0]
        if not (condition.rank and self._is_false_when_idle(condition)):
            return args[1:]
        # It is false because these are 0, and the branch that is not taken may be anything.
        zeros = [condition] if self.of(condition) == {} else condition.args
        return [*((0, zero) for zero in zeros), args[2]]

    def _linear(self, node: Node) -> Linear:
        """Works out a vector's form from those of its arguments."""
        if node.op == "state":
            return {str(node.value): ONE}
        if not node.args:
            return {} if node.op == "step" or node.value == 0 else None
        parts = [self.of(arg) for arg in node.args]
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
            case "min" | "max":  # As in np.clip(g, −1, 1).
                sign = 1 if node.op == "min" else -1
                limits = [arg.op == "const" and sign * float(arg.value) >= 0 for arg in node.args]
                keeps = all(part == {} or limit for part, limit in zip(parts, limits, strict=True))
                return {} if keeps and {} in parts else None
            case "where":
                return self._chosen(node.args[0], *parts[1:])
        return {} if node.op in _KEEP_ZERO and all(part == {} for part in parts) else None

    def _multiplied(self, a: Node, b: Node) -> Linear:
        """Returns the form of a·b, which has one if a factor is 0 or a scalar."""
        if {} in (self.of(a), self.of(b)):
            return {}
        scale, vector = (b, a) if a.rank else (a, b)
        if scale.rank or (linear := self.of(vector)) is None:
            return None
        return {name: times(scale, coefficient) for name, coefficient in linear.items()}

    def _chosen(self, condition: Node, yes: Linear, no: Linear) -> Linear:
        """Returns the form of `where(condition, yes, no)`, given those of its branches."""
        if condition.rank:
            return no if yes == no or self._is_false_when_idle(condition) else None
        if yes is None or no is None:
            return None
        pairs = {name: (yes.get(name, ZERO), no.get(name, ZERO)) for name in yes | no}
        return {
            name: a if a == b else apply("where", condition, a, b) for name, (a, b) in pairs.items()
        }

    def _is_false_when_idle(self, condition: Node) -> bool:
        """Returns whether a condition fails at every idle feature, as a replacing trace's x > 0."""
        if condition.op in ("lt", "ne") and all(self.of(arg) == {} for arg in condition.args):
            return True
        return self.of(condition) == {}
