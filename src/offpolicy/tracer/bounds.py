"""Works out from a graph alone what values each node can take, and whether it is always finite.

A shortcut such as 0·x = 0 is right only for a finite x. The bounds assume that the state is finite
and that no sum or product overflows, since the run has diverged otherwise.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.tracer.fields import FIELD_NAMED, LONGEST_RUN
from offpolicy.tracer.graph import BITWISE, COMPARISONS, Node, ordered


@dataclass(frozen=True)
class Bounds:
    """Says that each element is from `low` to `high`, or unless `is_finite`, NaN or ±inf."""

    low: float = -math.inf
    high: float = math.inf
    is_finite: bool = True

    @property
    def excludes_zero(self) -> bool:
        return self.low > 0 or self.high < 0

    @property
    def largest(self) -> float:
        """Returns the largest absolute value."""
        return max(-self.low, self.high)


UNKNOWN = Bounds(is_finite=False)
FRACTION, NOT_NEGATIVE, POSITIVE = Bounds(0, 1), Bounds(0), Bounds(1e-100)
_MOST_FEATURES = 2.0**21
_LARGEST_EXPONENT = 700
_SMALL_POWERS = range(9)  # These are products, which are assumed not to overflow.
_FIELDS = {name: Bounds(*field.bounds) for name, field in FIELD_NAMED.items()}
_FIELDS["reward_noise"] = NOT_NEGATIVE
_PARAMETERS = {"alpha": POSITIVE, "lambda_": FRACTION}
_PASSED_ON = ("amax", "column", "element", "transpose")
_FINITE_AT_INFINITY = ("min", "max", "amax", "tanh", "atan", "exp", "expm1", "div", "fmod", "pow")
# Functions that rise, and that are finite for each finite argument.
_RISING = {
    "floor": np.floor,
    "ceil": np.ceil,
    "trunc": np.trunc,
    "rint": np.rint,
    "tanh": np.tanh,
    "atan": np.arctan,
}
# Functions that rise, and that are finite between two arguments.
_RISING_BETWEEN = {
    "sqrt": (np.sqrt, 0, math.inf),
    "exp": (np.exp, -math.inf, _LARGEST_EXPONENT),
    "expm1": (np.expm1, -math.inf, _LARGEST_EXPONENT),
    "log": (np.log, math.ulp(0), math.inf),
    "log2": (np.log2, math.ulp(0), math.inf),
    "log10": (np.log10, math.ulp(0), math.inf),
    "log1p": (np.log1p, math.nextafter(-1, 0), math.inf),
}


def bounds_of(outputs: Iterable[Node], given: Mapping[Node, Bounds]) -> dict[Node, Bounds]:
    """Returns the bounds of every node under `outputs`. Those of some nodes may be `given`."""
    known = dict(given)
    for node in outputs:
        bounds_in(known, node)
    return known


def bounds_in(known: dict[Node, Bounds], node: Node) -> Bounds:
    """Returns a node's bounds, and adds to `known` all that it has to work out."""
    for new in ordered([node], known):
        known[new] = node_bounds(new, [known[arg] for arg in new.args])
    return known[node]


def node_bounds(node: Node, args: list[Bounds]) -> Bounds:
    """Returns the bounds of one node, given those of its arguments."""
    if node.op in ("step", "field") and node.value == "step":
        return Bounds(0, LONGEST_RUN)
    if node.op in ("step", "field", "features"):
        return _FIELDS.get(str(node.value), Bounds())
    if node.op == "parameter":
        return _PARAMETERS.get(str(node.value), Bounds())
    if node.op == "state":
        return Bounds()
    if node.op in ("const", "array"):
        values = np.frombuffer(node.value) if isinstance(node.value, bytes) else float(node.value)
        return _of_numbers(values)
    if node.op == "entry":  # Whatever its argument is, a kernel reads inside the table.
        return _of_numbers(node.value.numbers)
    if node.op in COMPARISONS:
        return FRACTION
    if node.op == "random":
        return Bounds(0, math.nextafter(1, 0))
    if node.op == "where":
        _, a, b = args
        return Bounds(min(a.low, b.low), max(a.high, b.high), a.is_finite and b.is_finite)
    if node.op in _FINITE_AT_INFINITY:  # The bounds of an argument do not cover its ±inf.
        args = [arg if arg.is_finite else UNKNOWN for arg in args]
    result = _of_finite_arguments(node, args)
    return Bounds(result.low, result.high, result.is_finite and all(arg.is_finite for arg in args))


