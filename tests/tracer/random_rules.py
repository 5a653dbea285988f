"""Writes random rules from the table of operations. A row's signature says how to call it."""

import inspect
import math
import operator
import warnings
from types import SimpleNamespace

import numpy as np
import scipy.special

from offpolicy.algorithms.counts import Count
from offpolicy.tracer.operations import METHOD, OPTIONS

MODULES = {"numpy": np, "math": math, "operator": operator, "scipy": scipy}
# All inputs are quarters from -1 to 1, so sums and products are exact, and ties are true ones.
INPUTS = """n = len(t.x)
v, M, f = s.v, s.M, s.f
u, N = quarters(t.random(n)), quarters(t.random((n, n)))
few, g = quarters(t.random(3)), quarters(t.random()) * alpha
ints, bools, signs = (4 * v).astype(int), (v > 0) | (v == v.max()), numpy.where(u < 0, -1, 1)
step, i, j, truth = t.step, int(4 * f), numpy.argmax(u), g >= 0
plain, either, zero_d = float(f), min(1, 2 * g), numpy.where(f > 0, f, g)
column, rows, zeros, eye = u[:, None], numpy.stack([v, u]), numpy.zeros(n), numpy.eye(n)
picked, also_picked, flipped = v[bools], u[bools], M.T
places, late = numpy.flatnonzero(bools), step > 9
regular = N + 2 * n * eye"""
# The state that the rule has written to is read, and then drawn anew.
ENDING = """s.v = quarters(t.random(n)) * alpha
s.M = quarters(t.random((n, n))) * alpha
s.f = quarters(t.random()) * alpha
s.w += t.x"""
CONSTANTS = ["0", "1", "2", "-3", "0.5", "-0.25", "True", "c", "numpy.float64(0.75)"]
CONSTANTS += ["[f, 1, g]", "[v, u]", "(0.5, 1, 2)", "numpy.ones(n, numpy.float32)"]
ARGUMENTS = {
    "axis": ["0", "1", "-1", "None", "(0, 1)"],
    "keepdims": ["True", "False"],
    "copy": ["True", "False"],
    "equal_nan": ["True", "False"],
    "decimals": ["0", "1", "-1"],
    "ddof": ["0", "1"],
    "optimize": ["True"],
    "ord": ["1", "2", "numpy.inf", "'fro'", "0"],
    "dtype": ["float", "int", "bool", "numpy.float64", "numpy.float32"],
    "shape": ["-1", "(-1, 1)", "(1, -1)", "n", "(n, n)", "3", "(n, 2)"],
    "subscripts": [
        *("'i,i'", "'i,j->ij'", "'ij,j->i'", "'ij,i'", "'ij,jk'", "'ij,kj->ki'", "'ii'"),
        *("'ii->i'", "'ij->ji'", "'ij,ij->'", "'i,ij,j'", "'ij->j'", "'i,i->i'", "'i'"),
    ],
    "indices": ["0", "-1", "j", "step % 2", "-1 - j", "[j, 0]", "late", "g"],
    "index": [
        *("0", "-1", "j", "i % 2", "-1 - j", "step % 2", "bools", "M > 0", "...", "None", "[1, 0]"),
        *("slice(None)", "slice(1, None)", "slice(None, None, -1)", "(slice(None), None)"),
        *("(j, 0)", "(slice(None), j)", "(0, slice(None, 2))", "[j, 0]", "(..., 1)"),
        *("places", "numpy.nonzero(bools)", "numpy.diag_indices(n)", "late"),
    ],
}
assert set(OPTIONS) <= set(ARGUMENTS)
# Keywords that no row lists. Some are modelled for all, and the others must not be dropped.
MORE_KEYWORDS = ["out={}", "out={}", "out={}, where=bools", "dtype=float", "dtype=int"]
MORE_KEYWORDS += ["where=bools", "initial=1", "k=1", "decimals=1", "order='F'", "ddof=1"]


def quarters(uniform):
    return np.floor(9 * uniform) / 4 - 1


def summary(value):
    """One number that changes with any element, its place, or which are not finite."""
    value = np.nan_to_num(1.0 * value, nan=0.11, posinf=0.13, neginf=0.17)
    if np.ndim(value) == 2:
        value = value @ np.linspace(1, 2, value.shape[1])
    return value @ np.linspace(2, 3, len(value)) if np.ndim(value) else value


