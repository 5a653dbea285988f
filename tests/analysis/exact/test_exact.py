"""The exact analysis, against long simulations with small step sizes."""

from functools import lru_cache

import numpy as np
import pytest

from offpolicy.algorithms import rules
from offpolicy.algorithms.catalogue import CATALOGUE, names_for
from offpolicy.algorithms.problems import STATE_VALUES
from offpolicy.analysis.exact.fixed_points import Solver, one_step_maps
from offpolicy.engine.data.trajectory import trajectories_of_run

from support import SMALL, experience, run, sweep_of, table, values_for

TRACE_LENGTHS = {"zeta": 0.15, "lambda_": 0.3, "n": 2}


def solve(data, algorithm, target=0, **changes):
    task = data.model
    solver = Solver(task, task.targets[target], data.sampler.features(0)[None])
    return solver.solve(algorithm, values_for(algorithm, **changes))


@lru_cache(maxsize=1)  # Making a long run takes longer than learning from it.
def long_run(data, target):
    edges = np.array([0, data.schedule.steps])
    return trajectories_of_run(data.model, data.sampler.run(0), ("ve",), edges)[target]


def simulate(data, algorithm, target=0, **changes):
    return sweep_of(algorithm, data, **changes).final_weights(long_run(data, target))[0]


@pytest.fixture(scope="module")
def rooms():
    return experience("rooms", 16_000_000)


@pytest.fixture(scope="module")
def baird():
    return experience("baird", 4_000_000)


@pytest.fixture(scope="module")
def deficient(tmp_path_factory):
    """Collision with three features of rank two, which leave the fixed points far apart."""
    path = tmp_path_factory.mktemp("features") / "features.npy"
    early = np.array([1, 1, 1, 1, 0, 0, 0, 0.0])
    np.save(path, np.column_stack([early, 1 - early, np.ones(8)]))
    return experience("collision", 4_000_000, features=str(path))


@pytest.mark.parametrize(
    ("algorithm", "changes"),
    [
        *((name, {}) for name in names_for(STATE_VALUES) if CATALOGUE[name].expected),
        ("residual_gradient", {"double": True}),
    ],
)
def test_a_long_run_ends_at_the_fixed_point(algorithm, changes, deficient):
    listing = CATALOGUE[algorithm]
    changes |= {k: v for k, v in TRACE_LENGTHS.items() if k in listing.algorithm.parameters}
    alpha = 2**-14 if listing.alpha_name == "step size" else 100
    solution = solve(deficient, algorithm, **changes)
    assert solution.stable.all()
    found = simulate(deficient, algorithm, alpha=alpha, **changes)
    np.testing.assert_allclose(found, solution.weights[0], atol=0.008)


def test_double_sampling_ends_at_the_lowest_bellman_error():
    data = experience("rooms")
    task, x = data.model, data.sampler.features(0)
    (p, r), root_mu = task.bellman(task.targets[2]), np.sqrt(task.weighting(task.targets[2]))
    lowest = np.linalg.lstsq(root_mu[:, None] * (x - p @ x), root_mu * r)[0]
    found = solve(data, "residual_gradient", 2, double=True).weights[0]
    np.testing.assert_allclose(root_mu * (x @ found), root_mu * (x @ lowest), atol=1e-10)


def test_n_steps_that_cover_an_episode_reach_the_limits():
    data = experience("collision")
    for short, whole, lambda_ in (("nstep_td", "td", 1), ("truncated_etd", "etd", 0)):
        limit = solve(data, whole, lambda_=lambda_).weights
        np.testing.assert_allclose(solve(data, short, n=8).weights, limit, atol=1e-12)
        assert abs(solve(data, short, n=2).weights - limit).max() > 1e-3


def test_an_unknown_fixed_point_is_not_called_unstable():
    solution = solve(experience("collision"), "gem_etd")
    assert np.isnan(solution.weights).all()
    assert solution.stable.mask.all()


def test_those_fixed_points_are_far_enough_apart_to_tell(deficient):
    names = ("td", "etd", "etd_beta", "tree_backup")
    weights = np.array([solve(deficient, name, lambda_=0.3).weights[0] for name in names])
    gaps = abs(weights[:, None] - weights).max(axis=2)[np.triu_indices(4, 1)]
    assert gaps.min() > 0.016


@pytest.mark.parametrize(
    ("algorithm", "alpha"), [("lstd", 1), ("vtrace", 2**-12), ("abtd", 2**-12)]
)
def test_one_of_several_targets(algorithm, alpha, rooms):
    task, changes = rooms.model, {"zeta" if algorithm == "abtd" else "lambda_": 0.4}
    gap = (
        simulate(rooms, algorithm, 3, alpha=alpha, **changes)
        - solve(rooms, algorithm, 3, **changes).weights[0]
    )
    assert np.sqrt(task.weighting(task.targets[3]) @ (rooms.sampler.features(0) @ gap) ** 2) < 0.02


@pytest.mark.parametrize(
    ("algorithm", "changes"),
    [
        *((name, {}) for name in ("td", "gtd", "gtd2", "proximal_gtd2", "tree_backup", "vtrace")),
        *(("htd", {"eta": eta}) for eta in (0.02, 16)),
        # At reg = 0.1 it is unstable too, but grows at 4e-5 α a step: too slowly to see here.
        *(("tdrc", {"reg": reg, "eta": 1}) for reg in (0.001, 1, 100)),
        ("gtd", {"eta": 0.02}),
        ("etd_beta", {"beta": 0.1}),
    ],
)
def test_stability_on_baird_is_what_a_long_run_shows(algorithm, changes, baird):
    weights = simulate(baird, algorithm, alpha=2**-14, lambda_=0, **changes)
    assert solve(baird, algorithm, lambda_=0, **changes).stable[0] == (abs(weights).max() < 100)


def test_a_follow_on_trace_without_a_mean_has_no_fixed_point():
    solution = solve(experience("baird"), "etd_beta", beta=1, lambda_=0)
    assert np.isnan(solution.weights).all()
    assert not solution.stable.any()


def test_proximal_gtd2_s_expected_update_depends_on_its_step_size():
    data = experience("collision")
    task, x = data.model, data.sampler.features(0)
    frequency = task.mu[task.state] * task.taken(task.behaviour) * task.probability

    def limit(rule, alpha):
        maps = one_step_maps(rule, {"alpha": alpha, "lambda_": 0, "eta": 1}, task, x)
        return x @ np.linalg.matrix_power(np.tensordot(frequency, maps, 1), 10**9)[:6, -1]

    td = x @ solve(data, "td", lambda_=0).weights[0]
    np.testing.assert_allclose(limit(rules.gtd2, 2**-4), td, atol=1e-5)
    np.testing.assert_allclose(limit(rules.proximal_gtd2, 2**-16), td, atol=1e-3)
    assert abs(limit(rules.proximal_gtd2, 2**-4) - td).max() > 0.05


def test_the_table():
    results = run(SMALL | {"measures": ["ve", "pbe"], "grid": {"alpha": 0.01, "lambda": [0, 1]}})
    exact = table(results, "exact")
    assert (exact["fixed_point_error"] >= exact["best_error"] - 1e-12).all()
    monte_carlo = exact.query("lambda_ == 1")
    np.testing.assert_allclose(monte_carlo["fixed_point_error"], monte_carlo["best_error"])
    np.testing.assert_allclose(exact.query("lambda_ == 0")["pbe_fixed_point_error"], 0, atol=1e-12)
    assert set(table(results, "rerun/exact")["run"]) == {3, 4, 5}
