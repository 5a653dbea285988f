"""A stored folder gives back weights and predictions."""

import shutil

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from stream_support import densely, one_hot, plain_returns, save, study, td_weights, walk

import offpolicy
from offpolicy.engine import uncompiled
from offpolicy.tasks.streams.coding import Box, Tiles

from support import ROOT, SMALL, run, table

pytestmark = pytest.mark.filterwarnings("ignore:.*(no run is left|uncompiled)")


@pytest.mark.parametrize("task", ["collision", "rooms"])
def test_on_a_finite_task(task):
    results = run(SMALL | {"task": task, "algorithms": ["etd"]})
    path = results.trajectory("etd", 4, every=400).to_pandas()
    last = np.stack(path.query("step == 400")["w"]).squeeze()
    np.testing.assert_allclose(results.weights("etd", 4), last, atol=1e-12)

    learned = table(results, "learned_values").query("step == 400")
    values = np.atleast_2d(results.predict(learned["state"], "etd", run=3))
    targets = pd.factorize(learned["target"])[0]
    np.testing.assert_allclose(values[targets, np.arange(len(learned))], learned["value"])
    with pytest.raises(offpolicy.InputError, match="unknown state '999'"):
        results.predict([0, 999], "etd")
    with pytest.raises(offpolicy.InputError, match="is a matrix"):
        results.predict(np.eye(3), "etd")


@offpolicy.algorithm(vectors="z")
def sorts(s, t, alpha, lambda_):
    s.z = t.rho * (t.gamma * lambda_ * s.z + t.x) + 0 * np.sort(s.z)
    s.w += alpha * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * s.z


@pytest.mark.parametrize(
    ("size", "rule"), [(8, "td"), (200, "td"), (2_000_000, "td"), (8, sorts), (2100, sorts)]
)
def test_at_any_width_and_by_any_route(size, rule, monkeypatch):
    narrow, spread = walk(401, 8, 2), size // 8
    log = narrow | {name: narrow[name] * spread for name in ("active", "active_next")}
    algorithms = {"mine": {"algorithm": rule, "alpha": 0.02, "lambda": 0.8}}
    task = {"stream": save("log.parquet", **log), "features": size}
    study(task, "out", steps=300, measures="return_error", algorithms=algorithms)
    results = offpolicy.load(shutil.move("out", "moved"))
    if rule == "td":
        monkeypatch.setattr(uncompiled, "advance", None)  # So it has to run compiled.
    weights, expected = results.weights("mine"), td_weights(densely(narrow, 8), 0.02, 0.8)[300]
    assert (len(weights), np.count_nonzero(weights)) == (size, 8)
    np.testing.assert_allclose(weights[::spread][:8], expected)
    values = one_hot(narrow["active"][300:400], 8) @ expected
    np.testing.assert_allclose(results.predict(log["active"][300:400], "mine"), values)
    np.testing.assert_allclose(results.predict([[0], [0, spread]], "mine"), np.cumsum(expected[:2]))

    stored = table(results, "predictions")
    returns = plain_returns({name: column[300:400] for name, column in narrow.items()})
    np.testing.assert_allclose(stored[["prediction", "return"]], np.c_[values, returns])


def test_states_come_as_an_array_or_as_a_table():
    frame = pd.DataFrame(np.random.default_rng(0).random((601, 2)), columns=["light", "speed"])
    features = {"tilings": 3, "tiles": 4, "low": 0, "high": 1}
    task = {"stream": frame, "state": ["light", "speed"], "cumulant": "light", "gamma": 0.5}
    results = study(task | {"features": features})
    active = Tiles(Box((0, 0), (1, 1)), 3, 4)(frame.to_numpy())
    expected = results.weights("td")[active].sum(axis=1)
    for states in (frame.to_numpy(), frame[["speed", "light"]].assign(note="a"), dict(frame)):
        np.testing.assert_array_equal(results.predict(states, "td"), expected)
    assert results.predict(frame.iloc[7].tolist(), "td").tolist() == [expected[7]]
    with pytest.warns(UserWarning, match="1 of 1 states are outside the box: speed runs from 2"):
        results.predict([[0.5, 2]], "td")
    for states, message in (([[1, 2, 3]], "3 numbers where 2"), (frame[["light"]], "'speed'")):
        with pytest.raises(offpolicy.InputError, match=message):
            results.predict(states, "td")

    returns, predictions = results.plot("predictions").axes[0].lines
    np.testing.assert_array_equal(predictions.get_ydata(), expected[450:600])
    assert returns.get_ydata()[0] == pytest.approx(frame["light"][451:] @ 0.5 ** np.arange(150))
    plt.close()


def test_a_simulated_stream_takes_its_own_states():
    results = study("mountain_car", runs=1, steps=2000)
    active = Tiles(Box((-1.2, -0.07), (0.6, 0.07)), 5, 4)(np.array([[-0.5, 0.0]]))
    assert results.predict([-0.5, 0], "td") == results.weights("td")[active].sum() < 0

    box = {"low": [-3, -3, -0.1, -3], "high": [3, 3, 0.1, 3]}
    task = {"gymnasium": "CartPole-v1", "gamma": 0.9, "behaviour": "uniform", "target": "uniform"}
    with pytest.warns(UserWarning, match="some observations are outside the box"):
        results = study(
            task | {"features": {"radial": 2} | box}, runs=1, steps=300, measures="return_error"
        )
    at_the_centre = np.exp(-0.5 * 0.5**2) ** 4
    assert results.predict([0, 0, 0, 0], "td") == pytest.approx(
        at_the_centre * results.weights("td").sum()
    )


def test_weights_that_diverged_are_infinite_and_say_so():
    results = study("collision", runs=1, steps=3000, algorithms={"td": {"alpha": 99, "lambda": 1}})
    with pytest.warns(UserWarning, match="td diverged in run 0"):
        assert np.isposinf(results.predict([0, 1], "td")).all()


def test_a_folder_of_release_0_2():
    results = offpolicy.load(ROOT / "tests/stored/release-0.2/log")
    (label, *_) = table(results, "best")["label"]
    np.testing.assert_allclose(results.weights(label), results.trajectory(label)["w"][-1].as_py())
