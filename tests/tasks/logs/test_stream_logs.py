"""Logged streams, through the whole pipeline."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from stream_support import (
    densely,
    learned_steps,
    one_hot,
    plain_returns,
    save,
    study,
    td_weights,
    walk,
)

import offpolicy
from offpolicy.algorithms.parameters import PARAMETERS
from offpolicy.common.errors import InputWarning
from offpolicy.experiment.reading import read_experiment
from offpolicy.inputs import formats
from offpolicy.measures.forms import exact_form, sampled_measures
from offpolicy.simulation.kinds import source_of
from offpolicy.store.columns import STATISTICS
from offpolicy.store.parquet import read_about
from offpolicy.tasks.mdp.model import END
from offpolicy.tasks.streams.logged import STEPS_FILE
from offpolicy.tasks.streams.steps import step_type

from support import REFERENCE, run, table

pytestmark = pytest.mark.filterwarnings("ignore:.*(no run is left|held-out steps a run are few)")
TD = {"td": {"alpha": 0.1, "lambda": 0}}


def as_stream(experience, number):
    """A finite task's run as dense steps, and its states."""
    task, outcomes = experience.model, experience.sampler.run(number).outcomes
    (target,), features = task.targets, experience.sampler.features(number)
    following = task.next_state[outcomes]
    steps = {
        "x": features[task.state[outcomes]],
        "x_next": features[following] * (following != END)[:, None],
        "reward": target.reward[outcomes],
        "gamma": target.discount[outcomes],
        "pi": task.taken(target.policy)[outcomes],
        "b": task.taken(task.behaviour)[outcomes],
    }
    return steps, {"x": features, "value": task.values[0], "weight": task.mu * 35}


def joined(by_run):
    runs = [
        part | {"run": np.full(len(next(iter(part.values()))), k)} for k, part in enumerate(by_run)
    ]
    return {name: np.concatenate([part[name] for part in runs]) for name in runs[0]}


@pytest.mark.parametrize("spread", [0, 1, 5000], ids=["dense", "listed", "listed and wide"])
@pytest.mark.usefixtures("no_statistics")
def test_collision_as_a_stream_agrees_with_the_authors_program(spread):
    folder = REFERENCE / "collision"
    files = {
        "features": str(folder / "features.npy"),
        "transitions": str(folder / "transitions.csv"),
    }
    experience = source_of(read_experiment({"task": "collision", "algorithms": TD} | files))
    steps, states = map(joined, zip(*(as_stream(experience, k) for k in range(2)), strict=True))
    for columns, name in [(steps, "x"), (steps, "x_next"), (states, "x")] if spread else ():
        lists = [np.flatnonzero(row) * spread for row in columns.pop(name)]
        columns[name.replace("x", "active", 1)] = lists
    expected = pd.read_csv(folder / "expected.csv")
    algorithms = {
        name: [row.dropna().to_dict() for _, row in rows[list(PARAMETERS)].iterrows()]
        for name, rows in expected.groupby("algorithm")
        if spread < 5000 or name != "lstd"
    }
    task = {"stream": save("log.parquet", **steps), "evaluation": save("states.parquet", **states)}
    summary = table(study(task, algorithms=algorithms, evaluate_every=1), "summary")
    both = expected.merge(summary, on=["algorithm", *PARAMETERS], validate="one_to_one")
    assert len(both) == len(expected)
    for name in STATISTICS:
        np.testing.assert_allclose(both[f"{name}_y"], both[f"{name}_x"], rtol=1e-9, atol=0)


def contents(path, **keys):
    experiment = read_experiment({"task": {"stream": str(path)} | keys, "algorithms": TD})
    experiment.record.files[STEPS_FILE](Path("copy.npy"))
    return np.load("copy.npy")


