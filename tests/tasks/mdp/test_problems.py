"""Action values and average reward on finite tasks, against plain loops over the equations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import offpolicy
from offpolicy.algorithms.catalogue import CATALOGUE, names_for
from offpolicy.algorithms.problems import ACTION_VALUES
from offpolicy.analysis.exact.fixed_points import Solver
from offpolicy.experiment.reading import read_experiment
from offpolicy.measures.forms import exact_form, norm_of
from offpolicy.tasks.task import builtin_task

from support import (
    assert_same_tables,
    by_step,
    compiled,
    experience,
    fresh_tables,
    run,
    sweep_of,
    table,
    uncompiled,
    values_for,
)

STATES, ACTIONS, FEATURES = 4, 3, 5


def arrays(seed=0):
    """Returns P, R, the two policies, and features of pairs."""
    generator = np.random.default_rng(seed)
    p = generator.dirichlet(np.ones(STATES), (STATES, ACTIONS))
    b, pi = generator.dirichlet(np.full(ACTIONS, 4), (2, STATES))
    x = generator.normal(size=(STATES, ACTIONS, FEATURES))
    return p, generator.normal(size=(STATES, ACTIONS)), b, pi, x


def task_of(p, r, b, pi, x, **keys):
    return offpolicy.Task.from_arrays(p, r, start=0, behaviour=b, target=pi, features=x, **keys)


def long_run_shares(p, policy):
    return np.linalg.matrix_power(np.einsum("sa,sat->st", policy, p), 500)[0]


def measured(name, model, x, w):
    return norm_of(name, exact_form(name, model, 0, x), w)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_every_measure_of_action_values(seed):
    p, r, b, pi, x = arrays(seed)
    model = task_of(p, r, b, pi, x, gamma=0.8, values="action")._model
    q = np.zeros_like(r)
    for _ in range(200):
        q = r + 0.8 * p @ (pi * q).sum(axis=1)
    d = long_run_shares(p, b)[:, None] * b
    w = np.random.default_rng(seed).normal(size=FEATURES)
    error, bellman = x @ w - q, r + 0.8 * p @ (pi * (x @ w)).sum(axis=1) - x @ w
    update = np.einsum("sa,saf->f", d * bellman, x)
    covariance = np.einsum("sa,saf,sag->fg", d, x, x)
    expected = {
        "ve": np.sqrt(np.sum(d * error**2)),
        "uniform_ve": np.sqrt(np.mean(error**2)),
        "mae": np.sum(d * abs(error)),
        "be": np.sqrt(np.sum(d * bellman**2)),
        "neu": np.linalg.norm(update),
        "pbe": np.sqrt(update @ np.linalg.solve(covariance, update)),
    }
    for name, value in expected.items():
        assert measured(name, model, model.features, w) == pytest.approx(value, rel=1e-9), name


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans())
def test_centred_values_are_summed_excess_rewards(seed, of_pairs):
    p, r, b, pi, _ = arrays(seed)
    values = "action" if of_pairs else "state"
    model = task_of(p, r, b, pi, "tabular", average_reward=True, values=values)._model
    rate = long_run_shares(p, pi) @ (pi * r).sum(axis=1)
    q = np.zeros_like(r)
    for _ in range(300):
        q = r - rate + p @ (pi * q).sum(axis=1)
    assert model.rate(model.targets[0]) == pytest.approx(rate)
    true = q.ravel() if of_pairs else (pi * q).sum(axis=1)
    np.testing.assert_allclose(model.values[0], true, atol=1e-9)
    shifted = np.linalg.solve(model.features, true + 7)
    for name in ("ve", "mae", "uniform_ve", "be", "pbe", "neu"):
        assert measured(name, model, model.features, shifted) < 1e-9, name
        assert measured(name, model, model.features, 0 * shifted) > 1e-4, name


def test_the_two_loops():
    model = builtin_task("two_loops", left=0.9)
    assert model.rate(model.targets[0]) == pytest.approx(0.3)
    expected = [-0.2, -1.4, -1.1, -0.8, -0.5, 0.6, 0.9, 1.2, 1.5]
    np.testing.assert_allclose(model.values[0], expected, atol=1e-12)
    np.testing.assert_allclose(model.weighting(model.targets[0]), [0.2] + [0.1] * 8)


@pytest.fixture(scope="module")
def long_run():
    data = experience(task_of(*arrays(), gamma=0.8, values="action"), 3_000_000)
    return data, data.whole_run(0)["target"]


@pytest.mark.parametrize("algorithm", names_for(ACTION_VALUES))
def test_a_long_run_ends_at_the_fixed_point(algorithm, long_run):
    data, trajectory = long_run
    solver = Solver(data.model, data.model.targets[0], data.model.features[None])
    solution = solver.solve(algorithm, values_for(algorithm, lambda_=0.9, eta=4))
    assert solution.stable.all()
    changes = {"alpha": 100 if algorithm == "lstdq" else 2**-14, "lambda_": 0.9, "eta": 4}
    changes = {k: v for k, v in changes.items() if k in CATALOGUE[algorithm].algorithm.parameters}
    found = sweep_of(algorithm, data, **changes).final_weights(trajectory)[0]
    np.testing.assert_allclose(found, solution.weights[0], atol=0.03)


@pytest.mark.parametrize(
    ("algorithm", "coefficient"),
    [
        ("expected_sarsa", lambda pi, b: pi / b),
        ("q_pi", lambda pi, b: 1),
        ("gtb", lambda pi, b: pi),
        ("retrace", lambda pi, b: np.minimum(1, pi / b)),
    ],
)
def test_the_fixed_point_solves_its_equation(algorithm, coefficient):
    p, r, b, pi, x = arrays()
    model = task_of(p, r, b, pi, x, gamma=0.8, values="action")._model

    def between_pairs(weight):
        return 0.8 * np.einsum("sat,tc->satc", p, weight).reshape(r.size, r.size)

    x, identity = x.reshape(r.size, -1), np.eye(r.size)
    d = (long_run_shares(p, b)[:, None] * b).ravel()
    k = x.T * d @ np.linalg.inv(identity - between_pairs(b * 0.7 * coefficient(pi, b)))
    expected = np.linalg.solve(k @ (identity - between_pairs(pi)) @ x, k @ r.ravel())
    solution = Solver(model, model.targets[0], x[None]).solve(algorithm, values_for(algorithm))
    np.testing.assert_allclose(solution.weights[0], expected, rtol=1e-9)


@pytest.mark.parametrize("gamma", [0.88, 0.9])
def test_touati_s_threshold(gamma):
    """Tree Backup is unstable for λ below (12γ − 10)/γ."""
    model, threshold = builtin_task("touati", gamma=gamma), (12 * gamma - 10) / gamma
    solver = Solver(model, model.targets[0], model.features[None])
    for algorithm, below in (("q_tree_backup", False), ("retrace", False), ("gtb", True)):
        at = (values_for(algorithm, lambda_=threshold + step) for step in (-0.01, 0.01))
        assert [solver.solve(algorithm, each).stable.item() for each in at] == [below, True]


@pytest.mark.parametrize("name", ["collision", "rooms", "boyan"])
def test_action_values_on_tasks_that_end_or_have_many_targets(name):
    data = experience({"name": name, "values": "action"})
    model, states = data.model, builtin_task(name)
    for k, target in enumerate(model.targets):
        q = model.values[k].reshape(target.policy.shape)
        np.testing.assert_allclose((target.policy * q).sum(axis=1), states.values[k], atol=1e-12)
    np.testing.assert_allclose(compiled("gq", data)[0, :, 0], uncompiled("gq", data), rtol=1e-10)

    # The last target's x and x′ in the kernel's table are the pair's and the expected ones.
    trajectory, target = by_step(data)[-1], model.targets[-1]
    x = data.sampler.features(0).reshape(*target.policy.shape, -1)
    found = trajectory.features[trajectory.target.table.feature_rows[:-1]]
    expected_next = np.einsum("sa,saf->sf", target.policy, x)[model.next_state]
    np.testing.assert_array_equal(found[:, 0], x[model.state, model.action])
    np.testing.assert_allclose(found[:, 1], expected_next * (model.next_state >= 0)[:, None])


@offpolicy.algorithm
def double_sampled(s, t, alpha):
    other = t.again()
    delta = t.r + t.gamma_next * s.w @ t.x_next - s.w @ t.x
    s.w += alpha * delta * (other.x - other.gamma_next * other.x_next)


def test_a_second_sample_keeps_the_action(long_run):
    data, trajectory = long_run
    m, y = exact_form("be", data.model, 0, data.model.features)
    found = sweep_of(double_sampled, data, alpha=2**-14).final_weights(trajectory)[0]
    np.testing.assert_allclose(found, np.linalg.lstsq(m, y)[0], atol=0.03)


def test_every_way_to_write_the_features_of_pairs():
    p, r, b, pi, x = arrays()
    rows = pd.MultiIndex.from_product([range(STATES), range(ACTIONS)], names=["state", "action"])
    pd.DataFrame(x.reshape(-1, FEATURES), rows).add_prefix("x")[::-1].to_csv("pairs.csv")
    np.save("pairs.npy", x)
    by_name = {s: {a: x[s, a] for a in reversed(range(ACTIONS))} for s in range(STATES)}
    for written in (x.tolist(), x.reshape(-1, FEATURES), by_name, "pairs.csv", "pairs.npy"):
        model = task_of(p, r, b, pi, written, gamma=0.5, values="action")._model
        np.testing.assert_allclose(model.features, x.reshape(-1, FEATURES), rtol=1e-15)
    single = task_of(p, r, b, pi, x[..., :1], gamma=0.5, values="action")._model
    assert single.features.shape == (STATES * ACTIONS, 1)


def test_features_of_states_get_a_block_for_each_action():
    by_state = experience("collision").sampler.feature_sets(range(3))
    by_pair = experience({"name": "collision", "values": "action"}).sampler.feature_sets(range(3))
    for action in range(2):
        expected = np.zeros((3, 8, 2, 6))
        expected[:, :, action] = by_state
        np.testing.assert_array_equal(by_pair[:, action::2], expected.reshape(3, 8, 12))
    assert builtin_task("two_state", values="action").initial_weights.tolist() == [10, 10]


def test_a_study_of_action_values_repeats_from_its_record():
    p, r, b, pi, x = arrays()
    study = {
        "task": task_of(p, r, b, pi, x[:, 0], gamma=0.8, values="action"),
        "features": np.stack([x, -x, 2 * x, x + 1]),
        "runs": 2,
        "steps": 200,
        "algorithms": {"retrace": {"alpha": 0.01, "lambda": 0.5}},
    }
    results = run(study, "out")
    assert_same_tables(results, fresh_tables("out/resolved.yaml"))
    weights = results.weights("retrace", run=1)
    np.testing.assert_allclose(results.predict([3, 0], "retrace", run=1), -x[[3, 0]] @ weights)
    values = table(results, "values").query("run == 0")
    assert list(zip(values["state"], values["action"], strict=True))[:2] == [(0, "0"), (0, "1")]
    assert values["mu"].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("task", "algorithm", "message"),
    [
        ("collision", "retrace", "algorithms: retrace learns .* `values: action`"),
        ("touati", "td", "td learns discounted state values.* expected_sarsa"),
        ("two_loops", "td", "has average-reward state values.* differential_td"),
        ("baird", "differential_td", "`average_reward: true`"),
        ({"name": "two_loops", "values": "action"}, "gq", "a rule of your own"),
        ({"name": "collision", "average_reward": True}, "td", "average_reward: .* never ends"),
        ({"name": "rooms", "average_reward": True}, "td", "`active` in only some states"),
        ({"name": "baird", "average_reward": True, "gamma": 0.5}, "td", "has no discount"),
        ({"name": "mountain_car", "average_reward": True}, "td", "needs a finite task"),
        ({"name": "two_loops", "average_reward": False}, "td", "Add `gamma`"),
        ({"name": "touati", "values": "state"}, "td", "has features of pairs"),
        ({"name": "boyan", "values": "pairs"}, "td", "unknown kind of values"),
        ({"name": "random_mdp", "states": 3000, "values": "action"}, "gq", "past the limit"),
    ],
)
def test_the_wrong_problem_is_refused(task, algorithm, message):
    with pytest.raises(offpolicy.InputError, match=message):
        read_experiment({"task": task, "algorithms": algorithm})


def test_a_target_with_two_rates_is_refused():
    stay_or_switch = np.array([np.eye(2), np.eye(2)[::-1]]).swapaxes(0, 1)
    with pytest.raises(offpolicy.InputError, match="no one average reward"):
        task_of(stay_or_switch, [1, 2], "uniform", "0", "tabular", average_reward=True)


def test_features_of_pairs_need_action_values():
    with pytest.raises(offpolicy.InputError, match="Add `values: action`"):
        task_of(*arrays(), gamma=0.5)


def test_a_rule_named_like_one_for_another_problem_keeps_its_name():
    def retrace(s, t, alpha):
        s.w += alpha * t.rho * (t.r + t.gamma_next * s.w @ t.x_next - s.w @ t.x) * t.x

    results = offpolicy.sweep(retrace, runs=2, steps=50, alpha=0.01, progress=False)
    assert set(table(results, "summary")["algorithm"]) == {"retrace"}
    assert table(results, "exact")["fixed_point_error"].isna().all()
    assert "Retrace(λ)" not in repr(results)


@pytest.mark.parametrize(
    "features", ["tabular", {"aggregation": 21}, {"random_binary": 40, "active": 2}]
)
def test_wide_centred_errors_agree_with_numpy(features):
    task = {"name": "random_mdp", "states": 43, "average_reward": True, "features": features}
    data, names = experience(task), ("ve", "mae", "uniform_ve")
    assert all(shape.centred for shape in by_step(data, 0, names)[0].layout.norms)
    found = compiled("differential_td", data, measures=names, alpha=[0.1] * 9)
    for m, name in enumerate(names):
        expected = uncompiled("differential_td", data, measure=name, alpha=0.1)
        np.testing.assert_allclose(found[m, :, -1], expected, rtol=1e-10)


def test_an_action_that_a_state_lacks_has_no_prediction():
    p = np.array([[[0, 1], [1, 0]], [[1, 0], [0, 0]]])
    keys = {"behaviour": "uniform", "target": 0, "features": "tabular", "start": 0}
    task = offpolicy.Task.from_arrays(p, np.ones(2), gamma=0.5, values="action", **keys)
    results = offpolicy.sweep("retrace", task, alpha=0.25, lambda_=0, runs=1, steps=2000)
    np.testing.assert_allclose(results.predict([0, 1], "retrace"), [[2, 2], [2, np.nan]])
