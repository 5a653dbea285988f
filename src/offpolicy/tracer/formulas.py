"""Writes NumPy's functions of single elements as formulas on nodes. A truth value is 0 or 1.

A function that is named like one of NumPy's computes what that one does.
"""

import sys
from collections.abc import Callable

import numpy as np

from offpolicy.common.blame import Untraceable
from offpolicy.tracer.graph import COMPARISONS, ONE, ZERO, Node, apply, const
from offpolicy.tracer.paths import bounds

ROUNDINGS = ("trunc", "floor", "ceil", "rint")
_INFINITY = const(np.inf)
_LARGEST = sys.float_info.max


def unary(op: str) -> Callable[[Node], Node]:
    """Returns the formula that applies the operation `op` to one node."""
    return lambda a: apply(op, a)


def binary(op: str) -> Callable[[Node, Node], Node]:
    """Returns the formula that applies the operation `op` to two nodes."""
    return lambda a, b: apply(op, a, b)


def subtract(a: Node, b: Node) -> Node:
    return apply("add", a, apply("neg", b))


def where(condition: Node, a: Node, b: Node) -> Node:
    """Returns a where the condition is not 0, and b elsewhere."""
    if condition.op == "const":
        return a if condition.value else b
    return apply("where", condition, a, b)


def equal(a: Node, b: Node) -> Node:
    """Returns 1 where a = b, and 0 elsewhere."""
    if a.op == b.op == "const":
        return const(a.value == b.value)
    return apply("eq", a, b)


def truth(a: Node) -> Node:
    """Returns 1 where a is not 0, and 0 elsewhere, as `bool` does."""
    return a if a.op in COMPARISONS else apply("ne", a, ZERO)


def logical_not(a: Node) -> Node:
    return apply("eq", a, ZERO)


def logical_and(a: Node, b: Node) -> Node:
    return apply("min", truth(a), truth(b))


def logical_or(a: Node, b: Node) -> Node:
    return apply("max", truth(a), truth(b))


def logical_xor(a: Node, b: Node) -> Node:
    return apply("ne", truth(a), truth(b))


def is_nan(a: Node) -> Node:
    return apply("ne", a, a)


def is_infinite(a: Node) -> Node:
    return apply("eq", apply("abs", a), _INFINITY)


def is_finite(a: Node) -> Node:
    return apply("lt", apply("abs", a), _INFINITY)


def is_close(
    a: Node,
    b: Node,
    rtol: Node | None = None,
    atol: Node | None = None,
    equal_nan: bool = False,
) -> Node:
    """Models `np.isclose`: |a − b| ≤ atol + rtol·|b|, or else a = b."""
    allowed = apply("add", atol or const(1e-8), apply("mul", rtol or const(1e-5), apply("abs", b)))
    near = logical_and(apply("le", apply("abs", subtract(a, b)), allowed), is_finite(b))
    close = logical_or(near, equal(a, b))
    return logical_or(close, logical_and(is_nan(a), is_nan(b))) if equal_nan else close


def is_close_in_math(
    a: Node, b: Node, *, rel_tol: Node | None = None, abs_tol: Node = ZERO
) -> Node:
    """Models `math.isclose`: |a − b| ≤ max(rel_tol·max(|a|, |b|), abs_tol), or else a = b."""
    larger = apply("max", apply("abs", a), apply("abs", b))
    allowed = apply("max", apply("mul", rel_tol or const(1e-9), larger), abs_tol)
    if min(bounds(rel_tol or ZERO).low, bounds(abs_tol).low) < 0:
        raise Untraceable("a tolerance that may be negative cannot be compiled.")
    near = logical_and(apply("le", apply("abs", subtract(a, b)), allowed), is_finite(larger))
    return logical_or(near, equal(a, b))


def nan_to_num(
    a: Node,
    copy: bool = True,
    nan: Node = ZERO,
    posinf: Node | None = None,
    neginf: Node | None = None,
) -> Node:
    """Replaces NaN and ±inf, by default with 0 and the largest floats."""
    result = where(is_nan(a), nan, a)
    result = where(equal(a, _INFINITY), posinf or const(_LARGEST), result)
    return where(equal(a, const(-np.inf)), neginf or const(-_LARGEST), result)


