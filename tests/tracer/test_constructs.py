"""What compiles, each against NumPy: examples, and rules drawn at random."""

import math
import textwrap

import numpy as np
import pytest

import offpolicy

from support import compiled, experience, uncompiled

EXPRESSIONS = [
    "abs(g) * np.sign(g) + np.abs(t.x) * 0.01",
    "np.sqrt(g**2 + 1) - 1 + g**3 + (1 + g * g) ** -0.5 - 1",
    "np.exp(-g * g) * g + np.log(1 + g**2) + (1 + t.x) ** g - 1 + 0.9**t.step",
    "np.minimum(g, 0.1) + np.maximum(-0.1, g) + np.clip(g, -0.2, 0.2) + g.clip(None, 0.3)",
    "np.where((g > 0) & ~(t.x == 0) | (t.r >= 1), g, 0.5 * g) + (g <= -0.1) * g",
    "g + (t.rho != 0) * 0.01 + (t.pi > t.b) * 0.01 + np.where(t.step, 1.0 / t.step, 0)",
    "g / (1 + np.linalg.norm(g)) + g / (1 + np.linalg.norm(g, 1) + np.linalg.norm(g, ord=np.inf))",
    "g * np.mean(t.x) + np.sum(g) / t.x.size + (s.w * t.x).sum() * 0.01 + np.dot(g, g) * 0.01",
    "g + g.max() * 0.1 - np.min(s.w) * 0.1 + np.ones_like(g) / 50 + np.zeros_like(g)",
    "g / (1 + t.step) + t.pi * t.b_prev * t.pi_prev * t.rho_prev / t.b / 100 - s.w / 4",
    "g + 0.1 * (np.outer(g, t.x) @ t.x - t.x @ np.outer(s.w, g)) + np.outer(g, g).sum() / 99",
    "g * min(1, t.rho_prev, 2 - t.r) * max(0.5, s.w @ t.x) * (t.r or 0.5) * (t.rho and 0.7)",
    "g * (t.step % 7 + (3 - t.step) % -5 + -t.step // 40 + t.step // 2.5 % 3) / 9",
    "np.floor(g * 9.1 + 0.3) + np.ceil(g * 3.3 - 0.3) + np.trunc(g * 7.7) + np.round(g * 5.3)",
    "np.tanh(g) + np.sin(g) + np.cos(g) / 9 + np.arctan(g) + np.expm1(g / 9) + np.tan(g / 9)",
    "g * (np.log1p(t.rho) + np.log2(2 + t.r) + np.log10(5 + g * g))",
    "g * math.tanh(t.step) / sqrt(t.step + math.pi) * math.exp(-t.r) * math.floor(t.step / 99)",
    "g * (int(t.step / 50) + float(t.r > 0) + round(t.step / 77) + math.sqrt(4)) / 9",
    "g / len(t.x) + g / s.w.shape[0] + np.full_like(g, 0.01) + np.ones(len(g), dtype=float) / 99",
    "g * np.linspace(1, 2, len(g)) + np.tri(len(g)) @ g / 9 + sum(g) / 9 + (t.x > 0).astype(float)",
    "g * np.any(g > 0.1) + g * (t.x >= 0).all() + g / np.count_nonzero(t.x) + np.isfinite(g) / 99",
    "g * np.isscalar(t.r) * isinstance(t.x, np.ndarray) * (np.ndim(t.x) == 1)",
    "np.diag(g) @ t.x + np.diag(M) / 9 + np.trace(M) / 99 + M.sum(axis=0) / 9 - M.mean(axis=1)",
    "(M @ M.T) @ g / 9 + (M.T - M) @ g + np.dot(M, M).max(axis=0) / 99",
    "np.linalg.solve(np.eye(len(g))[::-1] + M / 40, g)",
    "np.linalg.inv(np.eye(len(g)) + M @ M.T) @ g + np.linalg.solve(np.tri(len(g)), M) @ g",
    "g + t.past(2).r * t.past(2).x - t.past(t.step % 5).gamma * t.past(1).past(2).x_next / 9",
    "g * t.past(t.random() * t.step).rho_prev + t.normal(len(g)) / 9 + t.random(3).sum() / 99",
    "g + (u := t.past(1).again()).rho * (u.r - s.w @ u.x_next) * u.x * u.gamma + t.again().b / 9",
]
BODIES = [
    """
    if t.r > 0:
        s.w += alpha * g
    elif s.w @ t.x > 0.05 and not t.gamma == 0:
        s.w -= alpha * g / 2
        return
    else:
        s.z = s.z / 2 + g
    s.w += alpha * s.z
    """,
    """
    s.z *= 0.5
    s.z[t.x > 0] = 1
    s.z[t.x_next > 0] += 0.25
    s.z[g < 0] = 2 * g[g < 0] + s.w[g < 0]
    if t.gamma == 0:
        s.z[:] = 0
    s.w += alpha * g * s.z
    """,
    """
    s.C = (s.C.T + np.outer(t.x, s.w)) / 2
    s.z = np.diag(s.C)
    s.w += alpha * (g + s.C @ s.z)
    """,
    """
    total = np.zeros(len(t.x))
    for u in map(t.past, t.random(n + 1) * t.step):
        total += u.rho * (u.r - s.w @ u.x) * u.x
    k = 0
    while k < n:
        s.w += alpha * (g + total)
        k += 1
    """,
    """
    batch = [t.past(k) for k in (t.random(n) * t.step).astype(int)]
    s.z = np.mean([u.r * u.x for u in batch], axis=0) * np.prod([u.rho for u in batch])
    s.z += np.full(len(g), np.sum([u.r > 0 for u in batch])) * max(u.b for u in batch) / 9
    before, view = np.array(s.w), s.C.T
    s.C += np.outer(g, t.x_next)
    view *= 0.9
    s.w += alpha * (g + s.z + view @ t.x)
    s.w += (s.w - before) / 2
    """,
    """
    assert n > 0, "n counts steps"
    s.w += alpha * (g + t.past(n).r * t.x) * (0.5 if n > 2 else 1)
    """,
    """
    for k in range(50 * n):
        g = g + 1e-3 * t.x * (1 - g)
    s.w += alpha * g
    """,
    """
    if s.w @ t.x > 0.02:
        t.random()
    s.w += alpha * g * t.random()
    """,
]


