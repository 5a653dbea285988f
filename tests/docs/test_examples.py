"""The examples that the guide does not use run too."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from support import ROOT, run, table


@pytest.mark.parametrize("name", ["adaptive", "true_online", "own_task"])
def test_example_experiments(name):
    best = table(run(ROOT / f"examples/{name}.yaml"), "best")
    assert not best["rerun_unstable"].any()


def test_the_example_of_sensors():
    example = ROOT / "examples/sensors.py"
    assert len(example.read_text().splitlines()) < 15
    results = runpy.run_path(example)["results"]
    # The angle's steps are normal, so the discounted light to come is a geometric series.
    turn = np.exp(0.1j - 0.05**2 / 2)
    true = 10 + (np.array([-1j, 1j]) * turn / (1 - 0.9 * turn)).real
    np.testing.assert_allclose(results.predict([[1, -1], [1, 1]], "td"), true, atol=0.5)


def test_the_example_notebook():
    runpy.run_path(shutil.copy(ROOT / "examples/notebook.py", "."))
    assert Path("ring.png").exists()
