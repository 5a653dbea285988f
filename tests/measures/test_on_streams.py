"""A user's measures on each route through a stream, against a plain loop."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from stream_support import one_hot, save, study, walk

import offpolicy
from offpolicy import InputError
from offpolicy.experiment.reading import read_experiment
from offpolicy.simulation.kinds import source_of

from support import assert_same_tables, run, table, warm_command, write

STEPS = 240


@offpolicy.algorithm(vectors="z mean", scalars="paid")
def averaging(s, t, alpha, lambda_):
    """w needs neither the mean nor the scalar, and both change where ρ = 0."""
    s.z = t.rho * (t.gamma * lambda_ * s.z + t.x)
    s.w = s.w + alpha * (t.r + t.gamma_next * s.w @ t.x_next - s.w @ t.x) * s.z
    s.mean = s.mean + (s.w - s.mean) / (t.step + 1)
    s.paid = s.paid + abs(t.r)


@offpolicy.algorithm(vectors="z mean", scalars="paid")
def peaking(s, t, alpha, lambda_):
    """The sparse kernel can take its weights, but not its `mean`."""
    averaging(s, t, alpha, lambda_)
    s.mean = np.maximum(s.mean, s.w)


def worst(w, task):
    return np.abs(task.features @ w - task.values).max()


def of_state(w, task, s):
    return task.mu @ abs(task.features @ s.mean - task.values) + s.z @ s.z + s.paid / 100


def logged(size, states=30):
    """Returns a log's task, its steps, and its evaluation states as a measure should see them."""
    steps, generator = walk(STEPS, size, ending=0.1), np.random.default_rng(0)
    active = steps["active"][np.arange(states) % STEPS]
    values, weights = generator.normal(3, 1, states), generator.random(states)
    task = {"stream": save("log.parquet", **steps), "features": size}
    task["evaluation"] = save("states.parquet", active=active, value=values, weight=weights)
    seen = SimpleNamespace(
        features=one_hot(active, size), values=values, mu=weights / weights.sum()
    )
    return task, steps, seen


def plain_errors(rule, steps, seen, every, **values):
    """Returns both measures before every so many steps, by name."""
    size = seen.features.shape[1]
    s = SimpleNamespace(w=np.zeros(size), z=np.zeros(size), mean=np.zeros(size), paid=0.0)
    x, x_next = (one_hot(steps[name], size) for name in ("active", "active_next"))
    errors = []
    for k in range(STEPS):
        if k % every == 0:
            errors.append((worst(s.w, seen), of_state(s.w, seen, s)))
        t = SimpleNamespace(x=x[k], x_next=x_next[k], r=steps["reward"][k], step=k)
        t.gamma, t.gamma_next = steps["gamma"][k - 1] if k else 0, steps["gamma"][k]
        t.rho = steps["pi"][k] / steps["b"][k]
        rule(s, t, **values)
    return dict(zip(("worst", "of_state"), np.transpose(errors), strict=True))


@pytest.mark.filterwarnings("ignore:.*uncompiled")
@pytest.mark.usefixtures("no_statistics")
@pytest.mark.parametrize(
    ("rule", "size", "states", "every", "built_in", "kernel"),
    [
        (averaging, 20, 30, 1, [], "dense"),
        (averaging, 200, 30, 1, [], "sparse"),
        (averaging, 20_000, 300, 7, ["mae"], "sparse"),  # `task.features` is sparse too.
        (peaking, 200, 30, 7, ["mae"], "dense"),
        (peaking, 2400, 30, 7, ["mae"], "none"),
    ],
)
def test_each_route_gives_what_a_plain_loop_does(rule, size, states, every, built_in, kernel):
    task, steps, seen = logged(size, states)
    keys = {"task": task, "runs": 1, "rerun_runs": 0, "evaluate_every": every}
    keys["algorithms"] = {"mine": {"algorithm": rule, "alpha": [0.01, 0.05], "lambda": [0, 0.8]}}
    keys["measures"] = [*built_in, worst, of_state]
    experiment = read_experiment(keys)
    source, label = source_of(experiment), experiment.labels["mine"]
    assert set(source.kernels(label.program, label.parameters)) == {kernel}
    assert source.try_measures(label.program) == 0  # Both are quick.

    results = run(keys)
    for row in table(results, "summary").itertuples():
        errors = plain_errors(rule, steps, seen, every, alpha=row.alpha, lambda_=row.lambda_)
        for name, curve in errors.items():
            assert getattr(row, f"{name}_auc_mean") == pytest.approx(curve.mean(), rel=1e-11)
    if size < 20_000:
        shown = results.trajectory(row.instance).to_pandas()
        np.testing.assert_allclose(shown["of_state"][:-1:every], errors["of_state"], rtol=1e-11)