def _of_numbers(values: Floats | float) -> Bounds:
    if np.isnan(values).any():
        return UNKNOWN
    return Bounds(float(np.min(values)), float(np.max(values)), bool(np.isfinite(values).all()))


def _of_finite_arguments(node: Node, args: list[Bounds]) -> Bounds:
    """Returns the bounds of an operation's result, supposing that its arguments are finite."""
    if not args:
        return UNKNOWN
    a, b = args[0], args[-1]
    if node.op in _PASSED_ON:
        return a
    if node.op in _RISING:
        return Bounds(float(_RISING[node.op](a.low)), float(_RISING[node.op](a.high)))
    if node.op in _RISING_BETWEEN:
        function, first, last = _RISING_BETWEEN[node.op]
        with np.errstate(all="ignore"):
            low, high = np.nan_to_num(function([a.low, a.high]), True, -np.inf, np.inf, -np.inf)
        low = max(low, 0) if node.op == "sqrt" else low
        return Bounds(float(low), float(max(low, high)), first <= a.low and a.high <= last)
    if node.op in BITWISE:
        largest = 2 * max(a.largest, b.largest) + 1
        if node.op == "and":
            largest = min([largest, *(arg.high for arg in args if arg.low >= 0)])
        return Bounds(0 if min(a.low, b.low) >= 0 else -largest, largest)
    match node.op:
        case "neg":
            return Bounds(-a.high, -a.low)
        case "abs":
            return Bounds(max(a.low, -a.high, 0), a.largest)
        case "add":
            return _sum(a, b)
        case "mul":
            return _product(node, a, b)
        case "fma":
            return _sum(_product(node, a, args[1]), args[2])
        case "div" if b.excludes_zero:
            return _quotient(a, b)
        case "div" if a.low >= 0 and b.low >= 0:
            return Bounds(0, is_finite=False)
        case "min":
            return Bounds(min(a.low, b.low), min(a.high, b.high))
        case "max":
            return Bounds(max(a.low, b.low), max(a.high, b.high))
        case "sum":
            return _times(a, Bounds(1, _MOST_FEATURES))
        case "dot":
            return _times(_product(node, a, b), Bounds(1, _MOST_FEATURES))
        case "matmul":
            return _times(_times(a, b), Bounds(1, _MOST_FEATURES))
        case "sin" | "cos":
            return Bounds(-1, 1)
        case "fmod":
            largest = min(a.largest, b.largest)
            return Bounds(0 if a.low >= 0 else -largest, largest, b.excludes_zero)
        case "pow":
            return _power(a, b)
    return UNKNOWN


def _sum(a: Bounds, b: Bounds) -> Bounds:
    low, high = a.low + b.low, a.high + b.high
    return UNKNOWN if math.isnan(low) or math.isnan(high) else Bounds(low, high)


def _times(a: Bounds, b: Bounds) -> Bounds:
    """Returns the bounds of a product of two independent numbers."""
    corners = [x * y if x and y else 0 for x in (a.low, a.high) for y in (b.low, b.high)]
    return Bounds(min(corners), max(corners))


def _quotient(a: Bounds, b: Bounds) -> Bounds:
    corners = [x / y if math.isfinite(y) else 0 for x in (a.low, a.high) for y in (b.low, b.high)]
    return Bounds(min(corners), max(corners))


def _product(node: Node, a: Bounds, b: Bounds) -> Bounds:
    """Returns the bounds of the node's first two arguments multiplied. A square is not negative."""
    product = _times(a, b)
    return Bounds(max(product.low, 0), product.high) if node.args[0] == node.args[1] else product


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    """Returns the bounds of `base ** exponent`."""
    if exponent.low == exponent.high and exponent.low in _SMALL_POWERS:
        return NOT_NEGATIVE if exponent.low % 2 == 0 else Bounds()
    if base.low < 0:
        return UNKNOWN
    ends = np.abs([[base.low], [base.high]])  # A power of −0.0 can be −inf.
    with np.errstate(all="ignore"):
        corners = np.power(ends, [exponent.low, exponent.high], dtype=float)
    # A small power of a finite number is finite, unless it divides by 0.
    is_small = exponent.largest <= 2 and (exponent.low >= 0 or base.low > 0)
    return Bounds(float(corners.min()), float(corners.max()), is_small or corners.max() < math.inf)