def sign(a: Node) -> Node:
    return where(apply("lt", ZERO, a), ONE, where(apply("lt", a, ZERO), const(-1), a))


def clip(
    a: Node,
    a_min: Node | None = None,
    a_max: Node | None = None,
    *,
    min: Node | None = None,
    max: Node | None = None,
) -> Node:
    """Limits a to a range. NumPy has two names for each end, and either end may be missing."""
    low, high = a_min or min, a_max or max
    a = apply("max", a, low) if low else a
    return apply("min", a, high) if high else a


def remainder(a: Node, b: Node) -> Node:
    """Returns Python's a % b, which has the sign of b. C's `fmod` has that of a."""
    rest = apply("fmod", a, b)
    if bounds(a).low >= 0 and bounds(b).low >= 0:
        return rest
    opposite = apply("lt", apply("mul", rest, sign(b)), ZERO)
    return where(opposite, apply("add", rest, b), rest)


def floor_divide(a: Node, b: Node) -> Node:
    """Returns Python's a // b, which rounds the exact quotient down: 1 // 0.1 is 9."""
    rest = apply("fmod", a, b)
    quotient = apply("rint", apply("div", subtract(a, rest), b))
    if bounds(a).low < 0 or bounds(b).low < 0:
        quotient = subtract(quotient, apply("lt", apply("mul", rest, sign(b)), ZERO))
    return where(b, quotient, apply("div", a, b))


def truncated(a: Node) -> Node:
    """Rounds towards 0, as a cast to an integer does."""
    if a.op == "const":
        return const(np.trunc(float(a.value)) + 0.0, a.rank)
    if isinstance(a.value, bytes):
        return Node(a.op, (), a.rank, (np.trunc(np.frombuffer(a.value)) + 0.0).tobytes())
    return a if a.op in ROUNDINGS else apply("trunc", a)


def without_negative_zero(a: Node) -> Node:
    """Turns −0 into 0, as integers need. Simplifying drops this unless something divides by it."""
    return a if a.op in ("const", "array") or bounds(a).low > 0 else apply("add", a, ZERO)


def rounded(a: Node, decimals: int = 0) -> Node:
    """Models `np.round`, which scales, rounds to the even neighbour and scales back."""
    if not 0 <= decimals <= 15:
        raise Untraceable("rounding compiles to 0 to 15 decimals.")
    if not decimals:
        return apply("rint", a)
    scale = const(10.0**decimals)
    return apply("div", apply("rint", apply("mul", a, scale)), scale)


def ignoring_nan(op: str) -> Callable[[Node, Node], Node]:
    """Returns "min" or "max" as a formula in which a number beats NaN, as in `np.fmin`."""
    return lambda a, b: where(is_nan(a), b, where(is_nan(b), a, apply(op, a, b)))


def heaviside(a: Node, b: Node) -> Node:
    """Returns 0 where a < 0, b where a = 0, and 1 where a > 0."""
    return where(equal(a, ZERO), b, apply("max", sign(a), ZERO))


def shift_left(a: Node, b: Node) -> Node:
    """Returns a << b, which is a·2ᵇ."""
    return apply("mul", a, _power_of_two(b))


def shift_right(a: Node, b: Node) -> Node:
    """Returns a >> b, which is a/2ᵇ rounded down."""
    return apply("floor", apply("div", a, _power_of_two(b)))


def _power_of_two(bits: Node) -> Node:
    if bounds(bits).low < 0:
        raise Untraceable("a shift by a number that may be negative cannot be compiled.")
    if bits.op == "const":
        return const(2.0 ** float(bits.value))
    return apply("pow", const(2), apply("min", bits, const(1000)))


def expit(a: Node) -> Node:
    """Returns 1 / (1 + exp(−a))."""
    return apply("div", ONE, apply("add", ONE, apply("exp", apply("neg", a))))


def log_add_exp(a: Node, b: Node) -> Node:
    """Returns log(exp(a) + exp(b)), without overflow."""
    gap = where(equal(a, b), ZERO, apply("abs", subtract(a, b)))
    return apply("add", apply("max", a, b), apply("log1p", apply("exp", apply("neg", gap))))
