"""A program written against release 0.2, with what it added to tasks, data files and streams.

It must pass in every later release. Its numbers are what release 0.2 gave.
"""

import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import scipy.io
from numpy.testing import assert_allclose

from offpolicy import InputError, Task, run


def study(task, **keys):
    td = {"td": {"alpha": 2**-4, "lambda": 0}}
    small = {"runs": 1, "steps": 20, "algorithms": td}
    experiment = {name: value for name, value in (small | keys).items() if value is not None}
    return run(experiment | {"task": task}, progress=False)


def error(task, **keys):
    return study(task, **keys).table("summary")["auc_mean"][0].as_py()


# Each built-in task and its parameters are here, with each family of features.
mdp = {"name": "random_mdp", "states": 6, "actions": 3, "branching": 2, "gamma": 0.8, "seed": 1}
tasks = [
    "two_state",
    {"name": "baird", "dashed": 0.1},
    {"name": "random_walk", "states": 7, "right": 0.6, "features": {"aggregation": 3}},
    {"name": "boyan", "features": "inverted"},
    {"name": "collision", "features": "dependent"},
    mdp | {"features": {"random_normal": 4}},
    mdp | {"features": {"random_uniform": 4}},
    mdp | {"features": {"random_binary": 4}},
]
assert_allclose(
    [error(task) for task in tasks],
    [
        15.6525712761,
        25.6373137204,
        0.647836315957,
        13.6973128783,
        0.689077858251,
        2.78834925836,
        2.46758741833,
        2.51576837969,
    ],
    rtol=1e-9,
)

# The same process is given as arrays, and as a task with its outcomes and features in files.
P = np.zeros((3, 2, 3))
P[0, 0, 0] = P[0, 1, 1] = P[1, 0, 0] = P[1, 1, 2] = P[2, :, 2] = 1
R = np.array([[0, 1], [0, 5], [0, 0]])
keys = {"gamma": 0.9, "start": [0.5, 0.5, 0], "behaviour": "uniform", "reward_noise": 0.1}
keys |= {"target": np.tile([0.2, 0.8], (3, 1)), "terminal": [False, False, True]}
outcomes = {"state": [0, 0, 1, 1], "action": [0, 1, 0, 1], "next": [0, 1, 0, 2]}
outcomes |= {"reward": [0, 1, 0, 5], "terminated": [False, False, False, True]}
pd.DataFrame(outcomes).to_csv("outcomes.csv", index=False)
np.save("features.npy", np.eye(3))
in_files = Task(states=3, actions=2, transitions="outcomes.csv", features="features.npy", **keys)
in_arrays = Task.from_arrays(P=P, R=R, features="tabular", **keys)
assert_allclose([error(in_files), error(in_arrays)], 4.37216757832, rtol=1e-9)
keys = {"gamma": 0.9, "behaviour": "uniform", "target": [0.2, 0.8], "features": "binary"}
by_state = Task.from_arrays(np.full((3, 2, 3), 1 / 3), [0, 1, 2], start="uniform", **keys)
assert_allclose(error(by_state), 9.46707815852, rtol=1e-9)

# One log gives one error, in each format and under each name of its columns.
log = pd.DataFrame({"run": 0, "state": [0, 1, 0, 0, 1, 0], "action": [1, 1, 0, 1, 0, 1]})
log = log.assign(next_state=[1, 2, 0, 1, 0, 1], reward=[1.1, 5.1, 0.1, 0.9, -0.1, 1.0])
log = log.assign(terminated=[0, 1, 0, 0, 0, 0], truncated=[0, 0, 0, 0, 1, 0])
log = log.assign(done=log.terminated | log.truncated, episode=[0, 0, 1, 1, 1, 2])
log = log.assign(final_state=log.next_state, behaviour_prob=0.5, log_prob=np.log(0.5), prob=0.5)
log = log.assign(target_prob=0.2 + 0.6 * log.action, rho=0.4 + 1.2 * log.action)
log = log.assign(gamma=0.9 * (1 - log.terminated), step=range(6))
first = {"run": "run_id", "state": "obs", "action": "a", "next_state": "next_obs", "reward": "r"}
first |= {"terminated": "terminal", "truncated": "timeout", "final_state": "final_obs"}
first |= {"behaviour_prob": "b", "log_prob": "logp", "target_prob": "pi", "step": "t"}
second = {"state": "observation", "next_state": "next_observation"}
second |= {"final_state": "terminal_observation", "behaviour_prob": "action_prob"}
third = {"state": "s", "next_state": "next", "behaviour_prob": "propensity"}
log.to_csv("log.tsv.gz", sep="\t", index=False)
log.rename(columns=first).to_excel("log.xlsx", index=False)
log.rename(columns=second).to_json("log.jsonl", orient="records", lines=True)
log.rename(columns=third).to_feather("log.feather")
np.savez("log.npz", **log)
scipy.io.savemat("log.mat", {name: log[name].to_numpy() for name in log})
with warnings.catch_warnings():
    warnings.filterwarnings("error", ".*ignored")
    logged = [error(in_arrays, transitions=str(file), steps=6) for file in Path().glob("log.*")]
assert len(logged) == 6
assert_allclose(logged, logged[0], rtol=1e-12)
assert_allclose(logged[0], 4.97496824167, rtol=1e-9)