@pytest.mark.parametrize("listed", [False, True])
def test_every_format_gives_the_same_steps(listed, monkeypatch):
    monkeypatch.setattr(formats, "_BATCH_NUMBERS", 300)
    steps = walk(80, 12, 3) if listed else densely(walk(80, 12, 3), 12)
    steps["run"] = np.arange(80) // 40
    expected = contents(save("a.parquet", **steps))
    ahead, nothing = ("active_next", -1) if listed else ("x_next", 0)
    seen = steps | {ahead: np.where(steps["gamma"][:, None] == 0, nothing, steps[ahead])}
    assert all(np.array_equal(expected[name], seen[name]) for name in steps)
    lists = pd.DataFrame({name: values.tolist() for name, values in steps.items()})
    numbered = pd.DataFrame(
        {
            f"{name}_{k}": v[:, k]
            for name, v in steps.items()
            if v.ndim > 1
            for k in range(v.shape[1])
        }
        | {name: v for name, v in steps.items() if v.ndim == 1}
    )
    lists.to_csv("lists.csv")
    lists.to_json("lists.jsonl", orient="records", lines=True)
    lists.to_feather("lists.feather", chunksize=30)
    lists.iloc[np.arange(80).reshape(2, 40).T.ravel()].to_parquet("mixed.parquet", index=False)
    pd.DataFrame({name: list(values) for name, values in steps.items()}).to_csv("arrays.csv.gz")
    numbered.sort_index(axis=1).to_csv("numbered.csv", index=False)
    numbered.to_excel("numbered.xlsx", index=False)
    np.savez("matrices.npz", **steps)
    np.savez(
        "by_run.npz", **{k: v.reshape(2, 40, *v.shape[1:]) for k, v in steps.items() if k != "run"}
    )
    scipy.io.savemat("matrices.mat", steps)
    np.save("records.npy", expected)
    for file in sorted(set(Path().iterdir()) - {Path("copy.npy")}):
        found = contents(file)
        for name in steps:
            np.testing.assert_allclose(found[name], expected[name], atol=1e-9, err_msg=str(file))


@pytest.mark.parametrize(
    ("column", "value", "problem"),
    [
        ("b", 0, "b is 0"),
        ("pi", -1.5, "pi is -1.5"),
        ("gamma", -0.1, "gamma is -0.1"),
        ("reward", np.inf, "column 'reward'"),
        ("reward", None, "column 'reward'"),
        ("x", [1, np.nan, 0, 0], "'x' has a number that is missing or not finite"),
        ("x_next", [1, 0, 0], "'x_next' has 3 numbers where 4 are expected"),
        ("x_next", None, "'x_next' has 0 numbers"),
        ("active", [0.5], "'active' has 0.5"),
        ("active_next", [2**40], "'active_next' has 1099511627776"),
        ("active_next", [-7], "'active_next' has -7"),
    ],
)
def test_a_bad_row_is_named_before_any_job(column, value, problem, monkeypatch):
    monkeypatch.setattr(formats, "_BATCH_NUMBERS", 200)
    steps = walk(60, 4, 2, ending=0)
    steps = {k: v.tolist() for k, v in (steps if "active" in column else densely(steps, 4)).items()}
    steps[column][41] = value
    with pytest.raises(offpolicy.InputError, match=f"log.parquet, row 42: {re.escape(problem)}"):
        study({"stream": save("log.parquet", **steps)}, "out")
    assert not Path("out").exists()


def test_a_feature_that_a_log_lists_twice_counts_once():
    steps = walk(200, 100, 4)
    hashed = steps | {name: steps[name] % 7 for name in ("active", "active_next")}
    with pytest.warns(UserWarning, match=r"log.parquet, row \d+: 'active' .* twice.* counts once"):
        results = study({"stream": save("log.parquet", **hashed)}, measures="weight_norm")
    weights = td_weights(densely(hashed, 7), 0.02, 0.8)
    expected = np.linalg.norm(weights, axis=1).mean()
    assert table(results, "runs")["weight_norm_auc"][0] == pytest.approx(expected, rel=1e-10)

    flags = steps | {name: steps[name] % 2 for name in ("active", "active_next")}
    with pytest.raises(offpolicy.InputError, match="only 0s and 1s"):
        study({"stream": save("log.parquet", **flags)})


def test_a_log_that_changes_after_its_check_is_refused():
    keys = {"task": {"stream": save("log.parquet", **walk(50))}, "algorithms": TD}
    copy_steps = read_experiment(keys).record.files[STEPS_FILE]
    save("log.parquet", **walk(50, seed=1))
    with pytest.raises(offpolicy.InputError, match="changed while it was read"):
        copy_steps(Path("copy.npy"))


