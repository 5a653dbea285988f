"""Says whether a rule can bear the rounding of dot products that are kept up step by step.

Such a product is off by a rounding of the largest value that it has had. That is harmless in sums
and products. But where the true value is near 0, it can decide a root, a division or a comparison.
"""

from collections.abc import Collection

from offpolicy.tracer.graph import Node, ordered

# A small change of an argument makes a small change of these.
_GENTLE = ("add", "neg", "mul", "fma", "listed", "abs", "min", "max", "tanh", "exp", "sin", "cos")
_GENTLE_AWAY_FROM_ZERO = ("div", "sqrt", "log", "pow")
_LEAST_FLOOR = 0.01


def magnifies_rounding(updates: dict[str, Node], products: Collection[str]) -> bool:
    rounded = {Node("state", (), 0, name) for name in products}
    count = 0
    while count < len(rounded):  # Again, if it has reached a scalar that later steps read.
        count = len(rounded)
        for node in ordered(updates.values()):
            if any(arg in rounded and not _bears(node, k) for k, arg in enumerate(node.args)):
                return True
            if not rounded.isdisjoint(node.args):
                rounded.add(node)
        rounded |= {Node("state", (), 0, name) for name, to in updates.items() if to in rounded}
    return False


def _bears(node: Node, position: int) -> bool:
    if node.op == "where":
        return position > 0
    if node.op in _GENTLE or (node.op, position) == ("div", 0):
        return True
    return node.op in _GENTLE_AWAY_FROM_ZERO and _has_floor(node.args[position])


def _has_floor(node: Node) -> bool:
    """As `1 + z·z` has."""
    if node.op == "const":
        return float(node.value) >= _LEAST_FLOOR
    terms = {"add": node.args, "max": node.args, "sqrt": node.args, "fma": node.args[2:]}
    return any(map(_has_floor, terms.get(node.op, ())))
