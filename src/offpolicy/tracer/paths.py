"""Follows every way through a rule's `if`s, and merges what they give with `where`."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field

from offpolicy.common.blame import Untraceable
from offpolicy.tracer.bounds import Bounds, bounds_in
from offpolicy.tracer.graph import ZERO, Failure, Node, apply, ordered

MAX_PATHS = 256
MAX_OPERATIONS = 50_000  # The limit for all paths together.
_MAX_DECISIONS = 40  # The limit for one path.


@dataclass
class Path:
    """Records one call of the rule on symbols, which takes one way through its conditions."""

    explorer: "Explorer"
    answers: dict[Node, bool]  # To each condition, in the order met. The first are given.
    draws: int = 0  # Calls of `t.random` so far.
    stop: Node = ZERO  # Whether the step has stopped early, and why. See stops.py.
    # An obstacle that does not count if the path ends in an error, as in an `assert`'s message.
    printed: str = ""

    @property
    def size(self) -> int:
        """Returns the number of features."""
        return self.explorer.size

    def decide(self, condition: Node) -> bool:
        """Returns the answer that this path gives to a condition. A new condition is true."""
        if condition not in self.answers:
            self.answers[condition] = True
            if len(self.answers) > _MAX_DECISIONS or len(self.explorer.paths) > MAX_PATHS:
                raise Untraceable(
                    "there are too many ways through the conditions to compile. Give a loop a "
                    "fixed length, and use np.where inside it."
                )
        return self.answers[condition]

    def count_operations(self, count: int) -> None:
        """Adds to the count of operations, and gives up on a rule that has too many."""
        self.explorer.operations += count
        if self.explorer.operations > MAX_OPERATIONS:
            raise Untraceable(f"a step is past the limit of {MAX_OPERATIONS:,} operations.")


_path: ContextVar[Path] = ContextVar("path")
current_path = _path.get


def bounds(node: Node) -> Bounds:
    """Returns the values that a node of the rule that is being traced can take."""
    return bounds_in(current_path().explorer.bounds, node)


def deciding_parameters(*nodes: Node) -> set[str]:
    """Returns the parameters that some values depend on, if they depend on nothing else."""
    leaves = [leaf for leaf in ordered(nodes) if leaf.op in ("parameter", "state", "step")]
    if any(leaf.op != "parameter" for leaf in leaves):
        return set()
    return {str(leaf.value) for leaf in leaves}


@dataclass
class Explorer:
    """Calls a rule once for each way through it, and holds what those calls share."""

    # Calls the rule, and gives each variable's new value. A path may leave out some.
    call: Callable[[], dict[str, Node]]
    size: int  # The number of features.
    bounds: dict[Node, Bounds]  # Those worked out so far. At first it has the parameters'.
    branches_at_extremes: bool  # Python's `min` and `max` are followed like any `if`.
    has_outer_tables: bool  # The rule's global arrays and lists take symbols as indices.
    paths: list[Path] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    operations: int = 0

    def explore(self, given: dict[Node, bool]) -> dict[str, Node]:
        """Returns the updates on all paths that start with these answers."""
        path = Path(self, dict(given))
        self.paths.append(path)
        token = _path.set(path)
        try:
            updates = self.call()
        finally:
            _path.reset(token)
        answers = list(path.answers.items())
        for position in reversed(range(len(given), len(answers))):
            condition = answers[position][0]
            otherwise = self.explore(dict(answers[:position]) | {condition: False})
            in_both = [name for name in updates if name in otherwise]
            merged = {name: _merged(condition, updates[name], otherwise[name]) for name in in_both}
            updates = updates | otherwise | merged
        return updates

    @property
    def options(self) -> set[str]:
        """Returns the parameters that decided some condition with no help from the run."""
        conditions = {condition for path in self.paths for condition in path.answers}
        return {name for condition in conditions for name in deciding_parameters(condition)}


def _merged(condition: Node, then: Node, otherwise: Node) -> Node:
    """Returns `then if condition else otherwise`. What the two share is computed once."""
    around: list[tuple[Node, int]] = []
    while _alike(then, otherwise):
        differing = [k for k, arg in enumerate(then.args) if arg != otherwise.args[k]]
        if len(differing) != 1 or then.args[differing[0]].rank != otherwise.args[differing[0]].rank:
            break
        around.append((then, differing[0]))
        then, otherwise = then.args[differing[0]], otherwise.args[differing[0]]
    merged = then if then == otherwise else apply("where", condition, then, otherwise)
    for node, k in reversed(around):
        merged = node.with_args((*node.args[:k], merged, *node.args[k + 1 :]))
    return merged


def _alike(a: Node, b: Node) -> bool:
    """Tells whether two nodes are the same arithmetic operation, so a `where` can move inside."""
    return a.op == b.op and a.op in ("add", "mul", "div", "neg")
