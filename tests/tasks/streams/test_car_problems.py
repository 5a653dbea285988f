"""Mountain Car with action values, another discount, other initial weights and second samples."""

import dataclasses

import gymnasium
import numpy as np
import pytest
from stream_support import one_hot, study

import offpolicy
from offpolicy.common.errors import InputWarning
from offpolicy.experiment.reading import read_experiment
from offpolicy.papers.mountain_car.recognition import papers_case
from offpolicy.tasks.streams import mountain_car
from offpolicy.tasks.streams.steps import dense, feature_fields, second_samples, unpaired

from support import table

pytestmark = pytest.mark.usefixtures("no_statistics")
TD = {"td": {"alpha": 0.1, "lambda": 0}}
SARSA = {"expected_sarsa": {"alpha": 0.05, "lambda": 0.7}}
DOUBLE = {"residual_gradient": {"alpha": 0.05, "double": True}}
SHORT = {"runs": 1, "steps": 400}


def car(**keys):
    return {"name": "mountain_car"} | keys


def stream_of(algorithms, **keys):
    return read_experiment({"task": car(**keys), "algorithms": algorithms}).data


def gymnasiums_return(state, gamma, action=None):
    env = gymnasium.make("MountainCar-v0").unwrapped
    env.state, total, discount, arrived = state, 0, 1, False
    while not arrived:
        pushing = 1 + int(np.sign(env.state[1]))
        _, reward, arrived, *_ = env.step(pushing if action is None else action)
        total, discount, action = total + discount * reward, discount * gamma, None
    return total


@pytest.mark.parametrize("gamma", [0, 0.97, 1])
def test_true_values_are_gymnasiums_discounted_returns(gamma):
    states = mountain_car.valued_states(0.3, 0)[0][:12]
    v = stream_of(TD, gamma=gamma, epsilon=0.3).evaluation(0)
    np.testing.assert_allclose(v.values[:12], [gymnasiums_return(s, gamma) for s in states])
    stream = stream_of(SARSA, gamma=gamma, epsilon=0.3, values="action")
    q, pairs = stream.evaluation(0), [(s, a) for s in states for a in range(3)]
    np.testing.assert_allclose(q.values[:36], [gymnasiums_return(s, gamma, a) for s, a in pairs])
    b = [0.8 if a == 1 + np.sign(s[1]) else 0.1 for s, a in pairs]
    np.testing.assert_allclose(q.weights[:36], b)
    assert q.features[:36].tolist() == [
        (x + 80 * a).tolist() for x in v.features[:12] for a in (0, 1, 2)
    ]


@pytest.mark.parametrize("features", [{"tilings": 5, "tiles": 4}, {"radial": 3}])
def test_the_next_features_are_in_the_block_of_the_targets_action(features):
    streams = stream_of(TD, features=features), stream_of(SARSA, features=features, values="q")
    of_states, of_pairs = (next(stream.stretches(0))[:3000] for stream in streams)
    size, blocks = streams[0].size, []
    for name in feature_fields(of_pairs.dtype):
        by_block = dense(of_pairs[name], 3 * size).reshape(-1, 3, size)
        assert np.array_equal(by_block.sum(axis=1), dense(of_states[name], size))
        blocks.append(by_block.sum(axis=2).argmax(axis=1))
    going_on = of_pairs["gamma"][:-1] > 0
    follows = blocks[0][1:] == blocks[1][:-1]
    assert np.array_equal(follows[going_on], of_pairs["pi"][1:][going_on] == 1)
    assert not follows[going_on].all()


def test_the_sparse_kernel_learns_q_from_the_initial_weights_as_numpy_does():
    start = np.random.default_rng(0).normal(-5, 2, 240)
    keys = {"values": "action", "gamma": 0.9, "initial_weights": start.tolist()}
    results, stream = study(car(**keys), algorithms=SARSA, **SHORT), stream_of(SARSA, **keys)
    pairs, errors = stream.evaluation(0), []
    w, z, gamma = start, 0, 0
    for step in next(stream.stretches(0))[:400]:
        misses = one_hot(pairs.features, 240) @ w - pairs.values
        errors.append(np.sqrt(np.average(misses**2, weights=pairs.weights)))
        x, x_next = one_hot(np.array([step["active"], step["active_next"]]), 240)
        z = gamma * 0.7 * step["pi"] / step["b"] * z + x
        w, gamma = w + 0.05 * (-1 + step["gamma"] * w @ x_next - w @ x) * z, step["gamma"]
    assert set(next(stream.stretches(0))["gamma"]) == {0, 0.9}
    np.testing.assert_allclose(results.weights("expected_sarsa"), w, rtol=1e-10)
    assert table(results, "runs")["auc"][0] == pytest.approx(np.mean(errors[::2]), rel=1e-10)
    states = mountain_car.valued_states(0.1, 0)[0]
    expected = (one_hot(pairs.features, 240) @ w).reshape(500, 3)
    np.testing.assert_allclose(results.predict(states, "expected_sarsa"), expected, rtol=1e-10)


