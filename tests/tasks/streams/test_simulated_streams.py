"""Mountain Car, and Gymnasium environments that have no table."""

from pathlib import Path

import gymnasium
import numpy as np
import pytest
from stream_support import densely, one_hot, study, td_weights

import offpolicy
from offpolicy.experiment.reading import read_experiment
from offpolicy.tasks.streams import mountain_car
from offpolicy.tasks.streams.coding import Box, Radial, Tiles

from support import stamps, table, warm_command, write

TD = {"td": {"alpha": 0.1, "lambda": 0}}


def car(**keys):
    return read_experiment({"task": {"name": "mountain_car"} | keys, "algorithms": TD}).data


def test_the_car_moves_as_gymnasiums_does():
    env, generator = gymnasium.make("MountainCar-v0").unwrapped, np.random.default_rng(0)
    states = generator.uniform(mountain_car.BOX.low, mountain_car.BOX.high, (5000, 2))
    actions = generator.integers(3, size=5000)
    ours = np.column_stack(mountain_car.move(states[:, 0], states[:, 1], actions))
    assert ours[:, 2].any()
    assert np.any(ours[:, 0] == -1.2)
    for state, action, own in zip(states, actions, ours, strict=True):
        env.state = state
        arrived = env.step(action)[2]
        np.testing.assert_allclose(own, [*env.state, arrived], rtol=0, atol=1e-15)


def test_the_cars_values_are_gymnasiums_returns():
    env = gymnasium.make("MountainCar-v0").unwrapped
    states, values = mountain_car.valued_states(0.1, 0)
    assert len(values) == 500
    for state, value in zip(states[:40], values, strict=False):
        env.state, total, arrived = state, 0, False
        while not arrived:
            _, reward, arrived, *_ = env.step(1 + int(np.sign(env.state[1])))
            total += reward
        assert total == value


def test_the_behaviour_has_the_probabilities_that_it_logs():
    steps = next(car(epsilon=0.3).stretches(0))
    assert np.mean(steps["pi"] == 0) == pytest.approx(0.2, abs=0.005)
    np.testing.assert_allclose(steps["b"], np.where(steps["pi"], 0.8, 0.1))
    going_on = steps["gamma"][:-1] == 1
    assert np.array_equal(steps["active_next"][:-1][going_on], steps["active"][1:][going_on])


@pytest.mark.parametrize("budget", [{"steps": 600}, {"episodes": 4}])
def test_td_on_the_car_is_numpys(budget):
    results, stream = study("mountain_car", runs=2, **budget), car()
    states = stream.evaluation(0)
    for number, score in enumerate(table(results, "runs")["auc"]):
        steps = next(stream.stretches(number))[:1000]
        dense = densely({name: steps[name] for name in steps.dtype.names}, 81)
        weights = td_weights(dense, 0.02, 0.8)
        at = (
            np.arange(0, 600, 3)
            if "steps" in budget
            else np.flatnonzero(dense["gamma"] == 0)[:4] + 1
        )
        errors = weights[at] @ one_hot(states.features, 81).T - states.values
        assert score == pytest.approx(np.sqrt(np.mean(errors**2, axis=1)).mean(), rel=1e-10)


