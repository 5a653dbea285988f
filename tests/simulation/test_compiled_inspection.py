"""`trajectory` takes the kernel where the study did, and gives what NumPy would."""

import numpy as np
import pytest
from mismatch_support import KEYS, wrong_where

import offpolicy
from offpolicy.common.errors import InputWarning
from offpolicy.experiment.reading import read_experiment
from offpolicy.simulation import inspection
from offpolicy.simulation.kinds import source_of

from support import run

CAR = {"name": "mountain_car", "tilings": 5, "tiles": 4}  # Wide enough for the sparse kernel.


@offpolicy.algorithm(vectors="seen", scalars="count idle")
def jumpy(s, t, alpha):
    s.count += t.random()
    s.seen += t.x  # The weights never read this.
    u = t.past(2)
    s.w += alpha * u.rho * (u.r + t.random() + u.gamma_next * (s.w @ u.x_next) - s.w @ u.x) * u.x


@offpolicy.algorithm
def strict(s, t, alpha):
    assert t.step < 30, "too late"
    s.w += alpha * (t.r - s.w @ t.x) * t.x


def inspected(keys, grid, every=1, on_numpy=False):
    experiment = read_experiment({"runs": 1, "algorithms": {"a": grid}} | keys)
    label, source = experiment.labels["a"], source_of(experiment)
    if on_numpy:
        source.kernels = lambda *_: [inspection.NO_KERNEL]
    return inspection.inspect_run(source, label, label.parameters, 0, every)


@pytest.mark.parametrize(
    ("keys", "grid", "every"),
    [
        ({"task": "rooms", "steps": 150}, {"algorithm": jumpy, "alpha": 0.01}, 7),
        ({"task": "boyan", "episodes": 9}, {"algorithm": "lstd", "alpha": 1, "lambda": 0.5}, 1),
        ({"task": "baird", "steps": 300}, {"algorithm": "td", "alpha": 1e30, "lambda": 0}, 1),
        ({"task": CAR, "steps": 150}, {"algorithm": "td", "alpha": 0.01, "lambda": 0}, 1),
        ({"task": CAR, "episodes": 1}, {"algorithm": jumpy, "alpha": 0.01}, 10),
    ],
)
def test_the_kernel_gives_every_column_that_numpy_does(keys, grid, every, monkeypatch):
    expected = inspected(keys, grid, every, on_numpy=True)
    monkeypatch.delattr(inspection, "_on_numpy")
    found = inspected(keys, grid, every)
    assert list(found) == list(expected)
    assert list(found.pop("target")) == list(expected["target"])
    for name, values in found.items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-9, atol=1e-12, err_msg=name)
    assert np.isinf(found["w"][-1]).all() == (grid["alpha"] > 1)


def test_a_false_assert_is_still_an_error():
    with pytest.raises(offpolicy.InputError, match="too late"):
        inspected({"task": "boyan", "steps": 40}, {"algorithm": strict, "alpha": 0.1})


def test_a_kernel_that_the_study_found_wrong_is_not_used():
    wrong_where("t.step > 350")
    with pytest.warns(InputWarning, match="differs from NumPy"):
        results = run(KEYS | {"runs": 1, "steps": 400, "grid": {"alpha": 2**-6}})
    mine, td = (results.trajectory(label)["w"].to_pylist() for label in ("mine", "td"))
    np.testing.assert_allclose(mine, td, rtol=1e-9)
    np.testing.assert_allclose(results.weights("mine"), td[-1], rtol=1e-9)


def test_a_dense_kernel_that_the_study_never_ran_is_checked_first():
    wrong_where("t.step > 50")
    keys = {"task": CAR, "steps": 100}
    mine = inspected(keys, {"algorithm": "mine.py:rule", "alpha": 0.01})
    td = inspected(keys, {"algorithm": "td", "alpha": 0.01, "lambda": 0})
    np.testing.assert_allclose(mine["w"], td["w"], rtol=1e-9)
