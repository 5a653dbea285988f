"""The real environments, against value iteration on their tables and plain loops on their logs."""

import sys

import gymnasium
import numpy as np
import pandas as pd
import pytest

from offpolicy import InputError, Task
from offpolicy.experiment.reading import read_experiment

from plain import assert_repeats, emphatic_errors, no_warnings
from support import SMALL, compiled, experience, run, uncompiled, write

GAMMA = 0.9
KEYS = {"gamma": GAMMA, "behaviour": "uniform", "target": "uniform", "features": "tabular"}
# Their versions differ between releases of Gymnasium.
CLIFF, TAXI = (
    max(id_ for id_ in gymnasium.registry if id_.startswith(f"{name}-"))
    for name in ("CliffWalking", "Taxi")
)
ENVIRONMENTS = {
    "lake": ("FrozenLake-v1", {}),
    "large lake": ("FrozenLake8x8-v1", {}),
    "cliff": (CLIFF, {}),
    "slippery cliff": (CLIFF, {"is_slippery": True}),
    "taxi": (TAXI, {}),
}


def make(name, **more):
    return gymnasium.make(ENVIRONMENTS[name][0], **ENVIRONMENTS[name][1], **more)


def target_for(env):
    shape = env.observation_space.n, env.action_space.n
    return np.random.default_rng(0).dirichlet(np.full(shape[1], 8), shape[0])


def iterated_values(env, policy):
    table = env.unwrapped.P
    rows = [(s, policy[s, a], *outcome) for s in table for a in table[s] for outcome in table[s][a]]
    state, pi, p, after, reward, ends = map(np.array, zip(*rows, strict=True))
    values = np.zeros(len(policy))
    for _ in range(400):
        values = np.bincount(state, pi * p * (reward + GAMMA * ~ends * values[after]))
    return values


def logged(env, steps, seed=0):
    generator, rows, episode = np.random.default_rng(seed), [], 0
    obs, _ = env.reset(seed=seed)
    for _ in range(steps):
        action = int(generator.integers(env.action_space.n))
        after, reward, terminated, truncated, _ = env.step(action)
        reset = env.reset()[0] if terminated or truncated else after
        rows.append((episode, obs, action, reward, after, terminated, truncated, reset))
        obs, episode = reset, episode + (terminated or truncated)
    names = ["episode", "obs", "action", "reward", "next_obs", "terminated", "truncated", "reset"]
    return pd.DataFrame(rows, columns=names)


def read_log(task, log):
    log.drop(columns="reset", errors="ignore").to_csv("log.csv", index=False)
    return experience(task, None, transitions="log.csv")


@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_values_and_a_real_log(name):
    env = make(name, max_episode_steps=12 if "lake" in name else 150)
    target, log = target_for(env), logged(env, 1500)
    assert log["truncated"].any()
    with no_warnings():
        data = read_log(Task.from_gymnasium(env, **KEYS | {"target": target}), log)
    task, truth = data.model, iterated_values(env, target)
    live = ~task.terminal
    np.testing.assert_allclose(task.values[0, live], truth[live], rtol=1e-10, atol=1e-13)

    log["rho"] = target[log["obs"], log["action"]] * env.action_space.n
    steps = log[["obs", "rho", "reward", "next_obs", "terminated", "truncated"]]
    for algorithm in ("td", "etd"):
        expected = emphatic_errors(
            steps.itertuples(index=False), truth, task.mu, GAMMA, 0.02, 0.8, algorithm == "etd"
        )
        found = compiled(algorithm, data, alpha=0.02, lambda_=0.8)[0, :, 0]
        np.testing.assert_allclose(found, expected, rtol=1e-9)
    np.testing.assert_allclose(
        uncompiled("etd", data, alpha=0.02, lambda_=0.8), expected, rtol=1e-9
    )


def test_mu_is_the_share_of_the_real_environment_s_steps():
    env = make("lake")
    shares = np.bincount(logged(env, 20_000)["obs"], minlength=16) / 20_000
    mu = experience(Task.from_gymnasium(env, **KEYS)).model.mu
    np.testing.assert_allclose(shares, mu, atol=0.015)


