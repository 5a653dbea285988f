"""The sparse kernel against a plain loop, where its shortcuts cancel, overflow or meet 0/0."""

from dataclasses import replace

import numpy as np
import pytest
from stream_support import plain_weights, streamed_run, walk

import offpolicy
from offpolicy.algorithms import rules
from offpolicy.engine.sparse import kernel, learners
from offpolicy.engine.sparse.learners import SparseLearners
from offpolicy.engine.sparse.splitting import sparse_obstacles
from offpolicy.tracer.graph import Graph, Node, apply, const
from offpolicy.tracer.tracing import trace

SIZE, ACTIVE, STEPS = 72, 2, 400
WATCHED = 36  # The error reads only these features.
ALPHAS = np.array([1e-3, 0.02, 0.3])


def delta(s, t):
    return t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x


def program_of(rule, **values):
    columns = dict(
        zip(values, np.broadcast_arrays(*map(np.atleast_1d, values.values())), strict=True)
    )
    grid = {name: tuple(column.tolist()) for name, column in columns.items()}
    return trace(rule, [grid], SIZE), columns


def kernel_errors(rule, steps, rows=100, **values):
    sweep = SparseLearners(*program_of(rule, **values), SIZE, ACTIVE)
    return sweep.error_sums(streamed_run(steps, SIZE, rows, WATCHED))[0].T


def agreed_errors(rule, steps, alpha=ALPHAS, **values):
    """Returns instance × step: the kernel's errors, which must be those of a plain loop."""
    assert set(sparse_obstacles(*program_of(rule, alpha=alpha, **values), True)) == {""}
    found = kernel_errors(rule, steps, alpha=alpha, **values)
    for own_alpha, errors in zip(alpha, found, strict=True):
        w = plain_weights(rule, steps, SIZE, alpha=own_alpha, **values)[:-1]
        expected = abs(w[:, :WATCHED]).mean(axis=1)
        is_finite = np.logical_and.accumulate(np.isfinite(w).all(axis=1) & (expected < 1e154))
        np.testing.assert_allclose(errors, np.where(is_finite, expected, np.inf), rtol=1e-10)
    return found


def calm(seed=0):
    return walk(STEPS, SIZE, ACTIVE, seed)


