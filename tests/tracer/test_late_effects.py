"""Rules that first do something unusual after the trial, against a plain loop on the same log."""

import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from stream_support import save, study

import offpolicy
from offpolicy.algorithms.counts import Count
from offpolicy.common.errors import InputWarning

from support import table

pytestmark = pytest.mark.usefixtures("no_statistics")

STEPS, SIZE, ALPHA = 700, 4, 0.05
HEAD = """import contextlib, itertools, math
import numpy as np, scipy.special
from numpy import zeros
def rule(s, t, alpha):
    delta = t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x
    g, n, late = t.rho * delta * t.x, len(t.x), t.step > 400
"""
# Each is followed by `s.w += alpha * g`.
COMPILED = {
    "out": "if late: np.clip(s.w, -0.3, 0.3, out=s.w)",
    "out and where": "s.v += g * g; g = np.divide(g, np.sqrt(s.v), out=zeros(n), where=s.v > 9)",
    "out under another name": "a = np.zeros(n); b = a; np.multiply(g, 1 + late, out=a); g = b",
    "bits": "if (int(t.step) + 1) & 511 == 0: s.w /= 2",
    "bits of the step": "g = g * ((t.step >> 8) ^ 1 | t.step & 2)",
    "a diagonal's view": "d = np.diag(s.C); s.C += np.outer(t.x, t.x); g = g / (1 + late * d)",
    "a row's view": "row = s.C[np.argmax(t.x)]; row += late * t.x; g = g / (1 + s.C.sum(0))",
    "asarray": "w = np.asarray(s.w); w *= 1 - 0.1 * late",
    "integers": "k = np.where(t.x > 0, 1, 0)\n    if late: k[t.x > 0] = 1.5\n    g = g * k",
    "sums of truths": "g = g * ((t.x > 0) + (late & (t.x > 0))) / (1 + np.sum(t.x > 0))",
    "a selection": "g = g / (1 + abs(s.w[t.x > 0].sum()))",
    "whole zeros": "k = np.zeros_like(np.argmax(t.x) * (t.x > 0)); k[:] = 1 + late / 2; g *= k",
    "either type": "k = np.full(n, min(1, 2 - t.step / 300)); k[0] = 0.5; g = g * k",
    "einsum": "s.C += np.einsum('i,j->ij', t.x, t.x); g /= 1 + np.einsum('i,ij,j', g, s.C, g)",
    "new axes": "s.C += t.x[:, None] * t.x[None, :] - s.C / 2; g = (s.C @ g[:, None]).ravel()",
    "a stack": "both = np.stack([g, s.v]); s.v = g; g = np.array([0.5, late / 2]) @ both",
    "a list": "g = g * np.array([1, t.gamma, abs(delta) < 1], dtype=float).mean()",
    "fill_diagonal": "s.C += np.outer(t.x, t.x); np.fill_diagonal(s.C, 1); g = g / s.C.max(1)",
    "isclose": "g = g * np.isclose(t.rho, 1) * scipy.special.expit(delta)",
    "nan_to_num": "g = np.nan_to_num(g / t.x)",
    "the sign of zero": "g = g * (2 + late * np.tanh(1 / (0 - (t.rho - 1)) + 1 / (0 - t.rho)))",
    "an integer's zero": "g = g * (2 + late * np.tanh(1 / -np.sum(t.x > 0.9)))",
    "counted comparisons": "g = g * 0.5 ** ((t.step >= 500) + (t.step >= 600) - (t.step < 9))",
    "places": "k = np.flatnonzero(t.x); s.v[k] += t.x[k]; g /= 1 + s.v[np.where(t.x > 0)].sum()",
    "diagonal places": "s.C[np.diag_indices_from(s.C)] += t.x; g /= 1 + s.C @ t.x",
    "a write through a call": "np.asarray(s.v)[0] += late; g /= 1 + s.v",
    "errstate": "with np.errstate(divide='ignore'): g = np.where(t.x > 0, g / t.x, 0)",
    "an assert that holds": "assert 0 < alpha < 1 and np.isfinite(delta), f'δ is {delta:.3f}'",
    "a root that Python refuses": "g = g * max(1, math.sqrt(500 - t.step))",
    "a division that Python refuses": "g = g * min(1, 1 / float(t.step - 500) ** 2)",
    "a singular matrix": "g = np.nan_to_num(np.linalg.solve(np.eye(n) * (t.step != 500), g))",
    "an error of arithmetic": "if late: raise FloatingPointError",
    "0 times inf": "g = t.rho * (delta / (t.pi + (t.step < 400)) * t.x)",
}
UNCOMPILED = {
    "suppress": (
        "with contextlib.suppress(np.linalg.LinAlgError):\n"
        "        g = np.linalg.solve(np.eye(n) * (t.step != 500), g)",
        "could be caught",
    ),
    "suppress of all": ("with contextlib.suppress(Exception): g = np.sort(g)", "np.sort"),
    "float32": ("g = g.astype(np.float32 if late else float).astype(float)", "float32"),
    "a keyword": ("g = g / (9 + np.sum(t.x, where=t.x > late))", "these arguments"),
    "a reshaped array": ("w = s.w.ravel(); s.w *= 1 - late / 9; g = g - w / 9", "reshaped"),
    "a shared constant": ("a = np.ones(n); b = np.split(a, 1)[0]; a += late; g = g * b", "share"),
    "text": ("g = g * len(str(int(t.step)))", "as text"),
    # Only a job can find these.
    "a large integer": ("g = g * ((int(t.step) ** 6 + 1) % 2)", "past 2⁵³"),
    "a complex root": ("g = g * abs(float(450 - t.step) ** 0.5) / 20", "complex"),
    "an unseen test": ("g = g * (1 + (t.step == 650) * hasattr(t.r, 'content'))", "t.step = 650"),
}