def as_done(log):
    return log.assign(done=log["terminated"] | log["truncated"]).drop(
        columns=["terminated", "truncated"]
    )


def with_reset_rows(log):
    stops = log[log["terminated"] | log["truncated"]]
    resets = stops.assign(
        obs=stops["next_obs"], next_obs=stops["reset"], reward=0, terminated=False, truncated=False
    )
    return pd.concat([log, resets]).sort_index(kind="stable").drop(columns="episode")


STYLES = {
    "done": as_done,
    "done and truncated": lambda log: as_done(log).assign(truncated=log["truncated"]),
    "episode": lambda log: log.drop(columns=["terminated", "truncated"]),
    "no truncated": lambda log: log.drop(columns="truncated"),
    "no reward": lambda log: log.drop(columns="reward"),
    "final_obs": lambda log: log.assign(
        next_obs=log["reset"], final_obs=log["next_obs"].where(log["terminated"] | log["truncated"])
    ),
    "reset rows": with_reset_rows,
    "plurals": lambda log: log.rename(
        columns={"obs": "observations", "terminated": "terminals", "truncated": "timeouts"}
    ),
}


@pytest.mark.filterwarnings("ignore::offpolicy.common.errors.InputWarning")
@pytest.mark.parametrize("style", STYLES)
def test_other_ways_to_log_the_same_run(style):
    env = make("lake", max_episode_steps=9)
    task, log = Task.from_gymnasium(env, **KEYS), logged(env, 1000)
    log = log[: log.index[log["terminated"]][-1] + 1]
    expected, found = (
        read_log(task, log).sampler.run(0),
        read_log(task, STYLES[style](log)).sampler.run(0),
    )
    assert expected.truncations.sum() == (log["truncated"] & ~log["terminated"]).sum() > 10
    assert np.array_equal(found.outcomes, expected.outcomes)
    assert np.array_equal(found.truncations, expected.truncations)


@pytest.mark.parametrize("has_next", [True, False])
def test_a_last_state_that_the_reset_hid(has_next):
    def hidden(log):
        return log.assign(next_obs=log["reset"]) if has_next else log.drop(columns="next_obs")

    # Where the step can only lead one way, nothing is lost.
    env = make("taxi", max_episode_steps=20)
    task, log = Task.from_gymnasium(env, **KEYS), logged(env, 400)
    with no_warnings():
        expected, found = (
            read_log(task, log).sampler.run(0),
            read_log(task, hidden(log)).sampler.run(0),
        )
    assert np.array_equal(found.outcomes, expected.outcomes)
    assert np.array_equal(found.truncations, expected.truncations)

    env = make("slippery cliff", max_episode_steps=20)
    task, log = Task.from_gymnasium(env, **KEYS), logged(env, 400)
    expected = read_log(task, log).sampler.run(0)
    with pytest.warns(UserWarning, match="cut a step earlier.*final_state"):
        found = read_log(task, hidden(log)).sampler.run(0)
    core = env.unwrapped.P
    ways = [
        len({o[1] for o in core[s][a] if not o[3]})
        for s, a in zip(log["obs"], log["action"], strict=True)
    ]
    lost = log["truncated"].to_numpy() & (np.array(ways) > 1)
    assert np.array_equal(found.outcomes, expected.outcomes[~lost])
    assert np.array_equal(found.truncations, (expected.truncations | np.roll(lost, -1))[~lost])


def test_done_with_resets_finds_the_time_limit():
    env = make("lake", max_episode_steps=7)
    task, log = Task.from_gymnasium(env, **KEYS), logged(env, 1000)
    with pytest.warns(UserWarning, match="time limit|a step earlier"):
        data = read_log(task, as_done(log.assign(next_obs=log["reset"])))
    # On ice, each step at the limit could have led to several places.
    kept, model, outcomes = log[~log["truncated"]], data.model, data.sampler.run(0).outcomes
    assert np.array_equal(model.state[outcomes], kept["obs"])
    assert np.array_equal(model.next_state[outcomes], kept["next_obs"].mask(kept["terminated"], -1))