def test_a_cut_episode_restarts_traces_and_an_unmarked_one_is_pointed_out():
    steps = densely(walk(200, 8, 2, ending=0), 8)
    steps["x_next"][50] = 0.5
    states = save("states.parquet", x=np.eye(8), value=np.ones(8))
    with pytest.warns(InputWarning, match="row 51: its next features are not"):
        study({"stream": save("log.parquet", **steps), "evaluation": states})
    steps["truncated"] = np.arange(200) == 50
    results = study({"stream": save("log.parquet", **steps), "evaluation": states})
    (instance,) = table(results, "summary")["instance"]
    expected = td_weights(steps, 0.02, 0.8)
    np.testing.assert_allclose(results.trajectory(instance)["w"].to_pylist()[:-1], expected, 1e-10)
    errors = np.sqrt(np.mean((expected - 1) ** 2, axis=1))
    assert table(results, "summary")["auc_mean"][0] == pytest.approx(errors.mean(), rel=1e-10)


def test_ends_may_be_flagged_as_gymnasium_does():
    steps = walk(200, 8, 2)
    expected, ends = contents(save("a.parquet", **steps)), steps["gamma"] == 0
    steps["gamma"] = np.full(200, 0.9)
    assert ends.any()
    assert np.array_equal(
        contents(save("a.parquet", **steps, terminated=ends, done=ends)), expected
    )
    with pytest.raises(offpolicy.InputError, match=f"row {np.argmax(ends) + 1}: is 'done'"):
        contents(save("a.parquet", **steps, done=ends))


def test_estimated_errors_near_the_exact_ones_of_a_finite_task():
    experiment = read_experiment({"task": "collision", "steps": 400_000, "algorithms": TD})
    experience = source_of(experiment)
    for number in range(3):
        columns, features = as_stream(experience, number)[0], experience.sampler.features(number)
        steps = np.zeros(400_000, step_type(6, 0))
        for name, values in columns.items():
            steps[name] = values
        weights = np.vstack([np.zeros(6), np.random.default_rng(0).normal(size=(5, 6))])
        for measure in ("pbe", "neu"):
            estimate, *of_parts = (
                sampled_measures((measure,), 6, None, part).errors(weights)[0]
                for part in (steps, *np.split(steps, 25))
            )
            stderr = np.std(of_parts, axis=0, ddof=1) / 5
            m, y = exact_form(measure, experiment.model, 0, features)
            exact = np.linalg.norm(weights @ m.T - y, axis=1)
            assert np.all(abs(estimate - exact) < 4 * stderr)
            assert np.all(stderr < 0.02 * exact)


@pytest.mark.parametrize(("size", "measure"), [(8, "pbe"), (100, "pbe"), (3000, "neu")])
def test_without_values_a_run_is_scored_on_its_last_quarter(size, measure):
    listed = walk(800, size, 2)
    steps = densely(listed, size)
    task = {"stream": save("log.parquet", **listed), "features": size}
    results = study(task, evaluate_every=50)
    summary = table(results, "summary")
    assert set(table(results, "best")["measure"]) == {"return_error"}
    weights = td_weights({name: values[:600] for name, values in steps.items()}, 0.02, 0.8)[::50]
    x, x_next, reward, gamma, pi, b = (values[600:] for values in steps.values())
    deltas = (pi / b) * (reward + gamma * (weights @ x_next.T) - weights @ x.T)
    if measure == "pbe":
        errors = np.sqrt(np.mean((x @ np.linalg.lstsq(x, deltas.T)[0]) ** 2, axis=0))
    else:
        errors = np.linalg.norm(deltas @ x / 200, axis=1)
    assert summary[f"{measure}_auc_mean"][0] == pytest.approx(errors.mean(), rel=1e-9)
    returns = plain_returns({name: values[600:] for name, values in steps.items()})
    counts = ~np.isnan(returns)
    errors = np.sqrt(np.mean((weights @ x[counts].T - returns[counts]) ** 2, axis=1))
    assert summary["return_error_auc_mean"][0] == pytest.approx(errors.mean(), rel=1e-9)
    floor = np.linalg.norm(
        x[counts] @ np.linalg.lstsq(x[counts], returns[counts])[0] - returns[counts]
    )
    (facts,) = table(results, "stream").itertuples()
    assert facts.returns == counts.sum()
    assert facts.return_floor == pytest.approx(floor / np.sqrt(counts.sum()), rel=1e-3, abs=0.02)


