"""The bounds of random expressions hold the values that NumPy gives them."""

import numpy as np

from offpolicy.tracer.bounds import Bounds, bounds_of
from offpolicy.tracer.graph import Node, apply, const

UNARY = ("sqrt", "exp", "expm1", "log", "log2", "log10", "log1p", "abs", "tanh", "sin", "cos")
UNARY += ("floor", "ceil", "trunc", "rint")
OPERATIONS = {name: (getattr(np, name), 1) for name in UNARY} | {
    "neg": (np.negative, 1),
    "atan": (np.arctan, 1),
    "add": (np.add, 2),
    "mul": (np.multiply, 2),
    "div": (np.divide, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "fmod": (np.fmod, 2),
    "pow": (np.power, 2),
    "lt": (lambda a, b: 1.0 * (a < b), 2),
    "fma": (lambda a, b, c: a * b + c, 3),
    "where": (np.where, 3),
}
ENDS = [-np.inf, -49, -2, -1, -0.3, 0, 0, 0.5, 1, 2, 3, 49, np.inf]
SAMPLES = 60


def leaves(generator):
    """Returns the bounds of some parameters, and values of those and of some constants."""
    given, values = {}, {}
    for name in "abc":
        low, high = np.sort(generator.choice(ENDS, 2, replace=False)).tolist()
        leaf, ends = Node("parameter", (), 0, name), np.clip([low, high], -50, 50)
        chosen = [*ends, np.clip(0, *ends), *generator.uniform(*ends, 3)]
        given[leaf], values[leaf] = Bounds(low, high), generator.choice(chosen, SAMPLES)
    for value in generator.choice(ENDS, 2):
        values[const(value)] = np.full(SAMPLES, value)
    return given, values


def test_values_lie_within_their_bounds_and_are_finite_if_those_say_so():
    generator, names, checked = np.random.default_rng(0), list(OPERATIONS), 0
    for _ in range(1500):
        given, values = leaves(generator)
        for name in generator.choice(names, 6):
            function, count = OPERATIONS[name]
            args = [list(values)[k] for k in generator.integers(len(values), size=count)]
            if any(np.any(np.isfinite(values[a]) & (abs(values[a]) > 1e30)) for a in args):
                continue  # The bounds assume that no sum or product overflows.
            with np.errstate(all="ignore"):
                values[apply(str(name), *args)] = function(*(values[arg] for arg in args))
        for node, bounds in bounds_of(values, given).items():
            finite = values[node][np.isfinite(values[node])]
            about = node.op, [values[arg] for arg in node.args], bounds
            assert len(finite) == SAMPLES or not bounds.is_finite, about
            assert np.all((bounds.low <= finite) & (finite <= bounds.high)), about
            checked += bool(node.args) and bounds.is_finite
    assert checked > 4000
