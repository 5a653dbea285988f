"""Every measure, and every time to take it, against outside values and plain loops."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from offpolicy import InputError
from offpolicy.common.rows import all_at_once
from offpolicy.experiment.reading import read_experiment
from offpolicy.experiment.schedule import Schedule
from offpolicy.measures.catalogue import MEASURES
from offpolicy.simulation.kinds import source_of

from support import REFERENCE, SMALL, assert_same_tables, run, stamps, table, write

EXPECTED = pd.read_csv(REFERENCE / "collision/expected_more.csv")
SETTING = ["algorithm", "alpha", "lambda_", "n", "gem_alpha", "gem_beta"]
OTHERS = ["be", "neu", "uniform_ve", "mae", "weight_norm"]


@pytest.mark.parametrize(
    ("keys", "columns"),
    [
        ({}, {"auc_mean": "auc_mean"}),
        ({"measures": OTHERS}, {f"{name}_auc_mean": f"{name}_auc_mean" for name in OTHERS}),
        ({"evaluate_every": 30}, {"auc_mean_every_30": "auc_mean"}),
        ({"episodes": 50}, {"auc_mean_50_episodes": "auc_mean"}),
    ],
    ids=["defaults", "measures", "evaluate_every", "episodes"],
)
@pytest.mark.usefixtures("no_statistics")
def test_the_reference_values(keys, columns):
    algorithms = {
        name: [row.dropna().to_dict() for _, row in rows[SETTING[1:]].iterrows()]
        for name, rows in EXPECTED.groupby("algorithm")
    }
    files = {file.stem: str(file) for file in REFERENCE.glob("collision/[ft]*")}
    results = run({"task": "collision", "algorithms": algorithms, **files, **keys})
    ours = EXPECTED[SETTING].merge(table(results, "summary"), on=SETTING, validate="one_to_one")
    for theirs, column in columns.items():
        np.testing.assert_allclose(ours[column], EXPECTED[theirs], rtol=1e-9, atol=0)
    if "episodes" in keys:
        assert_same_tables(results, run(results.folder / "resolved.yaml"))


def bellman_error(w, task):
    x = task.features
    return np.sqrt(task.mu @ (task.r + task.P @ x @ w - x @ w) ** 2)


def worst_state(w, task):
    return float(max(abs(task.features @ w - task.values)[task.mu > 0]))


def uncompiled_td(s, t, alpha):
    delta = t.r + t.gamma_next * s.w @ t.x_next - s.w @ t.x
    s.w += alpha * t.rho * delta * np.array(t.x.tolist())


@pytest.mark.filterwarnings("ignore:.*uncompiled")
@pytest.mark.parametrize(
    "keys",
    [
        {"task": "collision", "steps": 130},
        {"task": "rooms", "steps": 130, "evaluate_every": 7, "final_share": 0.29},
        {"task": "boyan", "episodes": 9, "final_share": 0.5},
        {"task": {"name": "random_walk", "states": 19}, "episodes": 2},
    ],
    ids=str,
)
def test_scores_are_those_of_the_weights_step_by_step(keys):
    algorithms = {"td": {"lambda": 0}, "slow": {"algorithm": uncompiled_td}}
    study = {"runs": 2, "grid": {"alpha": [0.02, 0.1]}, "algorithms": algorithms} | keys
    built_in = [name for name, m in MEASURES.items() if m.exact_form and m.variable == "w"]
    measures = [*built_in, "bellman_error", "worst_state"]
    results = run(study | {"measures": [*built_in, bellman_error, worst_state]})
    summary, runs = table(results, "summary"), table(results, "runs")
    np.testing.assert_allclose(summary["bellman_error_auc_mean"], summary["be_auc_mean"], 1e-10)

    experience = source_of(read_experiment(study))
    ends = np.flatnonzero(experience.model.next_state[experience.sampler.run(1).outcomes] == -1) + 1
    taken = ends if "episodes" in keys else np.arange(0, 130, keys.get("evaluate_every", 1))
    assert len(taken) == keys.get("episodes", len(taken))
    last = max(1, int(keys.get("final_share", 0.05) * len(taken)))
    for instance in summary["instance"]:
        steps = results.trajectory(instance, run=1).to_pandas()
        errors = steps.groupby("step")[measures].mean().loc[taken]
        stored = runs.query(f"instance == {instance} and run == 1").iloc[0]
        for name in measures:
            prefix = "" if name == "ve" else f"{name}_"
            assert stored[f"{prefix}auc"] == pytest.approx(errors[name].mean(), rel=1e-10)
            assert stored[f"{prefix}final"] == pytest.approx(errors[name][-last:].mean(), rel=1e-10)
    curve = table(results, "curves").query(f"instance == {instance}")
    if "episodes" in keys:
        assert curve["episode"].tolist() == list(range(1, keys["episodes"] + 1))
    elif "evaluate_every" in keys:
        assert curve["step"].tolist() == taken.tolist()


def test_a_measure_from_a_file_selects_diverges_and_is_never_stale():
    source = "def worst(w, task):\n    return abs(task.features @ w - task.values).max()"
    Path("mine.py").write_text(source)
    study = write("study.yaml", SMALL | {"steps": 3000, "measures": "mine.py:worst"})
    summary = table(run(study, "out"), "summary")
    assert summary["auc_mean"].isna().all()
    assert 0 < np.isinf(summary["worst_auc_mean"]).sum() == (summary["diverged_runs"] > 0).sum()
    winners = table("out", "best").query("criterion == 'auc'")
    lowest = summary.groupby(["label", "lambda_"])["worst_auc_mean"].min()
    assert sorted(winners["sweep_worst_auc_mean"]) == sorted(lowest)

    before = stamps("out")
    Path("mine.py").write_text(f"# A comment.\n{source}")
    assert stamps(run(study, "out").folder) == before
    Path("mine.py").write_text(source.replace("return", "return 2 *"))
    doubled = table(run(study, "out"), "best")["sweep_worst_auc_mean"][winners.index]
    np.testing.assert_allclose(doubled, 2 * winners["sweep_worst_auc_mean"])
    Path("mine.py").unlink()
    assert_same_tables("out", run("out/resolved.yaml"))


@pytest.mark.parametrize(
    "expression",
    [
        "np.linalg.norm(x @ w - v, 1)",
        "np.dot(v, (x @ w) ** 2) + w @ w",
        "np.where(w > 0, w, -2 * w).mean() * w[0] ** 2",
        "np.clip(w @ x.T, 0, 1)[v > 0].max() + (w - w.mean()).std()",
    ],
)
def test_plain_numpy_is_called_for_many_weights_at_once(expression):
    generator = np.random.default_rng(0)
    x, v, rows = generator.normal(size=(4, 4)), np.arange(4.0), generator.normal(size=(4, 4))

    def measure(w):
        return eval(expression, {"np": np, "x": x, "v": v, "w": w})

    np.testing.assert_allclose(all_at_once(measure, rows), list(map(measure, rows)))


@given(st.integers(1, 10**8))
def test_the_default_final_share_is_a_twentieth(steps):
    assert Schedule(steps).final_start == steps - max(1, steps // 20)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"episodes": 3}, "not both"),
        ({"steps": None, "episodes": 3, "task": "baird"}, "never end"),
        ({"steps": None, "episodes": 10**8}, "past the limit"),
        ({"steps": None, "episodes": 3, "evaluate_every": 2}, "Remove one"),
        ({"evaluate_every": 400}, "only at the start"),
        ({"final_share": 0}, "above 0"),
        ({"measures": "mine.py:be"}, "Rename"),
        ({"measures": "mine.py"}, "names no function"),
        ({"measures": "mine.py:vector"}, "does not give one number"),
        ({"measures": "mine.py:negative"}, "below 0"),
        ({"measures": "mine.py:typo"}, "line 3: the task has no 'X'"),
        ({"measures": "mine.py:size", "steps": 10**7}, "Raise `evaluate_every`"),
        ({"measures": "mine.py:size", "select_by": "mae"}, "not measured"),
    ],
)
def test_refusals(keys, message):
    Path("mine.py").write_text(
        "def vector(w, task): return w\n"
        "def negative(w, task): return w.sum()\n"
        "def typo(w, task): return task.X\n"
        "def size(w, task): return w @ w\n"
    )
    with pytest.raises(InputError, match=re.escape(message)):
        read_experiment(SMALL | keys)
