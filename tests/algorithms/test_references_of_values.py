"""The rules for action values and average reward, against the values in tests/reference/values."""

import numpy as np
import pandas as pd
import pytest

import offpolicy

from support import REFERENCE, fresh_tables, table

FOLDER = REFERENCE / "values"


def reference_task(**keys):
    given = np.load(FOLDER / "task.npz")
    keys["features"] = given[keys["features"]]
    policies = {name: given[name] for name in ("behaviour", "target")}
    return offpolicy.Task.from_arrays(given["P"], given["R"], start=0, **policies, **keys)


def summary_beside(expected, task, **keys):
    """Runs each row of a reference table as a label, and returns the summary in the same order."""
    settings = expected.drop(columns=expected.filter(like="auc").columns)
    algorithms = {f"row {k}": row.dropna().to_dict() for k, row in settings.iterrows()}
    study = {"task": task, "transitions": str(FOLDER / "transitions.csv"), "runs": 1}
    results = fresh_tables(study | {"algorithms": algorithms} | keys)
    return table(results, "summary").set_index("label").loc[list(algorithms)]


def test_action_values():
    expected = pd.read_csv(FOLDER / "action_values.csv")
    task = reference_task(gamma=0.9, values="action", features="pair_features")
    found = summary_beside(expected, task)
    np.testing.assert_allclose(found["auc_mean"], expected["auc_mean"], rtol=1e-9)


def test_average_reward():
    expected = pd.read_csv(FOLDER / "average_reward.csv")
    task = reference_task(average_reward=True, features="features")
    found = summary_beside(expected, task, measures=["ve", "rate_error"])
    for column in ("auc_mean", "rate_error_auc_mean"):
        np.testing.assert_allclose(found[column], expected[column], rtol=1e-9)


def test_touati_s_program_on_a_log():
    expected = pd.read_csv(FOLDER / "thirty_steps.csv", index_col="algorithm")
    results = fresh_tables(
        {
            "task": {"stream": str(FOLDER / "thirty_steps.jsonl"), "values": "action"},
            "runs": 1,
            "rerun_runs": 0,
            "measures": ["weight_norm"],
            "grid": {"alpha": 0.1, "lambda": 0.8, "eta": 0.5},
            "algorithms": list(expected.index),
        }
    )
    for label, weights in expected.iterrows():
        np.testing.assert_allclose(results.weights(label), weights, rtol=1e-9)


def wan_s_runs(left):
    """Makes the 30 runs of Wan's notebook again from their seeds."""
    rows = []
    for run in range(30):
        state = np.random.RandomState(run).randint(9)
        for draw in np.random.RandomState(run).random_sample(10_001):
            action = int(state == 0 and draw >= left)
            after = 5 if action else 0 if state in (4, 8) else state + 1
            rows.append((run, state, action, after))
            state = after
    return pd.DataFrame(rows, columns=["run", "state", "action", "next_state"])


@pytest.mark.parametrize("left", [0.5, 0.9])
def test_wan_s_notebook(left):
    expected = pd.read_csv(FOLDER / "two_loops.csv").query("left == @left")
    wan_s_runs(left).to_parquet("runs.parquet")
    results = fresh_tables(
        {
            "task": {"name": "two_loops", "left": left},
            "transitions": "runs.parquet",
            "grid": {name: expected[name].unique() for name in ("alpha", "eta")}
            | {"lambda": 0, "decay": 0.9995},
            "algorithms": list(expected["algorithm"].unique()),
        }
    )
    both = expected.merge(table(results, "summary"), on=["algorithm", "eta", "alpha"])
    assert len(both) == len(expected)
    np.testing.assert_allclose(both["auc_mean_y"], both["auc_mean_x"], rtol=0, atol=0.0005)