# A Gymnasium environment with a table is a finite task.
keys = {"gamma": 0.9, "behaviour": "uniform", "target": [0.1, 0.4, 0.4, 0.1], "features": "tabular"}
by_key = error({"gymnasium": "FrozenLake-v1", "is_slippery": False} | keys)
keys |= {"target": lambda _: [0.1, 0.4, 0.4, 0.1], "features": lambda state: np.eye(16)[state]}
lake = Task.from_gymnasium(env=gymnasium.make("FrozenLake-v1", is_slippery=False), **keys)
assert_allclose([by_key, error(lake)], 0.10323716628, rtol=1e-9)

# A stream's log may have dense features or list the active ones.
generator = np.random.default_rng(0)
states = generator.integers(3, size=161)
steps = {"run": np.repeat(range(4), 40), "reward": states[:-1] / 2, "gamma": np.full(160, 0.5)}
steps |= {"pi": generator.choice([0.25, 0.75], 160), "b": np.full(160, 0.5)}
steps |= {"terminated": np.arange(160) % 7 == 6, "truncated": np.arange(160) % 11 == 10}
x, active = np.eye(3)[states], states[:, None]
pd.DataFrame(steps | {"x": list(x[:-1]), "x_next": list(x[1:])}).to_parquet("dense.parquet")
wide = {f"x_{i}": x[:-1, i] for i in range(3)} | {f"x_next_{i}": x[1:, i] for i in range(3)}
pd.DataFrame(steps | wide).to_csv("dense.csv", index=False)
np.savez("listed.npz", active=active[:-1], active_next=active[1:], **steps)
valued = {"value": [0.5, 1, 1.5] * 4, "weight": [1, 2, 1] * 4, "stderr": [0.1] * 12}
valued |= {"run": np.repeat(range(4), 3)}
np.savez("dense_states.npz", x=np.tile(np.eye(3), (4, 1)), **valued)
np.savez("listed_states.npz", active=np.tile([[0], [1], [2]], (4, 1)), **valued)
dense = {"stream": "dense.parquet", "evaluation": "dense_states.npz", "name": "mine"}
listed = {"stream": "listed.npz", "evaluation": "listed_states.npz", "features": 100}
assert_allclose([error(dense), error(listed)], 0.965343773638, rtol=1e-9)
coded = dense | {"features": {"radial": 2, "width": 0.5, "low": [0] * 3, "high": [1] * 3}}
(about,) = study(coded).table("stream").to_pylist()
assert_allclose(about["value_stderr"], 0.1)
expected = {"features": 8, "active": 0, "evaluate_every": 1, "held_out": 0, "evaluation_states": 3}
assert {name: about[name] for name in expected} == expected
unvalued = study({"stream": "dense.csv"}, rerun_runs=0)
(best, *_) = unvalued.table("best").to_pylist()
# Release 0.2 selected by pbe unasked, which chose poor values. `select_by` still asks for that.
assert best["rerun_pbe_auc_mean"] is None
by_pbe = study({"stream": "dense.csv"}, rerun_runs=0, select_by="pbe")
assert by_pbe.table("best")["measure"][0].as_py() == "pbe"
assert_allclose(best["sweep_pbe_auc_mean"], 0.732666164379, rtol=1e-9)
try:
    study(dense, measures="be")
    raise AssertionError("a measure that needs a model was taken")
except InputError as refusal:
    assert "be" in str(refusal)

car = {"name": "mountain_car", "epsilon": 0.2, "tilings": 2, "tiles": 3}
assert_allclose(error(car, steps=None, episodes=1), 73.6763440315, rtol=1e-9)
radial = study({"name": "mountain_car", "features": {"radial": 3}})
assert radial.table("stream")["features"].to_pylist() == [9]

# A Gymnasium environment with no table is rolled out.
Path("policies.py").write_text(
    "def lean(observation):\n    return [0.2, 0.8] if observation[2] > 0 else [0.8, 0.2]\n"
)
keys = {"gamma": 0.5, "behaviour": "uniform", "evaluation": {"states": 3, "rollouts": 2}}
tiles = {"tilings": 2, "tiles": 2, "low": [-1] * 4, "high": [1] * 4}
side = {"active": lambda observation: [0, 1 + int(observation[2] > 0)], "count": 3}
poles = [
    {"gymnasium": "CartPole-v1", "target": "policies.py:lean", "features": tiles} | keys,
    Task.from_gymnasium("CartPole-v1", target=1, features=side, name="pole", **keys),
    Task.from_gymnasium(
        gymnasium.make("CartPole-v1"),
        target=lambda observation: int(observation[2] > 0),
        features=lambda observation: [1, *observation**2],
        **keys | {"behaviour": [0.4, 0.6]},
    ),
]
rolled_out = [study(pole) for pole in poles]
assert [each.table("stream")["features"][0].as_py() for each in rolled_out] == [32, 3, 5]
assert_allclose(
    [each.table("summary")["auc_mean"][0].as_py() for each in rolled_out],
    [1.90942818438, 1.11086631694, 1.04236800598],
    rtol=1e-6,
)
assert (rolled_out[0].folder / "resolved/stream.npy").exists()
assert (rolled_out[0].folder / "resolved/evaluation.npy").exists()