def rule_with(body):
    source = f"""
def rule(s, t, alpha, n):
    g = t.rho * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * t.x
    M = np.outer(t.x, s.w + t.x_next)
{textwrap.indent(textwrap.dedent(body), "    ")}
"""
    exec(source, names := {"np": np, "math": math, "sqrt": math.sqrt})
    return offpolicy.algorithm(vectors="z", matrices="C" * ("s.C" in body))(names["rule"])


def assert_agrees(body, features):
    rule, data = rule_with(body), experience({"name": "collision", "features": features}, 150)
    expected = uncompiled(rule, data)
    assert np.isfinite(expected).all()
    assert np.ptp(expected) > 1e-4
    found = compiled(rule, data, alpha=[2**-9, 2**-7])[0, :, 1]
    np.testing.assert_allclose(found, expected, rtol=1e-10, err_msg=body)


@pytest.mark.parametrize("body", [*(f"s.w += alpha * ({e})" for e in EXPRESSIONS), *BODIES])
def test_what_numpy_spells_compiles(body):
    assert_agrees(body, features=6)
    # Past 16 features the kernel has loops, which matter most where indices cross.
    if any(word in body for word in ("M", "s.C", "outer", "past", "len(", "norm")):
        assert_agrees(body, features=19)


GRAMMAR = {
    "S": [
        *("t.r", "t.rho", "t.gamma", "t.past(n).rho", "t.random()", "(t.step % 4)", "0.3"),
        *("np.tanh({V} @ {V})", "({S} * {S})", "({S} - {S})", "min({S}, {S})", "{V}.mean()"),
        *("({S} if {C} else {S})", "math.cos({S})", "{V}.max()"),
    ],
    "V": [
        *("t.x", "t.x_next", "s.w", "s.z", "g", "t.past(2).x", "t.again().x_next"),
        *("({V} + {V})", "({S} * {V})", "({V} * {V})", "np.maximum({V}, {S})", "(M.T @ {V})"),
        *("np.where({V} > 0.123, {V}, {S})", "({V} / (1 + abs({S})))"),
    ],
    "C": ["(t.r > 0)", "(t.gamma == 0)", "({S} > 0.123)", "({C} and {C})", "(not {C})"],
}
STATEMENTS = [
    "s.z = np.tanh({V})",
    "s.z[{V} > 0.123] = np.tanh({S})",
    "s.w += alpha * np.tanh({V})",
    "if {C}:\n    s.w *= 1 - alpha\nelse:\n    s.z -= np.tanh({V}) / 9",
]


def expanded(template, generator, depth):
    head, brace, rest = template.partition("{")
    if not brace:
        return template
    choices = [choice for choice in GRAMMAR[rest[0]] if depth or "{" not in choice]
    inner = expanded(str(generator.choice(choices)), generator, max(depth - 1, 0))
    return head + inner + expanded(rest[2:], generator, depth)


@pytest.mark.parametrize("seed", range(20))
def test_a_random_rule(seed):
    generator = np.random.default_rng(seed)
    lines = [expanded(str(line), generator, 3) for line in generator.choice(STATEMENTS, 4)]
    assert_agrees("\n".join([*lines, "s.w += alpha * (g + s.z)"]), (5, 18)[seed % 2])