@pytest.mark.parametrize("name", ["FrozenLake-v1", TAXI])
def test_a_real_vector_environment(name):
    envs = gymnasium.make_vec(name, 2, max_episode_steps=10)
    obs, rows = envs.reset(seed=0)[0], []
    for action in np.random.default_rng(0).integers(envs.single_action_space.n, size=(30, 2)):
        after, reward, terminated, truncated, _ = envs.step(action)
        rows.append((obs, action, reward, after, terminated, truncated))
        obs = after
    names = ["obs", "action", "reward", "next_obs", "terminated", "truncated"]
    log = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    np.savez("log.npz", **log)
    with pytest.warns(UserWarning, match="the reset that follows"):
        data = experience(Task.from_gymnasium(name, **KEYS), 20, transitions="log.npz")
    is_reset = np.vstack([[False, False], (log["terminated"] | log["truncated"])[:-1]])
    for k in range(2):
        states = data.model.state[data.sampler.run(k).outcomes]
        assert np.array_equal(states, log["obs"][~is_reset[:, k], k][:20])


def test_a_log_from_another_version_of_the_environment():
    log = logged(gymnasium.make("FrozenLake-v1", is_slippery=False), 300)
    with pytest.warns(UserWarning, match="next states are implausible.* 0.333"):
        read_log(Task.from_gymnasium("FrozenLake-v1", **KEYS), log)


def test_the_record_needs_no_gymnasium(monkeypatch):
    logged(make("slippery cliff", max_episode_steps=30), 400).iloc[:, :-1].to_parquet("log.parquet")
    task = {"gymnasium": CLIFF, "is_slippery": True} | KEYS
    study = {
        "task": task,
        "transitions": "log.parquet",
        "algorithms": {"td": {"alpha": 0.1, "lambda": 0.9}},
    }
    results = run(write("study.yaml", study))
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    assert_repeats(results)
    with pytest.raises(InputError, match=r"pip install 'gymnasium"):
        run("study.yaml")


def test_options_in_a_file_keep_their_types():
    options = {"is_slippery": False, "desc": ["SF", "HG"], "reward_schedule": [2, -1, 0]}
    study = write("study.yaml", SMALL | {"task": {"gymnasium": "FrozenLake-v1"} | options | KEYS})
    task = read_experiment(study).model
    assert task.terminal.tolist() == [False, False, True, True]
    assert set(task.probability) == {1} and set(task.reward) == {2, -1, 0}


def test_policies_and_features_may_be_functions():
    keys = KEYS | {"target": lambda obs: obs % 4, "features": lambda obs: divmod(obs, 4)}
    task = experience(Task.from_gymnasium("FrozenLake-v1", **keys)).model
    assert task.features[6].tolist() == [1, 2]
    assert task.targets[0].policy[6].tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize(
    ("env", "more", "message"),
    [
        (lambda: "FrozenLak-v1", {}, "cannot make 'FrozenLak-v1'"),
        (lambda: "FrozenLake-v1", {"gama": 1}, "gama: .*Did you mean 'gamma'"),
        (lambda: make("lake"), {"is_slippery": False}, "is_slippery: unknown key"),
        (lambda: make("taxi", fickle_passenger=True), {}, "fickle"),
        (lambda: gymnasium.wrappers.ClipReward(make("cliff"), -1, 1), {}, "wrapper ClipReward"),
    ],
)
def test_refusals(env, more, message):
    with pytest.raises(InputError, match=message):
        Task.from_gymnasium(env(), **KEYS, **more)


@pytest.mark.parametrize("name", ["CartPole-v1", "Blackjack-v1"])
def test_without_a_table_there_are_no_tabular_features(name):
    with pytest.raises(InputError, match="features: give a function of the observation"):
        read_experiment(SMALL | {"task": Task.from_gymnasium(name, **KEYS)})
