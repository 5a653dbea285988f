"""Action values and second samples of environments, against the solution of their known model."""

import functools
import threading
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from stream_support import study

import offpolicy
from offpolicy import InputError, Task
from offpolicy.common.errors import InputWarning
from offpolicy.experiment.reading import read_experiment
from offpolicy.tasks.gymnasium import trial

from support import run, stamps, table, warm_command, write

pytestmark = pytest.mark.usefixtures("no_statistics")
GAMMA = 0.8
P = np.array(  # state × action × next state
    [
        [[0.1, 0.5, 0.4], [0.5, 0.0, 0.5]],
        [[0.5, 0.3, 0.2], [0.4, 0.1, 0.5]],
        [[0.3, 0.6, 0.1], [0.6, 0.2, 0.2]],
    ]
)
R = np.array([[2.0, 1.0], [0.0, -1.0], [-2.0, -1.5]])
PI = np.array([[0.3, 0.7], [0.6, 0.4], [0.5, 0.5]])
SARSA = {"expected_sarsa": {"alpha": 0.02, "lambda": 0}}
TD = {"td": {"alpha": 0.02, "lambda": 0}}
DOUBLE = {"double": {"algorithm": "residual_gradient", "alpha": 0.02, "double": True}}
FEW = {"states": 2, "rollouts": 2}


class Chain(gymnasium.Env):
    """Follows P and R without end, and does not show them. Its actions are 1 and 2."""

    action_space = gymnasium.spaces.Discrete(2, start=1)
    observation_space = gymnasium.spaces.Discrete(3)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.np_random.integers(3))
        return self.state, {}

    def step(self, action):
        reward, chances = R[self.state, action - 1], P[self.state, action - 1]
        self.state = int(chances.cumsum().searchsorted(self.np_random.random()))
        return self.state, reward, False, False, {}


def limited(env=None, steps=4):
    return gymnasium.wrappers.TimeLimit(env or Chain(), steps)


def chain(env=None, **keys):
    given = {"gamma": GAMMA, "behaviour": "uniform", "target": lambda o: PI[o]}
    given |= {"features": lambda o: np.eye(3)[o], "evaluation": FEW}
    return Task.from_gymnasium(env or limited(), **given | keys)


def solved_q(p, r, pi):
    onwards = np.einsum("sat,tb->satb", p, pi).reshape(r.size, r.size)
    return np.linalg.solve(np.eye(r.size) - GAMMA * onwards, r.ravel()).reshape(r.shape)


def stored(name, folder="out"):
    return np.load(f"{folder}/resolved/{name}.npy")


def test_q_is_sampled_and_learned_through_time_limits():
    task = chain(values="action", evaluation={"states": 24, "rollouts": 30})
    results = study(
        task, "out", algorithms={"lstdq": {"alpha": 1, "lambda": 0}}, runs=1, steps=6000
    )
    q, pairs = solved_q(P, R, PI), stored("evaluation")
    misses = (pairs["value"] - pairs["x"] @ q.T.ravel()) / pairs["stderr"]
    assert abs(misses.mean()) < 3 / np.sqrt(24)
    assert abs(misses).max() < 4
    with pytest.warns(InputWarning, match="read as features"):
        np.testing.assert_allclose(results.predict(np.eye(3), "lstdq"), q, atol=0.15)
    steps = stored("stream")
    by_state = steps["x_next"].reshape(-1, 2, 3).swapaxes(1, 2)
    assert steps["truncated"].any()
    assert np.array_equal(by_state.sum(axis=1), PI[by_state.sum(axis=2).argmax(axis=1)])


def test_all_forms_of_features_give_the_same_steps():
    forms = [
        lambda o: np.eye(3)[o],
        lambda o: np.eye(6)[[o, 3 + o]],
        lambda o, a: np.eye(6)[3 * (a - 1) + o],
        {"active": lambda o: [o], "count": 3},
        {"active": lambda o, a: [3 * (a - 1) + o], "count": 6},
    ]
    tasks = [chain(values="action", features=features) for features in forms]
    heads = [read_experiment({"task": t, "algorithms": SARSA}).data.head for t in tasks]
    assert len({head.tobytes() for head in heads}) == 1


def test_a_decorator_may_still_supply_a_second_argument():
    def scaled(observation, scale):
        return [scale, observation]

    features = functools.wraps(scaled)(lambda observation: scaled(observation, 7))
    head = read_experiment({"task": chain(features=features), "algorithms": TD}).data.head
    assert set(head["x"][:, 0]) == {7}


def test_only_a_target_that_returns_an_action_has_listed_features():
    keys = {"values": "action", "features": {"active": lambda o: [o], "count": 3}}
    for out, target in (("listed", lambda o: 1 + o % 2), ("dense", lambda o: np.eye(2)[o % 2])):
        results = study(chain(target=target, **keys), out, algorithms=SARSA, runs=1, steps=200)
        with pytest.warns(InputWarning, match="read as features"):
            values = results.predict([[2], [0]], "expected_sarsa")
        assert np.array_equal(values, results.weights("expected_sarsa").reshape(2, 3).T[[2, 0]])
    listed, dense = stored("stream", "listed"), stored("stream", "dense")
    assert np.array_equal(np.eye(6)[listed["active_next"][:, 0]], dense["x_next"])