def test_tiles_are_offset_grids_and_radial_features_are_gaussians():
    box = Box((0, -1), (1, 1))
    line = np.column_stack([np.linspace(-0.1, 1.1, 999), np.zeros(999)])
    active = Tiles(box, 5, 4)(line)
    assert np.all(active // 16 == np.arange(5))
    assert [len(np.unique(column)) for column in active.T] == [4] * 5
    assert len(np.unique(active, axis=0)) == 16  # No two grids share an edge.
    centres = np.array([(a, b) for a in (0, 0.5, 1) for b in (-1, 0, 1)])
    distances = (((np.array([0.2, 0.6]) - centres) / (0.5, 1)) ** 2).sum(axis=1)
    np.testing.assert_allclose(Radial(box, 3, 2)(np.array([[0.2, 0.6]]))[0], np.exp(-distances / 8))


def leaning(observation):
    return [0.3, 0.7] if observation[2] > 0 else [0.7, 0.3]


def cart_pole(env="CartPole-v1", **keys):
    given = {"gamma": 0.9, "behaviour": "uniform", "target": leaning}
    given |= {"features": lambda o: [1, *np.square(o)], "evaluation": {"states": 6, "rollouts": 30}}
    return offpolicy.Task.from_gymnasium(env, **given | keys)


def test_cart_pole_is_rolled_out_once_and_again_when_a_function_changes():
    results = study(cart_pole(), "out", runs=2, steps=200)
    steps, states = np.load("out/resolved/stream.npy"), np.load("out/resolved/evaluation.npy")
    assert set(steps["pi"]) == {0.3, 0.7}
    weights = td_weights({name: steps[name][200:400] for name in steps.dtype.names}, 0.02, 0.8)
    errors = np.sqrt(np.mean((weights @ states["x"].T - states["value"]) ** 2, axis=1))
    assert table(results, "runs")["auc"][1] == pytest.approx(errors.mean(), rel=1e-10)
    stderr = np.sqrt(np.mean(states["stderr"] ** 2))
    assert 0 < table(results, "stream")["value_stderr"][0] == pytest.approx(stderr)

    before = stamps("out", "resolved/*.npy")
    study(cart_pole(), "out", runs=2, steps=200, algorithms=TD)
    assert stamps("out", "resolved/*.npy") == before
    study(cart_pole(target=lambda o: [0.4, 0.6]), "out", runs=2, steps=200)
    assert set(np.load("out/resolved/stream.npy")["pi"]) == {0.4, 0.6}
    env = gymnasium.wrappers.TransformReward(gymnasium.make("CartPole-v1"), lambda r: 2 * r)
    study(cart_pole(env, target=lambda o: [0.4, 0.6]), "out", runs=2, steps=200)
    assert set(np.load("out/resolved/stream.npy")["reward"]) == {2}


class Coin(gymnasium.Env):
    """Pays the action, and ends with chance 1/4. Its time limit is no part of its values."""

    action_space = gymnasium.spaces.Discrete(2, start=1)
    observation_space = gymnasium.spaces.Box(0, 1, (1,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.random(1), {}

    def step(self, action):
        return self.np_random.random(1), action, self.np_random.random() < 0.25, False, {}


def test_sampled_values_are_within_their_standard_errors_of_the_true_ones():
    env = gymnasium.wrappers.TimeLimit(Coin(), 3)
    keys = {
        "gamma": 0.8,
        "behaviour": "uniform",
        "target": 2,
        "features": {"tilings": 2, "tiles": 2},
    }
    task = offpolicy.Task.from_gymnasium(env, evaluation={"states": 40, "rollouts": 50}, **keys)
    study(task, "out", runs=1, steps=300)
    states = np.load("out/resolved/evaluation.npy")
    misses = states["value"] - 2 / (1 - 0.8 * 0.75)
    assert abs(misses.mean()) < 3 * states["stderr"].mean() / np.sqrt(40)
    assert misses.std() == pytest.approx(states["stderr"].mean(), rel=0.35)
    steps = np.load("out/resolved/stream.npy")
    assert set(steps["gamma"][steps["truncated"] == 1]) == {0.8}


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"behaviour": 0}, "that the behaviour never does"),
        ({"target": lambda o: [0.5, 0.6]}, "2 probabilities that sum to 1"),
        ({"target": lambda o: np.random.randint(2)}, "returns probabilities"),  # noqa: NPY002
        ({"features": lambda o: o[: 2 + (o[2] > 0)]}, "several lengths"),
        ({"features": lambda o: o[9]}, "test_simulated_streams.py, line"),
        ({"features": {"tilings": 4, "tiles": 4}}, "no known bound"),
        ({"features": {"active": lambda o: [5], "count": 5}}, "from 0 to 4"),
    ],
)
def test_bad_functions_are_refused_before_any_job(keys, problem):
    with pytest.raises(offpolicy.InputError, match=problem):
        study(cart_pole(**keys), "out")
    assert not Path("out").exists()


@pytest.mark.parametrize("wrapper", ["NormalizeReward", "NormalizeObservation"])
def test_an_environment_that_remembers_earlier_episodes_is_not_valued(wrapper):
    env = getattr(gymnasium.wrappers, wrapper)(gymnasium.make("CartPole-v1"))
    with pytest.raises(offpolicy.InputError, match="running statistics"):
        study(cart_pole(env))


def test_the_workflow_runs_streams_beside_a_finite_task():
    Path("mine.py").write_text("def angle(o):\n    return [int(o[2] > 0), 2 + int(o[3] > 0)]\n")
    pole = {"gymnasium": "CartPole-v1", "gamma": 0.9, "behaviour": "uniform", "target": [0.4, 0.6]}
    pole |= {"features": {"active": "mine.py:angle", "count": 100}, "evaluation": {"states": 3}}
    tasks = [pole, {"name": "mountain_car", "epsilon": [0, 0.2]}, "boyan"]
    write("study.yaml", {"tasks": tasks, "runs": 2, "steps": 400, "algorithms": TD})
    warm_command("run", "study.yaml", "--no-figures")
    assert Path("results/study/logs/rollout.log").exists()
    warm_command("run", "results/study/resolved.yaml", "--no-figures", "--out", "again")
    for name in ("CartPole-v1", "mountain_car-epsilon=0.2"):
        assert table(f"results/study/{name}", "rerun/runs").equals(
            table(f"again/{name}", "rerun/runs")
        )
