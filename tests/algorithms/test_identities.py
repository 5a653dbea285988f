"""Identities between the rules, and what is known of them on the classic tasks."""

import numpy as np
import pytest

from offpolicy.engine.data.trajectory import trajectories_of_run

from support import compiled, experience, sweep_of, uncompiled

ON_POLICY = {"name": "collision", "turnaway": 0}
IDENTITIES = [
    ("rooms", "etd", {"lambda_": 1}, "td", {"lambda_": 1}),
    ("rooms", "etd_beta", {"beta": 0}, "td", {}),
    ("rooms", "etd_beta", {"beta": 0.9}, "etd", {}),
    ("collision", "etd_beta", {"beta": 0.9}, "etd", {}),
    ("collision", "tdrc", {"reg": 0}, "gtd", {}),
    ("collision", "gtd", {"lambda_": 1}, "td", {"lambda_": 1}),
    (ON_POLICY, "htd", {}, "td", {}),
    ("boyan", "htd", {}, "td", {}),
    ("rooms", "tree_backup", {"lambda_": 0}, "td", {"lambda_": 0}),
    ("rooms", "vtrace", {"lambda_": 0}, "td", {"lambda_": 0}),
    ("rooms", "abtd", {"zeta": 0}, "td", {"lambda_": 0}),
    ("collision", "tree_backup", {}, "vtrace", {}),
    ("collision", "abtd", {"zeta": 0.5}, "abtd", {"zeta": 0.9}),
    ("collision", "lsetd", {"lambda_": 1}, "lstd", {"lambda_": 1}),
    ("rooms", "nstep_td", {"n": 1}, "td", {"lambda_": 0}),
    ("rooms", "true_online_td", {"lambda_": 0}, "td", {"lambda_": 0}),
    ("rooms", "true_online_etd", {"lambda_": 0}, "etd", {"lambda_": 0}),
    ("collision", "true_online_etd", {"lambda_": 1}, "true_online_td", {"lambda_": 1}),
    ("collision", "truncated_etd", {"n": 7}, "etd", {"lambda_": 0}),
    ("collision", "truncated_etd", {"n": 0}, "td", {"lambda_": 0}),
]


@pytest.mark.parametrize("engine", [compiled, uncompiled])
@pytest.mark.parametrize(("task", "first", "first_values", "second", "second_values"), IDENTITIES)
def test_identity(engine, task, first, first_values, second, second_values):
    data = experience(task, steps=600)
    errors = engine(first, data, **first_values)
    assert np.ptp(errors) > 1e-3, "nothing was learned, so the test shows nothing"
    np.testing.assert_allclose(errors, engine(second, data, **second_values), rtol=1e-11)


def final_weights(algorithm, data, **parameters):
    edges = np.array([0, data.schedule.steps])
    (trajectory,) = trajectories_of_run(data.model, data.sampler.run(0), ("ve",), edges)
    return sweep_of(algorithm, data, **parameters).final_weights(trajectory)[0]


def test_td_blows_up_on_baird():
    assert abs(final_weights("td", experience("baird", 5000), alpha=0.01, lambda_=0)).max() > 1e4


@pytest.mark.parametrize("algorithm", ["gtd", "gtd2", "proximal_gtd2", "tdrc"])
def test_gradient_methods_drive_the_projected_error_down_on_baird(algorithm):
    data = experience("baird", 20_000)
    errors = compiled(algorithm, data, measures=("pbe",), alpha=2**-8, lambda_=0, eta=4).ravel()
    assert errors[0] > 8
    assert errors[-100:].max() < 0.05


def test_td_finds_boyan_s_weights():
    weights = final_weights("td", experience("boyan", 1_000_000), alpha=2**-11, lambda_=0.5)
    np.testing.assert_allclose(weights, [-24, -16, -8, 0], atol=0.15)


def test_lstd_is_the_ridge_solution():
    data, alpha, lambda_ = experience("collision", 500), 4.0, 0.6
    task, x = data.model, np.vstack([data.sampler.features(0), np.zeros(6)])
    (target,) = task.targets
    a, b, z, gamma = np.eye(6) / alpha, np.zeros(6), np.zeros(6), 0
    for k in data.sampler.run(0).outcomes:
        z = task.rho(target)[k] * (gamma * lambda_ * z + x[task.state[k]])
        gamma = target.discount[k]
        a += np.outer(z, x[task.state[k]] - gamma * x[task.next_state[k]])
        b += target.reward[k] * z
    found = final_weights("lstd", data, alpha=alpha, lambda_=lambda_)
    np.testing.assert_allclose(found, np.linalg.solve(a, b), rtol=1e-8, atol=1e-10)
