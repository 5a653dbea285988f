"""A program written against release 0.2, with what it added to rules, measures and `Results`.

It must pass in every later release. Its numbers are what release 0.2 gave.
"""

import collections

import numpy as np
from numpy.testing import assert_allclose

from offpolicy import algorithm, run, sweep


def delta(s, t):
    return t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x


@algorithm(scalars="drawn")
def replay(s, t, alpha, batch=2, noisy=True, kind="again"):
    for _ in range(batch):
        u = t.past(k=t.random() * min(t.step + 1, 10))
        s.w += alpha * u.rho * delta(s, u) * u.x
    if kind == "again":
        s.w += alpha * delta(s, t.again()) * t.x
    if noisy:
        s.drawn = t.normal()
        s.w += 0.01 * (t.random(size=len(t.x)) + t.normal(size=len(t.x)))


@algorithm
class Median:
    def __init__(self):
        self.sizes = collections.deque(maxlen=5)

    def __call__(self, s, t, alpha):
        self.sizes.append(abs(delta(s, t)))
        s.w += alpha * t.rho * delta(s, t) / (1 + np.median(self.sizes)) * t.x


@algorithm(scalars="step target")
def without_alpha(s, t):
    s.step, s.target = t.step + 1, t.past(0).r
    s.w += 0.1 * np.tanh(delta(s, t)) * t.x


def own_ve(w, task):
    return np.sqrt(task.mu @ (task.features @ w - task.values) ** 2)


def own_be(w, task):
    return np.sqrt(task.mu @ (task.r + task.P @ task.features @ w - task.features @ w) ** 2)


def column(results, name, table="summary"):
    return results.table(table)[name].to_pylist()


def errors(results):
    return dict(zip(column(results, "label"), column(results, "auc_mean"), strict=True))


small = {"task": "collision", "runs": 2, "steps": 60}
grid = {"alpha": 2**-5, "lambda": 0.5, "n": 3, "gem_alpha": 0.01, "gem_beta": 0.1}
names = ["lspe", "true_online_td", "true_online_etd", "nstep_td", "truncated_etd", "gem_etd"]
labels = dict.fromkeys(names) | {
    "residual_gradient": None,
    "double": {"algorithm": "residual_gradient", "double": True},
    "replay": {"algorithm": replay, "batch": 3, "noisy": True, "kind": "again"},
    "no_alpha": {"algorithm": without_alpha},
}
results = run(small | {"grid": grid, "algorithms": labels}, progress=False)
assert_allclose(
    [errors(results)[label] for label in labels],
    [
        0.679239058803,
        0.632789742087,
        0.632844015599,
        0.621615062764,
        0.687095113689,
        0.68948232318,
        0.670899978113,
        0.670876325775,
        0.398984098561,
        0.675730108391,
    ],
    rtol=1e-9,
)
rows = {row["label"]: row for row in results.table("summary").to_pylist()}
assert [rows["replay"][name] for name in ("batch", "noisy", "kind")] == [3, True, "again"]
assert (rows["nstep_td"]["n"], rows["double"]["double"]) == (3, True)
assert (rows["gem_etd"]["gem_alpha"], rows["gem_etd"]["gem_beta"]) == (0.01, 0.1)

path = results.trajectory(rows["replay"]["instance"]).to_pydict()
assert {"step", "target", "ve", "w", "drawn"} <= path.keys()
assert path["step"] == list(range(61))
assert path["w"][0] == [0] * 6
runs = results.table("runs").to_pylist()
(first,) = (x for x in runs if (x["instance"], x["run"]) == (rows["replay"]["instance"], 0))
assert_allclose(np.mean(path["ve"][:-1]), first["auc"], rtol=1e-9)
path = results.trajectory(instance=rows["no_alpha"]["instance"], run=3, every=20).to_pydict()
assert path["step"] == path["s.step"] == [0, 20, 40, 60]
assert "s.target" in path

built_in = ["ve", "pbe", "be", "neu", "uniform_ve", "mae", "weight_norm"]
measured = sweep(Median, alpha=0.1, measures=[*built_in, own_ve, own_be], progress=False, **small)
(row,) = measured.table("summary").to_pylist()
assert_allclose(
    [row[f"{name}_auc_mean"] for name in built_in[1:]],
    [
        0.139349257587,
        0.158487080205,
        0.0471012384745,
        0.67050335395,
        0.621045817507,
        0.0551996202143,
    ],
    rtol=1e-9,
)
assert_allclose(row["own_ve_auc_mean"], row["auc_mean"], rtol=1e-9)
assert_allclose(row["own_be_final_mean"], row["be_final_mean"], rtol=1e-9)

td = {"td": {"alpha": [0.05, 0.1], "lambda": 0}, "nstep_td": {"alpha": 0.1, "n": [1, 2]}}
when = {"evaluate_every": 10, "final_share": 0.5, "rerun_runs": 3}
what = {"measures": ["ve", own_be], "select_by": "own_be"}
results = run(small | when | what | {"algorithms": td}, progress=False)
assert set(column(results, "measure", "best")) == {"own_be"}
assert set(column(results, "run", "rerun/runs")) == {2, 3, 4}
assert set(column(results, "step", "curves")) == {0, 10, 20, 30, 40, 50}
curve = results.trajectory(column(results, "instance", "runs")[0], every=10)["ve"].to_pylist()
assert_allclose(column(results, "final", "runs")[0], np.mean(curve[3:6]), rtol=1e-9)
for name in ("distribution", "tuning_budget", "own_parameters", "other_measure"):
    assert results.plot(name).axes, name
columns = {
    "statistics/winners": "heavy_tailed median interquartile_mean tolerance_low tolerance_high "
    "tolerance_share selection_bias",
    "statistics/differences": "verdict runs_needed ratio worse_share",
}
for table, names in columns.items():
    assert set(names.split()) <= set(results.table(table).column_names), table

walk = {"task": {"name": "random_walk", "states": 7}, "runs": 2, "episodes": 3}
results = run(walk | {"algorithms": {"td": {"alpha": 0.1, "lambda": 0}}}, progress=False)
assert column(results, "episode", "curves") == column(results, "step", "curves") == [1, 2, 3]
assert_allclose(column(results, "auc_mean"), 0.373007887701, rtol=1e-9)