class Writer:
    """Adds random lines to a rule, trying each on NumPy to learn what it gives."""

    def __init__(self, generator, size):
        self.generator, self.lines, self.results = generator, [], []
        s = SimpleNamespace(f=np.float64(0.25))
        s.v, s.M = quarters(generator.random(size)), quarters(generator.random((size, size)))

        def random(shape=None):
            return generator.random(shape) if shape else np.float64(generator.random())

        t = SimpleNamespace(x=np.ones(size), step=Count(3), random=random)
        self.names = MODULES | {
            "s": s,
            "t": t,
            "quarters": quarters,
            "alpha": np.float64(1),
            "c": 2,
        }
        before = set(self.names)
        exec(INPUTS, self.names)
        self.operands = sorted(set(self.names) - before - {"__builtins__", "n"})
        self.selections = {"picked", "also_picked", "places"}

    def pick(self, choices):
        return choices[self.generator.integers(len(choices))]

    def operand(self):
        return self.pick(self.operands if self.generator.random() < 0.8 else CONSTANTS)

    def argument(self, parameter):
        if parameter.name in ARGUMENTS:
            return self.pick(ARGUMENTS[parameter.name])
        if parameter.name != "arrays":
            return self.operand()
        several = ", ".join(self.operand() for _ in range(self.generator.integers(1, 3)))
        return several if parameter.kind is inspect.Parameter.VAR_POSITIONAL else f"[{several}]"

    def call(self, operation, name):
        arguments = []
        for parameter in operation.signature.parameters.values():
            if parameter.default is parameter.empty:
                arguments.append(self.argument(parameter))
            elif self.generator.random() < 0.4:
                arguments.append(f"{parameter.name}={self.argument(parameter)}")
        if self.generator.random() < 0.25:
            arguments.append(self.pick(MORE_KEYWORDS).format(self.operand()))
        module, _, function = name.rpartition(".")
        if module == METHOD:
            return f"({arguments[0]}).{function}({', '.join(arguments[1:])})"
        return f"{name.removeprefix('builtins.')}({', '.join(arguments)})"

    def add(self, operation, name):
        """Adds a call that NumPy takes, and maybe a write to its result. Returns its line."""
        result = f"r{len(self.results)}"
        for _ in range(200):
            call = self.call(operation, name)
            reads = set(compile(call, "", "eval").co_names) if self.is_valid(call) else set()
            if not reads.isdisjoint(self.operands) and self.runs(line := f"{result} = {call}"):
                break
        else:
            return None
        self.results.append(result)
        value = self.names[result]
        if reads & {*self.selections, "bools", "flatnonzero"} or "M > 0" in call:
            self.selections.add(result)
        if value is None or isinstance(value, list | tuple):
            self.results[-1] = None
        elif (
            np.all(np.abs(1.0 * np.asarray(value)) < 64)
            and np.all(np.asarray(value) * 64.0 % 1 == 0)
            and self.is_exact(name)
        ):
            self.operands.append(result)
        if isinstance(value, np.ndarray) and self.generator.random() < 0.4:
            self.runs(self.pick(["{} *= 2", "{}[...] = 0.75", "{} += 1"]).format(result))
        return line

    def is_exact(self, name):
        """An inexact result is no operand, since its rounding could tip a later comparison."""
        words = (
            "exp",
            "log",
            "sin",
            "cos",
            "tan",
            "sqrt",
            "hypot",
            "div",
            "recip",
            "pow",
            "linalg",
        )
        return not any(word in name for word in (*words, "mean", "var", "std", "round"))

    def is_valid(self, call):
        try:
            compile(call, "", "eval")
        except SyntaxError:
            return False
        return True

    def runs(self, line):
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="error"):
                exec(line, self.names)
        except Exception:
            return False
        self.lines.append(line)
        return True

    def outputs(self):
        """Returns a line for each value, which stores its summary in a scalar of the state."""
        names = dict.fromkeys([*self.operands, *filter(None, self.results)])
        lines = {}
        for name in names:
            is_selection = name in self.selections and np.ndim(self.names[name]) == 1
            value = f"numpy.sum(numpy.tanh(1.0 * {name}))" if is_selection else name
            if np.ndim(self.names[name]) <= 2:
                lines[f"of_{name}"] = f"s.of_{name} = summary({value})"
        return lines