def test_a_changed_task_has_another_key_and_is_not_the_papers():
    def read(**keys):
        return read_experiment({"task": car(**keys), "algorithms": TD | {"etd": TD["td"]}})

    usual, changed = read(), [read(gamma=0.9), read(initial_weights=1), read(initial_weights=2)]
    assert usual.data.key == read(gamma=1, values="state").data.key
    assert len({each.data.key for each in [usual, *changed]}) == 4
    assert papers_case(usual) == papers_case(read(gamma=1)) == "off-policy"
    assert not any(map(papers_case, changed))
    assert read(gamma=1).record.keys["task"]["gamma"] == 1


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"task": car(gamma=0), "episodes": 3}, "every step is an episode"),
        ({"task": car(initial_weights=-1e101)}, "at most 1e.100"),
        ({"task": car(initial_weights=[1, 2])}, "80"),
        ({"task": car(average_reward=True)}, "never ends"),
        ({"task": car(values="action", features={"radial": 30})}, "a block for each action"),
    ],
)
def test_bad_keys_are_refused(keys, problem):
    with pytest.raises(offpolicy.InputError, match=problem):
        read_experiment(keys | {"algorithms": TD})


def test_second_samples_are_the_behaviours_and_leave_the_run_as_it_is():
    both = next(stream_of(DOUBLE, epsilon=0.6).stretches(1))
    steps, samples = unpaired(both), second_samples(both)
    assert steps.tobytes() == next(stream_of(TD, epsilon=0.6).stretches(1)).tobytes()
    assert np.array_equal(samples["active"], steps["active"])
    for followed in (0, 1):
        assert samples["pi"][steps["pi"] == followed].mean() == pytest.approx(0.6, abs=0.01)
    alike = (samples["pi"] == 1) & (steps["pi"] == 1)
    assert samples[alike].tobytes() == steps[alike].tobytes()
    assert np.any(samples["active_next"] != steps["active_next"])


@pytest.mark.filterwarnings("ignore:.*runs uncompiled")
@pytest.mark.parametrize("tiles", [4, 21])  # The second is too wide to hold in memory.
def test_double_sampling_is_numpys_and_changes_no_other_rule(tiles):
    task, size = car(epsilon=0.6, tiles=tiles), 5 * tiles**2
    results = study(task, algorithms=TD | DOUBLE, **SHORT)
    w = np.zeros(size)
    for step in next(stream_of(DOUBLE, epsilon=0.6, tiles=tiles).stretches(0))[:400]:
        other = step["again"]
        lists = [step["active"], step["active_next"], other["active_next"]]
        x, x_next, x_other = one_hot(np.array(lists), size)
        ahead = other["pi"] / other["b"] * other["gamma"] * x_other
        delta = -1 + step["gamma"] * w @ x_next - w @ x
        w += 0.05 * step["pi"] / step["b"] * delta * (x - ahead)
    np.testing.assert_allclose(results.weights("residual_gradient"), w, rtol=1e-10, atol=1e-14)
    alone = study(task, algorithms=TD, **SHORT)
    assert table(results, "runs")["auc"][0] == table(alone, "runs")["auc"][0]


def twice(s, t, alpha):
    s.w += alpha * (t.again().x_next - t.again().x_next)


def earlier(s, t, alpha):
    s.w += alpha * t.past(1).again().x_next


def by_state(s, t, alpha):
    s.w += alpha * np.array([1.0, 2.0])[t.state] * t.x


def by_action(s, t, alpha):
    s.w += alpha * (t.past(1).action == 1) * t.x


def never_compiled(rule):
    def wrapped(s, t, alpha):
        np.linalg.svd(np.outer(t.x[:2], t.x[:2]))
        rule(s, t, alpha)

    return wrapped


@pytest.mark.parametrize("form", [lambda rule: rule, never_compiled], ids=["kernel", "numpy"])
@pytest.mark.parametrize(
    ("rule", "problem"),
    [
        (twice, "one second sample"),
        (earlier, "one second sample"),
        (by_state, "no such numbers"),
        (by_action, "no such numbers"),
    ],
)
def test_what_a_stream_lacks_is_refused_before_any_job(form, rule, problem, tmp_path):
    algorithms = {"mine": {"algorithm": offpolicy.algorithm(form(rule)), "alpha": 0.1}}
    with pytest.raises(offpolicy.InputError, match=problem):
        study(car(), "out", algorithms=algorithms, **SHORT)
    assert not (tmp_path / "out").exists()


def test_an_uncompiled_rule_may_have_a_state_and_an_action_of_its_own():
    @dataclasses.dataclass
    class Move:
        state: np.ndarray
        action: float

    def rule(s, t, alpha):
        u = dataclasses.replace(t, r=2 * t.r).again()
        move = Move(t.x, u.rho * (u.r + u.gamma_next * s.w @ u.x_next - s.w @ t.x))
        s.w += alpha * move.action * move.state

    forms = {"kernel": rule, "numpy": never_compiled(rule)}
    algorithms = {k: {"algorithm": offpolicy.algorithm(f), "alpha": 0.1} for k, f in forms.items()}
    with pytest.warns(InputWarning, match="runs uncompiled") as warned:
        results = study(car(), algorithms=algorithms, **SHORT)
    assert [str(each.message).split()[0] for each in warned] == ["numpy"]
    assert results.weights("kernel").any()
    np.testing.assert_allclose(results.weights("kernel"), results.weights("numpy"), rtol=1e-10)