def stormy(seed=0):
    """Returns steps with bursts of ρ = 10 on the same features, and some huge rewards."""
    steps, generator = calm(seed), np.random.default_rng(seed)
    for first in generator.integers(STEPS - 30, size=4):
        burst = slice(first, first + generator.integers(8, 25))
        steps["pi"][burst], steps["b"][burst], steps["gamma"][burst] = 1, 0.1, 0.99
        steps["active"][burst], steps["gamma"][first - 1] = steps["active"][first], 0
    steps["reward"][generator.integers(STEPS // 2, STEPS, size=2)] = 1e8, -1e6
    return steps


TRACES = [
    lambda z, t: t.rho * (t.gamma * 0.9 * z + t.x),
    lambda z, t: t.gamma * t.rho * np.where(t.x_next > 0, 0, z) + t.x,
    lambda z, t: t.rho * np.where(t.x > 0, 1, t.gamma * z),
    lambda z, t: t.gamma * t.rho * z * 0.5 + t.x - 0.5 * t.x_next,
]
FOLLOWERS = [
    lambda s, t: s.w,
    lambda s, t: s.w + t.gamma * (s.u - s.w) / 16 * t.rho,
    lambda s, t: np.where(t.x > 0, s.u, s.w + (s.u - s.w) / 64),
    lambda s, t: s.w + t.gamma * (s.u - s.w) / 8,
]
# The dot product of each pair can be far below the products of the state that it is made from.
PAIRS = [
    lambda s, t: (s.w - s.u, s.w - s.u),
    lambda s, t: (s.w - s.u, s.z - t.x),
    lambda s, t: (s.w - s.u + t.x, s.w - s.u + s.z / (1 + s.z @ s.z)),
    lambda s, t: (np.where(t.x > 0, 0, s.u), np.where(t.x_next > 0, 1, s.w - s.u)),
    lambda s, t: (np.where(t.x > 0, 0, s.z), s.z),
]
USES = [lambda d: 1 + abs(d), lambda d: np.sqrt(1 + abs(d)), lambda d: 2 + np.tanh(d)]


def random_rule(seed):
    generator = np.random.default_rng(seed)
    tables = TRACES, FOLLOWERS, PAIRS, USES
    traced, followed, pair, use = (table[generator.integers(len(table))] for table in tables)

    @offpolicy.algorithm(vectors="z u")
    def rule(s, t, alpha):
        s.z = traced(s.z, t)
        rate = alpha / (1 + s.z @ s.z) / use(np.dot(*pair(s, t)))
        s.w, s.u = s.w + rate * delta(s, t) * s.z, followed(s, t).copy()

    return rule


@pytest.mark.parametrize("seed", range(8))
def test_random_rules_with_dot_products_agree_on_stormy_logs(seed):
    assert np.isfinite(agreed_errors(random_rule(seed), stormy(seed))).all()


@offpolicy.algorithm(vectors="z")
def normalised_trace(s, t, alpha):
    s.z = t.rho * np.where(t.x > 0, 1, t.gamma * s.z)
    s.w += alpha / (1 + s.z @ s.z) * delta(s, t) * s.z


@offpolicy.algorithm(vectors="old")
def damped(s, t, alpha):
    moved, s.old = s.w - s.old, s.w.copy()
    s.w += alpha * t.rho * delta(s, t) * t.x / (1 + moved @ moved)


@offpolicy.algorithm(vectors="old")
def lagging(s, t, alpha):
    moved, s.old = s.w - s.old, s.w + (s.old - s.w) / 8
    s.w += alpha * t.rho * delta(s, t) * t.x / (1 + moved @ moved)


@offpolicy.algorithm(vectors="old")
def heavy_ball(s, t, alpha):
    moved, s.old = s.w - s.old, s.w.copy()
    s.w += alpha * t.r * t.x + np.where(t.rho > 5, 1e4 / 3, 0) * moved


def test_a_product_that_cancels_is_recomputed_and_no_bit_depends_on_neighbours_or_stretches():
    for rule in (normalised_trace, damped, lagging):
        together = agreed_errors(rule, stormy())
        for alpha, expected in zip(ALPHAS, together, strict=True):
            assert np.array_equal(kernel_errors(rule, stormy(), 37, alpha=alpha)[0], expected)


@pytest.mark.parametrize("rule", [rules.gtd, rules.htd])
def test_built_in_rules_agree_on_a_stormy_log(rule):
    agreed_errors(rule, stormy(), np.array([1e-40, 1e-3]), lambda_=0.9, eta=1)


def test_idle_weights_that_have_stopped_moving_are_not_moved_by_rounding():
    steps = calm()
    steps["reward"][100:] = 0
    steps["b"][110:114], steps["pi"][110:114] = 0.1, 1
    assert np.isfinite(agreed_errors(heavy_ball, steps)).all()


def test_a_product_that_overflows_is_recomputed_if_the_true_one_does_not():
    @offpolicy.algorithm(vectors="u v")
    def rule(s, t, alpha):
        s.u += 1e170 * t.x
        s.v += 1e170 * t.x
        s.w += alpha * delta(s, t) * t.x / (1 + (s.u - s.v) @ (s.u - s.v))

    assert np.isfinite(agreed_errors(rule, calm())).all()


def test_a_product_of_ratios_may_overflow_while_the_trace_is_0():
    @offpolicy.algorithm(vectors="z")
    def rule(s, t, alpha):
        s.z = np.where(t.x > 0, 1, t.gamma * t.rho * s.z)
        s.w += alpha * delta(s, t) * s.z

    steps = calm()
    steps["pi"][:40], steps["b"][:40], steps["gamma"][:40] = 1, 1e-12, 0.9
    steps["active"][:40] = steps["active"][0]
    steps["gamma"][39] = 0
    assert np.isfinite(agreed_errors(rule, steps)).all()


def test_an_idle_trace_that_overflows_diverges_at_that_step():
    steps = calm()
    steps["pi"][:60], steps["b"][:60], steps["gamma"][:60], steps["reward"][:60] = 1, 1e-7, 0.9, 0
    steps["active"][0], steps["active"][1:60] = [SIZE - 1, -1], -1
    assert np.isinf(agreed_errors(rules.td, steps, lambda_=0.9)[:, 50]).all()


@offpolicy.algorithm(vectors="h")
def singular(s, t, alpha, how):
    """At step 350, each way but the last two gives NaN at every inactive feature."""
    gap = t.step - np.float64(350)
    g = alpha * delta(s, t) * t.x
    match how:
        case "divides":
            s.w += g / gap
        case "multiplies":
            s.w += (1 / gap) * g
        case "counts features":
            s.w += g / (t.x @ t.x)
        case "marks":
            s.w += g + np.where(gap == 0, np.nan, 0) * t.x
        case "in other state":
            s.w += g * (1 + np.tanh(s.h @ t.x))
            s.h += t.x / gap
        case "in a sum":
            s.w += g * (1 + np.tanh((t.x / gap).sum()))
        case "where active":
            s.w += np.where(t.x > 0, g / gap, 0)
        case "in a branch not taken":
            s.w += g / gap if gap else g


WAYS = ["divides", "multiplies", "counts features", "marks", "in other state", "in a sum"]


@pytest.mark.parametrize("how", [*WAYS, "where active", "in a branch not taken"])
def test_0_over_0_is_as_in_numpy_on_a_step_with_no_active_feature(how):
    steps = calm()
    steps["active"][350] = -1
    errors = agreed_errors(singular, steps, ALPHAS[:1], how=how)[0]
    assert np.isfinite(errors[350])
    assert np.isinf(errors[352]) == (how in WAYS)


def test_a_weight_that_no_measure_reads_diverges_too():
    steps = calm()
    steps["active"][350] = SIZE - 1, -1
    assert np.isinf(agreed_errors(singular, steps, ALPHAS[:1], how="where active")[0, 351])


@offpolicy.algorithm(vectors="h")
def adaptive(s, t, alpha, eps, beta, how):
    g = t.rho * delta(s, t) * t.x
    s.h = beta * s.h + (1 - beta) * g * g if how != "signed" else s.h + g
    s.w += alpha * g * (1 / s.h) if how == "reciprocal" else alpha * g / (np.sqrt(s.h) + eps)


def test_a_vector_may_divide_only_where_it_is_proved_not_to_be_0():
    def obstacles(how="root", eps=1e-3, beta=0.9):
        return sparse_obstacles(*program_of(adaptive, alpha=1, eps=eps, beta=beta, how=how), True)

    unsafe = "may give 0/0 at an inactive feature"
    assert list(obstacles(eps=[1e-8, 2, 0, -1])) == ["", "", unsafe, unsafe]
    assert obstacles(beta=1.5) == obstacles("signed") == unsafe
    assert obstacles("reciprocal") == "may give 0 times inf at an inactive feature"
    agreed_errors(adaptive, stormy(), eps=1e-3, beta=0.9, how="root")


def test_an_unknown_operation_or_an_assert_is_an_obstacle():
    program, parameters = program_of(damped, alpha=1)
    w = Node("state", (), 1, "w")
    for updates, obstacle in (
        ({"w": apply("mul", Node("index", (), 1), w)}, "uses the operation 'index'"),
        ({"w": apply("mul", Node("new", (const(1),), 0), w)}, "uses the operation 'new'"),
        (program.graphs[()].updates | {"failure!": const(0)}, "can fail, as at an `assert`"),
    ):
        changed = replace(program, graphs={(): Graph(updates, ("alpha",))})
        for listed in (True, False):
            assert sparse_obstacles(changed, parameters, listed) == obstacle


@pytest.mark.parametrize("rule", [rules.gtd, rules.htd, damped])
def test_usual_rules_take_no_full_step_on_an_ordinary_log(rule, monkeypatch):
    def spoil(emitter, lanes):
        emitter.scalars.store({kernel._DIVERGED: emitter.lane_type(np.nan)}, 0, lanes)

    monkeypatch.setattr(kernel._Emitter, "full_step", spoil)
    monkeypatch.setattr(learners, "sparse_kernel", kernel.sparse_kernel.__wrapped__)
    steps = walk(2000, SIZE, ACTIVE)
    steps["pi"][1000:] = 0.5  # On-policy, HTD's two traces become equal.
    values = {"alpha": 0.01, "lambda_": 0.9, "eta": 1}
    assert np.isfinite(kernel_errors(rule, steps, **{p: values[p] for p in rule.parameters})).all()
