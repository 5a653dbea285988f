"""A program written against release 0.1, with each of its public names, flags and keys.

It must pass in every later release. Its numbers are what release 0.1 gave.
"""

import json
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import offpolicy
from offpolicy import InputError, Results, State, Task, Transition, algorithm, load, run, sweep


@algorithm(vectors="z", scalars=["count"], matrices="C")
def mine(s: State, t: Transition, alpha, lambda_, scale=1.0):
    s.count += t.step + t.pi + t.b + t.rho_prev + t.pi_prev + t.b_prev + t.psi_0 + t.psi_max
    s.C += np.outer(t.x, t.x)
    s.z = t.rho * (t.gamma * lambda_ * s.z + t.x)
    s.w += scale * alpha * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * s.z


def column(results, name, table="summary"):
    return results.table(table)[name].to_pylist()


small = {"runs": 2, "steps": 100, "seed": 1, "progress": False}
own = sweep(mine, task="collision", alpha="2^-6 .. 2^-5", lambda_=[0.5], **small)
built_in = sweep(algorithm="td", alpha=[2**-6, 2**-5], lambda_=0.5, **small)
np.testing.assert_allclose(column(own, "auc_mean"), column(built_in, "auc_mean"), rtol=1e-10)
np.testing.assert_allclose(
    column(built_in, "auc_mean"), [0.5317063294500519, 0.4342569986718724], rtol=1e-10
)
assert column(built_in, "instance") == [9061591562121115699, 9051457497581750361]

keys = {
    "name": "two",
    "states": ["low", "high", "done"],
    "actions": ["wait", "work"],
    "gamma": 0.9,
    "start": {"low": 1},
    "terminal": ["done"],
    "transitions": [
        {"state": "low", "action": "wait", "next": "low"},
        {"state": "low", "action": "work", "next": "high", "probability": 0.7, "reward": 1},
        {"state": "low", "action": "work", "next": "end", "probability": 0.3},
        {"state": "high", "action": "wait", "next": "low", "gamma": 0.5},
        {"state": "high", "action": "work", "next": "done", "reward": 5},
    ],
    "behaviour": "uniform",
    "features": {"random_binary": 4, "active": 2},
    "initial_weights": [0, 1, 0, 1],
}
targets = {"a": {"policy": "work", "active": ["low", "high"], "reward": {"high": 1}}}
sweep("etd", Task(**keys, targets=targets), alpha=0.1, lambda_=0, **small)
np.save("features.npy", np.eye(3, 4))
Path("log.csv").write_text("run,state,action,next_state\n0,low,work,high\n0,high,work,\n")
experiment = {
    "name": "old",
    "task": Task(**keys, target={"default": "work", "high": {"wait": 0.2, "work": 0.8}}),
    "runs": 1,
    "steps": 2,
    "seed": 3,
    "features": "features.npy",
    "transitions": "log.csv",
    "measures": ["ve", "pbe"],
    "select_by": "pbe",
    "grid": {"alpha": [0.1, "2^-2"], "lambda": 0.5, "eta": 1, "beta": 0.5, "zeta": 0.5, "reg": 1},
    "algorithms": dict.fromkeys(
        "td gtd gtd2 htd proximal_gtd2 tdrc etd etd_beta TB vtrace abtd lstd lsetd".split()  # noqa: SIM905
    )
    | {"own": [{"algorithm": mine, "scale": 2}]},
    "provenance": {},
}
results = run(experiment=experiment, out="old", figures=False, progress=False)
assert isinstance(results, Results)
assert load(folder="old").folder == results.folder == Results("old").folder
assert abs(min(column(results, "pbe_auc_mean")) - 1.7591528325387158) < 1e-10
columns = {
    "best": "instance label algorithm alpha lambda_ eta beta zeta reg criterion "
    "measure sweep_auc_mean sweep_auc_stderr sweep_final_mean "
    "sweep_final_stderr sweep_diverged_runs sweep_unstable "
    "rerun_auc_mean rerun_auc_stderr rerun_final_mean "
    "rerun_final_stderr rerun_diverged_runs rerun_unstable "
    "rerun_trajectories rerun_features",
    "curves": "instance step mean stderr",
    "exact": "instance label algorithm alpha lambda_ eta beta zeta reg run "
    "best_error stable fixed_point_error",
    "learned_values": "instance run step target state true value",
    "runs": "instance run auc final",
    "summary": "instance label algorithm alpha lambda_ eta beta zeta reg auc_mean "
    "auc_stderr final_mean final_stderr diverged_runs unstable",
    "task": "target state state_name action next_state probability reward gamma b pi start",
    "values": "run target state true best mu",
    "statistics/differences": "criterion at bootstrap better worse difference stderr low high p "
    "p_adjusted clear",
    "statistics/samples": "role instance",
    "statistics/stability": "label instances unstable_share diverged_share",
    "statistics/tiers": "criterion at bootstrap label tier mean",
    "statistics/winners": "instance label lambda_ zeta criterion mean low high bias "
    "bias_stderr reselected good_alpha_low good_alpha_high "
    "good_alpha_octaves diverged_share on_edge",
}
for table, names in columns.items():
    assert table in results.tables
    assert set(names.split()) <= set(results.table(name=table).column_names), table

assert built_in.figures["sensitivity"] == 1
assert built_in.plot("ranking").axes
assert results.plot(name="sensitivity", axes=plt.subplots()[1], panel=1).axes
try:
    sweep("no_such_algorithm")
    raise AssertionError("bad input was taken")
except InputError as error:
    assert isinstance(error, ValueError)


def command(*words):
    done = subprocess.run([sys.executable, "-m", "offpolicy", *words], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


assert offpolicy.__version__ in command("--version")
tasks = "collision rooms high_variance_rooms baird boyan random_walk_tabular random_walk_inverted"
assert {*tasks.split(), "random_walk_dependent"} <= set(command("list").split())
command("init", "new")
assert Path("new/cluster/slurm/config.yaml").exists()
task = "task={name: collision, length: 6, turnaway: 0.4, gamma: 0.8, features: 4}"
options = "--out", "cli", "-j", "2", "--no-figures", "--config", "runs=2", "steps=20", task
command("plan", "new/experiment.yaml", *options)
command("run", "new/experiment.yaml", *options, "--dry-run")
command("run", "new/experiment.yaml", *options, "--forceall")
command("compare", "cli", "old", "--out", "both")
assert all(Path(f"both/comparison.{suffix}").exists() for suffix in ("parquet", "png", "pdf"))
Path("rule.py").write_text("def rule(s, t, alpha):\n    s.w += alpha * (t.r - s.w @ t.x) * t.x")
command("check", "rule.py:rule")
theirs = {"agent": "TD", "task": "EightStateOffPolicyRandomFeat", "number_of_runs": 2}
theirs |= {"number_of_steps": 9, "meta_parameters": {"alpha": [0.5], "lmbda": [0]}}
Path("theirs.json").write_text(json.dumps(theirs))
command("import", "theirs.json", "-o", "theirs.yaml")
assert "td" in Path("theirs.yaml").read_text()
