"""Action values from a log, against the finite task that made it."""

import numpy as np
import pandas as pd
import pytest

import offpolicy
from offpolicy.common.errors import InputWarning
from offpolicy.experiment.reading import read_experiment

from support import assert_same_tables, experience, fresh_tables, run, table

RETRACE = {"retrace": {"alpha": 0.01, "lambda": 0.5}}
TASK = {"name": "random_walk", "states": 3, "right": 0.6, "gamma": 0.8, "values": "action"}


@pytest.fixture(scope="module")
def walk():
    """Returns the finite task's source, and its first run as a log."""
    data = experience(TASK, 100_000)
    model, outcomes = data.model, data.sampler.run(0).outcomes
    x, (target,) = model.features.reshape(3, 2, -1), model.targets
    state, action, after = model.state[outcomes], model.action[outcomes], model.next_state[outcomes]
    columns = {
        "x": list(x[state, action]),
        "x_next": list(np.einsum("sa,saf->sf", target.policy, x)[after]),
        "reward": target.reward[outcomes],
        "terminated": after < 0,
        "pi": target.policy[state, action],
        "b": 0.5,
    }
    return data, pd.DataFrame(columns)


def task_of(log, **keys):
    return {"stream": log, "gamma": 0.8, "values": "action"} | keys


@pytest.mark.filterwarnings("error::offpolicy.common.errors.InputWarning")
def test_a_log_gives_the_finite_task_s_errors(walk):
    data, log = walk
    pairs = {"x": list(data.model.features), "value": data.model.values[0]}
    evaluation = pd.DataFrame(pairs | {"weight": data.model.weighting(data.model.targets[0])})
    sizes = {"runs": 1, "steps": 500, "algorithms": RETRACE}
    logged = fresh_tables(
        {"task": task_of(log[:1000], evaluation=evaluation), "rerun_runs": 0} | sizes
    )
    finite = fresh_tables({"task": TASK} | sizes)
    assert table(logged, "runs")["auc"].item() == pytest.approx(table(finite, "runs")["auc"].item())
    assert_same_tables(logged, fresh_tables(logged.folder / "resolved.yaml"))


def test_held_out_measures_leave_out_the_first_ratio(walk):
    """With that ratio they would be 20% off for each pair, since ρ is 0.8 or 1.2."""
    data, log = walk
    study = {"task": task_of(log), "runs": 1, "rerun_runs": 0, "measures": ["return_error", "neu"]}
    results = run(study | {"algorithms": {"lstdq": {"alpha": 100, "lambda": 0}}})
    model = data.model
    np.testing.assert_allclose(
        results.weights("lstdq"), model.values[0][[0, 2, 4, 1, 3, 5]], atol=0.02
    )

    held_out = log[75_000:].reset_index()
    rho, reward = (held_out["pi"] / held_out["b"]).tolist(), held_out["reward"].tolist()
    last = held_out.index[held_out["terminated"]][-1]
    returns = reward[: last + 1]
    for step in np.flatnonzero(~held_out["terminated"][:last])[::-1]:
        returns[step] += 0.8 * rho[step + 1] * returns[step + 1]
    start = results.trajectory("lstdq", every=10**6).to_pylist()[0]
    assert start["return_error"] == pytest.approx(np.sqrt(np.mean(np.square(returns))))
    update = np.mean(np.stack(held_out["x"]) * np.array(reward)[:, None], axis=0)
    assert start["neu"] == pytest.approx(np.linalg.norm(update))


def test_what_cannot_give_expected_features_is_refused(walk):
    _, log = walk
    cases = {
        "has no column 'x_next'.* expected next features": task_of(log.drop(columns="x_next")[:99]),
        "features: codes states": task_of(log[:99], features={"tilings": 2, "tiles": 2}),
        "average_reward: needs a finite task": task_of(log[:99], average_reward=True),
        "retrace learns discounted action values": task_of(log[:99], values="state"),
    }
    for message, task in cases.items():
        with pytest.raises(offpolicy.InputError, match=message):
            read_experiment({"task": task, "algorithms": RETRACE})


def test_the_behaviour_s_next_pair_gets_a_warning(walk):
    log = walk[1][:1000].copy()
    log["x_next"] = walk[1]["x"][1:1001].tolist()
    with pytest.warns(InputWarning, match="those of the behaviour's action"):
        read_experiment({"task": task_of(log), "runs": 2, "algorithms": RETRACE})