SQUARED = """
def root_error(w, task):
    return (task.mu @ (task.features @ w - task.values) ** 2) ** 0.5
"""


def test_a_measure_selects_and_is_planned_reported_and_repeated():
    Path("mine.py").write_text(SQUARED)
    keys = {"task": "mountain_car", "runs": 2, "steps": 500}
    keys["algorithms"] = {"td": {"alpha": [0.001, 0.05, 50], "lambda": 0.5}}
    file = write("study.yaml", keys | {"measures": "mine.py:root_error"})
    assert "trial failed" not in warm_command("plan", file).stdout
    results, by_ve = run(file, "out"), run(keys)
    for name in ("summary", "rerun/summary"):
        ours = table(results, name)["root_error_auc_mean"]
        np.testing.assert_allclose(ours, table(by_ve, name)["auc_mean"], rtol=1e-11)
    assert np.isinf(table(results, "summary")["root_error_auc_mean"]).sum() == 1
    assert table(results, "stream")["evaluation_states"].item() == 500
    assert "root_error" in repr(results)
    Path("mine.py").unlink()
    assert_same_tables(results, run("out/resolved.yaml"))


def test_an_environment_gets_values_for_a_users_measure_alone():
    def late_states(w, task):  # Made-up values would leave it no state.
        return np.abs(task.features @ w - task.values)[task.values != 1].max()

    task = offpolicy.Task.from_gymnasium(
        "CartPole-v1",
        gamma=0.9,
        behaviour="uniform",
        target=lambda observation: [0.5, 0.5],
        features=lambda observation: np.append(observation, 1),
        evaluation={"states": 10, "rollouts": 2},
    )
    results = study(task, runs=1, steps=100, measures=[late_states])
    states = np.load(results.folder / "resolved/evaluation.npy")
    weights = np.stack(results.trajectory("td").to_pandas()["w"])[:-1]
    errors = np.abs(weights @ states["x"].T - states["value"])[:, states["value"] != 1].max(axis=1)
    assert table(results, "summary")["late_states_auc_mean"].item() == pytest.approx(errors.mean())


@pytest.mark.parametrize(
    ("function", "has_values", "message"),
    [
        ("size", False, "size needs true values. Add `evaluation: FILE` to the task"),
        ("bellman", True, "line 2: task.P needs a model, which a stream lacks"),
        ("vector", True, "does not give one number"),
        ("emphasis", True, "emphasis reads s.F, which td does not keep"),
    ],
)
def test_refusals(function, has_values, message):
    Path("mine.py").write_text(
        "def size(w, task): return w @ w\n"
        "def bellman(w, task): return task.P.sum()\n"
        "def vector(w, task): return w\n"
        "def emphasis(w, task, s): return s.F\n"
    )
    task, _, _ = logged(20)
    if not has_values:
        del task["evaluation"]
    with pytest.raises(InputError, match=re.escape(message)):
        study(task, "out", runs=1, rerun_runs=0, measures=f"mine.py:{function}")
    assert not Path("out/shards").exists()