class Clock(Chain):
    """Shows how many steps its episode has had."""

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return 0, {}

    def step(self, action):
        self.time += 1
        return self.time, 0.0, False, False, {}


def test_a_target_that_mixes_only_after_the_trial_is_refused():
    keys = {"values": "action", "features": {"active": lambda o: [0], "count": 1}}
    task = chain(Clock(), target=lambda o: 1 if o < 500 else [0.5, 0.5], **keys)
    with pytest.raises(InputError, match="so its expected next features cannot be listed"):
        study(task, algorithms=SARSA, runs=1, steps=600)


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"features": {"active": lambda o: [o], "count": 1025}}, "at most 2,048 features"),
        ({"features": lambda o: np.ones(1025)}, "2,050 numbers, with a block for each action"),
        ({"features": lambda o: np.ones((3, 2))}, "or always 2 rows"),
        ({"features": lambda o, a: [o, a], "values": "state"}, "Add `values: action`"),
        ({"average_reward": True, "gamma": None}, "never ends"),
    ],
)
def test_bad_keys_are_refused_before_any_job(keys, problem):
    with pytest.raises(InputError, match=problem):
        read_experiment({"task": chain(**{"values": "action"} | keys), "algorithms": SARSA})


def test_an_environment_still_gets_its_own_options_of_those_names(monkeypatch):
    def made(**options):
        given.append(options)
        return limited()

    given, spec = [], gymnasium.envs.registration.EnvSpec("Own-v0", made, disable_env_checker=True)
    monkeypatch.setitem(gymnasium.registry, "Own-v0", spec)
    chain("Own-v0", values=[1, 2], average_reward=1)
    chain("Own-v0", values="action", average_reward=False)
    assert given == [{"values": [1, 2], "average_reward": 1}, {}]
    with pytest.raises(InputError, match="unknown kind of values"):
        chain("CartPole-v1", values="acton")


@pytest.mark.parametrize("name", ["FrozenLake", "CliffWalking", "Taxi"])
def test_q_of_an_environment_with_a_table(name):
    env = gymnasium.make(max(id_ for id_ in gymnasium.registry if id_.startswith(f"{name}-")))
    shape = int(env.observation_space.n), int(env.action_space.n)
    pi = np.random.default_rng(0).dirichlet(np.full(shape[1], 8), shape[0])
    rows = [(s, a, *o) for s, a in np.ndindex(shape) for o in env.unwrapped.P[s][a]]
    s, a, p, after, reward, ends = map(np.array, zip(*rows, strict=True))
    q = np.zeros(shape)
    for _ in range(200):
        backed_up = p * (reward + GAMMA * ~ends * (pi * q).sum(axis=1)[after])
        q = np.bincount(s * shape[1] + a, backed_up).reshape(shape)
    forms = [
        lambda s: [1, s],
        lambda s: np.kron(np.eye(shape[1]), [1, s]),
        lambda s, a: np.kron(np.eye(shape[1])[a], [1, s]),
    ]
    models = [chain_of_a_table(env, pi, features) for features in forms]
    assert all(np.array_equal(model.features, models[0].features) for model in models)
    model = models[0]
    visited = np.unique(model.item)
    np.testing.assert_allclose(model.values[0][visited], q.ravel()[visited], atol=1e-9)


def chain_of_a_table(env, pi, features):
    keys = {"gamma": GAMMA, "behaviour": "uniform", "target": pi, "features": features}
    return Task.from_gymnasium(env, values="action", **keys)._model


def test_only_double_sampling_ends_at_the_lowest_bellman_error():
    x = np.array([[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]])
    step = {"algorithm": "residual_gradient", "alpha": 0.004}
    algorithms = {"single": step, "double": step | {"double": True}}
    task = chain(features=lambda o: x[o], target="uniform")
    results = study(task, algorithms=algorithms, runs=1, steps=12_000)
    p, mu = P.mean(axis=1), np.zeros(3)
    for time in range(4):
        mu += np.full(3, 1 / 3) @ np.linalg.matrix_power(p, time)
    weighted = np.sqrt(mu)[:, None] * np.column_stack([x - GAMMA * p @ x, R.mean(axis=1)])
    best = np.linalg.lstsq(weighted[:, :2], weighted[:, 2])[0]
    gaps = {label: np.ptp(results.weights(label) - best) for label in algorithms}
    assert gaps["double"] < 0.15
    assert gaps["single"] > 0.6


class Uncopyable(Chain):
    def reset(self, seed=None, options=None):
        self.lock = threading.Lock()
        return super().reset(seed=seed)


def second_sample_rule(s, t, alpha):
    u = t.again()
    s.w += alpha * (t.r + t.gamma_next * s.w @ t.x_next - s.w @ t.x) * (u.x - GAMMA * u.x_next)