@pytest.fixture
def log():
    generator = np.random.default_rng(0)
    x = generator.uniform(0.2, 1, (STEPS + 1, SIZE)) * (generator.random((STEPS + 1, SIZE)) < 0.7)
    steps = {"x": x[:-1], "x_next": x[1:], "reward": generator.normal(1, 1, STEPS)}
    steps |= {"gamma": np.full(STEPS, 0.5), "b": np.full(STEPS, 0.5)}
    return steps | {"pi": generator.choice([0, 0.5, 0.9], STEPS)}


def declared(body):
    Path("mine.py").write_text(source := f"{HEAD}    {body}\n    s.w += alpha * g\n")
    exec(compile(source, "mine.py", "exec"), names := {})
    return offpolicy.algorithm(vectors="v", matrices="C")(names["rule"])


def by_the_pipeline(rule, log):
    states = save("e.parquet", x=np.eye(SIZE), value=np.ones(SIZE))
    task = {"stream": save("s.parquet", **log), "evaluation": states}
    results = study(task, rerun_runs=0, algorithms={"mine": {"algorithm": rule, "alpha": ALPHA}})
    return table(results, "summary")["auc_mean"].item()


def by_a_plain_loop(rule, log):
    s = SimpleNamespace(w=np.zeros(SIZE), v=np.zeros(SIZE), C=np.zeros((SIZE, SIZE)))
    errors = []
    for k in range(STEPS):
        errors.append(np.sqrt(np.mean((s.w - 1) ** 2)))
        t = SimpleNamespace(x=log["x"][k], x_next=log["x_next"][k], r=log["reward"][k], step=k)
        t.gamma, t.gamma_next, t.pi, t.rho = 0.5 * (k > 0), 0.5, log["pi"][k], 2 * log["pi"][k]
        try:
            with np.errstate(all="ignore"):
                rule.rule(s, t, ALPHA)
        except (ArithmeticError, ValueError):
            return np.inf
    return np.nan_to_num(np.mean(errors), nan=np.inf)


@pytest.mark.parametrize("name", COMPILED)
def test_it_compiles_and_is_right(name, log):
    rule = declared(COMPILED[name])
    with warnings.catch_warnings(action="error", category=InputWarning):
        warnings.filterwarnings("ignore", ".*rerun")
        found = by_the_pipeline(rule, log)
    assert found == pytest.approx(by_a_plain_loop(rule, log), rel=1e-10)


@pytest.mark.parametrize("name", UNCOMPILED)
def test_it_runs_uncompiled_and_is_right(name, log):
    body, reason = UNCOMPILED[name]
    rule = declared(body)
    with pytest.warns(InputWarning, match=f"(?s)mine runs uncompiled.*mine.py, line .*{reason}"):
        found = by_the_pipeline(rule, log)
    assert np.isfinite(found)
    assert found == pytest.approx(by_a_plain_loop(rule, log), rel=1e-10)


def test_an_assert_that_fails_late_stops_the_run(log):
    with pytest.raises(offpolicy.InputError, match=r"mine.py, line 7: AssertionError: too late"):
        by_the_pipeline(declared("assert not late, 'too late'"), log)


def test_an_assert_that_fails_once_all_has_blown_up_is_divergence(log):
    rule = declared("assert abs(delta) < 1e40\n    s.w *= 1 + late")
    assert by_the_pipeline(rule, log) == np.inf


def test_a_sum_of_numpy_s_truth_values_gets_a_warning(log):
    with pytest.warns(InputWarning, match=r"line 7: .*True \+ True is True"):
        by_the_pipeline(declared("g = g * ((t.r > 0) + (t.rho > 0))"), log)


def test_a_comparison_of_the_step_is_otherwise_numpy_s():
    late, mask = Count(7) > 5, np.array([True, False])
    assert not ~late
    assert (mask & late).dtype == (late | mask).dtype == np.full(2, late).dtype == bool
    assert (np.where(late, 2, 3), late * 0.5, float(late), ["a", "b"][late]) == (2, 0.5, 1, "b")
    assert (np.sum([late, late]), sum([late, late, late]), np.all([late, ~late])) == (2, 3, False)
    assert np.array([late, 0.5]).tolist() == [1, 0.5]
    assert {Count(7): "found"}[7] == "found"


def test_waiting_for_a_zero_division_error_gets_a_warning(log):
    with pytest.warns(InputWarning, match=r"line 7: .*raises no ZeroDivisionError"):
        by_the_pipeline(declared("with contextlib.suppress(ZeroDivisionError): g /= t.step"), log)