def test_one_log_is_cut_at_episode_ends_and_the_rerun_takes_unseen_pieces():
    listed = walk(3000, 8, 2)
    states = save("states.parquet", active=np.arange(8)[:, None], value=np.ones(8))
    task = {"stream": save("log.parquet", **listed), "evaluation": states}
    results = study(task, "out", runs=3)
    steps, start = read_about(results.folder / "best.parquet")["steps"], 0
    assert 400 < steps <= 500
    scores = pd.concat([table(results, "runs"), table(results, "rerun/runs")])
    assert scores["run"].tolist() == list(range(6))
    for score in scores["auc"]:
        piece = {name: values[start : start + steps] for name, values in densely(listed, 8).items()}
        errors = np.sqrt(np.mean((td_weights(piece, 0.02, 0.8) - 1) ** 2, axis=1))
        assert score == pytest.approx(errors.mean(), rel=1e-10)
        start += steps + np.argmax(listed["gamma"][start + steps - 1 :] == 0)
    Path("log.parquet").unlink()
    again = run("out/resolved.yaml")
    assert all(again.table(name).equals(results.table(name)) for name in ("runs", "rerun/runs"))


def test_with_no_run_to_spare_nothing_is_invented():
    task = {"stream": save("log.parquet", **walk(800, 8, 2))}
    with pytest.warns(InputWarning, match="optimistic"):
        results = study(task, "out", figures=True)
    best = table(results, "best")
    assert best.filter(regex="^rerun_.*(mean|stderr|runs|unstable)").isna().all(axis=None)
    assert best["sweep_pbe_auc_mean"].notna().all()
    assert not any(results.table(f"rerun/{name}") for name in ("summary", "runs", "curves"))
    assert table(results, "statistics/winners")["bias"].isna().all()
    assert not {"exact", "task"} & set(results.tables)
    page = Path("out/report.html").read_text()
    assert "Its score is optimistic" in page
    assert "200 held-out steps" in page
    assert "unseen" not in page


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"algorithms": {"residual_gradient": {"alpha": 0.1, "double": True}}}, "t.again"),
        ({"measures": "be"}, "be needs a model"),
        ({"measures": "ve"}, "ve needs true values"),
        ({"measures": "pbe"}, "features × features"),
        ({"measures": "neu", "steps": 100}, "those after `steps`"),
        ({"measures": "neu", "runs": 70}, "too few to be cut"),
        ({"measures": "neu", "steps": 50, "runs": 1, "rerun_runs": 1}, "too few for 1"),
        ({"episodes": 3}, "has 3 whole episodes"),
        ({"measures": "return_error"}, "no held-out step's return is complete"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*PBE is estimated for")
def test_what_a_stream_cannot_give_is_refused(keys, problem):
    task = {"stream": save("log.parquet", **walk(100, 9000, ending=0))}
    with pytest.raises(offpolicy.InputError, match=problem):
        study(task, **keys)


def test_logged_states_can_be_tile_coded():
    x = np.random.default_rng(0).random((101, 1))
    rest = {name: walk(100)[name] for name in ("reward", "gamma", "pi", "b")}
    features = {"tilings": 1, "tiles": 4, "low": [0], "high": [1]}
    task = {"stream": save("log.parquet", x=x[:-1], x_next=x[1:], **rest), "features": features}
    found = learned_steps(task)
    assert np.array_equal(one_hot(found["active"], 4), np.eye(4)[(4 * x[:-1, 0]).astype(int)])


@offpolicy.algorithm
def sums_of_ends(s, t):
    s.w += (t.gamma_next == 0) * t.x_next + 1


@pytest.mark.filterwarnings("ignore::offpolicy.common.errors.InputWarning")
@pytest.mark.parametrize("listed", [True, False])
def test_rules_see_no_next_state_at_an_end(listed):
    steps = walk(60, 8, ending=0.3)
    task = {"stream": save("s.parquet", **steps if listed else densely(steps, 8))}
    results = study(task, algorithms={"ends": {"algorithm": sums_of_ends}})
    (instance,) = table(results, "summary")["instance"]
    assert results.trajectory(instance)["w"][-1].as_py() == [45] * 8


@pytest.mark.filterwarnings("ignore::offpolicy.common.errors.InputWarning")
def test_a_wide_run_without_values_can_be_inspected():
    results = study({"stream": save("s.parquet", **walk(60, 2100)), "features": 2100})
    (row,) = table(results, "summary").itertuples()
    errors = results.trajectory(row.instance)["neu"].to_numpy()
    assert errors[:-1].mean() == pytest.approx(row.neu_auc_mean, rel=1e-9)