def test_a_second_sample_keeps_the_pair_and_has_luck_of_its_own():
    algorithms = {"mine": {"algorithm": offpolicy.algorithm(second_sample_rule), "alpha": 0.1}}
    study(chain(values="action"), "out", algorithms=algorithms, runs=1, steps=2000)
    steps, samples = stored("stream"), stored("second_samples")
    for name in ("x", "reward", "pi", "b"):
        assert np.array_equal(steps[name], samples[name])
    pair = steps["x"].argmax(axis=1)
    own, other = (s["x_next"].reshape(-1, 2, 3).sum(axis=1) for s in (steps, samples))
    for number, chances in enumerate(P.swapaxes(0, 1).reshape(6, 3)):
        joint = own[pair == number].T @ other[pair == number] / np.sum(pair == number)
        np.testing.assert_allclose(joint, np.outer(chances, chances), atol=0.06)


def test_long_episodes_give_the_same_samples_by_copies_and_by_replays(monkeypatch):
    monkeypatch.setattr(trial, "LONGEST_REPLAY", 10)
    study(chain(Chain()), "copied", algorithms=DOUBLE, runs=1, steps=40)
    with pytest.warns(InputWarning, match="cannot be copied within an episode"):
        study(chain(Uncopyable()), "replayed", algorithms=DOUBLE, runs=1, steps=40)
    copied, replayed = (stored("second_samples", folder) for folder in ("copied", "replayed"))
    assert copied.tobytes() == replayed.tobytes() != stored("stream", "copied").tobytes()


def test_a_rule_that_draws_again_joins_a_finished_study_whose_record_repeats():
    numbers = {}  # Features that keep state are rolled out twice, with one copy of them.
    features = {"active": lambda o: [numbers.setdefault(o, len(numbers))], "count": 3}
    task, sizes = chain(features=features), {"runs": 2, "steps": 150}
    before = table(study(task, "out", algorithms=TD, **sizes), "runs")
    steps, shards = stored("stream").tobytes(), stamps("out")
    assert not Path("out/resolved/second_samples.npy").exists()

    results = study(task, "out", algorithms=TD | DOUBLE, **sizes)
    scores = table(results, "runs")
    assert stored("stream").tobytes() == steps
    assert shards.items() < stamps("out").items()
    assert scores.equals(table(study(task, algorithms=TD | DOUBLE, **sizes), "runs"))
    assert scores["auc"][:2].equals(before["auc"])
    errors = results.trajectory("double")["ve"].to_numpy()
    assert errors[:-1].mean() == pytest.approx(scores["auc"][2], rel=1e-10)
    assert table(run("out/resolved.yaml", "again"), "runs").equals(scores)
    assert table(run("again/resolved.yaml", "third"), "runs").equals(scores)

    study(task, "out", algorithms=TD, seed=1, **sizes)
    assert not Path("out/resolved/second_samples.npy").exists()


class DrawsAhead(Chain):
    def reset(self, seed=None, options=None):
        start = super().reset(seed=seed)
        self.noise = list(self.np_random.random(50))
        return start

    def step(self, action):
        return self.state, self.noise.pop(), False, False, {}


@pytest.mark.parametrize(
    ("env", "problem"),
    [
        (gymnasium.wrappers.NormalizeReward(limited()), "running statistics"),
        (limited(DrawsAhead(), 40), "settles the luck"),
    ],
)
def test_an_environment_that_cannot_give_second_samples_is_refused(env, problem):
    keys = {"task": chain(env, evaluation=None), "measures": "neu"}
    read_experiment(keys | {"algorithms": TD})
    with pytest.raises(InputError, match=f"double draws a second transition.*{problem}"):
        read_experiment(keys | {"algorithms": DOUBLE})


IN_A_FILE = """
import gymnasium, numpy as np, offpolicy

class Walk(gymnasium.Env):
    action_space = gymnasium.spaces.Discrete(2)
    observation_space = gymnasium.spaces.Box(-1, 1, (1,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.place = np.zeros(1)
        return self.place, {}

    def step(self, action):
        self.place = self.place + self.np_random.normal(0.4 * action - 0.2, 0.1)
        return self.place.clip(-1, 1), self.place[0], abs(self.place[0]) > 1, False, {}

def right(observation):
    return [0.2, 0.8] if observation[0] > 0 else [0.4, 0.6]

def walk():
    return offpolicy.Task.from_gymnasium(
        Walk(), gamma=0.9, behaviour="uniform", target=right, values="action",
        features=lambda o, a: [1, a, o[0]], evaluation={"states": 3, "rollouts": 3},
    )
"""


def test_the_workflow_takes_an_environment_from_a_python_file():
    Path("mine.py").write_text(IN_A_FILE)
    write("study.yaml", {"task": "mine.py:walk", "runs": 2, "steps": 200, "algorithms": SARSA})
    warm_command("run", "study.yaml", "--no-figures", "--out", "out")
    scores = table("out", "runs")
    assert table(run("study.yaml"), "runs").equals(scores)
    Path("mine.py").unlink()
    assert table(run("out/resolved.yaml", "again"), "runs").equals(scores)
