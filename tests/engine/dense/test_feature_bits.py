"""Lanes that are runs read binary features as bits, and must get what a lone run does."""

import numpy as np
import pytest

import offpolicy
from offpolicy.engine.dense import lanes
from offpolicy.engine.dense.learners import DenseLearners
from offpolicy.experiment.reading import read_experiment
from offpolicy.simulation.kinds import source_of


@offpolicy.algorithm
def rule(s, t, alpha):
    """Reads x′ after an episode and x before the run, which are both 0."""
    earlier = t.past(2).x
    s.w += alpha * (t.r - s.w @ t.x_next + s.w @ earlier) * (t.x + t.x_next / 3 - earlier / 7)


@pytest.mark.parametrize(("size", "value"), [(6, 1), (7, 1), (7, 0.5)])
def test_runs_side_by_side_get_the_bits_of_each_alone(size, value, monkeypatch):
    monkeypatch.setattr(lanes, "_remembered", lambda p: lanes._Packer(p, p.may_be_runs).best())
    ones = np.random.default_rng(0).random((8, 8, size)).argsort(axis=2) < 3
    keys = {"task": "collision", "features": value * ones, "runs": 4, "steps": 200}
    experiment = read_experiment(keys | {"algorithms": {"a": {"algorithm": rule, "alpha": 0.01}}})
    label = experiment.labels["a"]
    (batch,) = next(source_of(experiment).batches(range(8)))
    assert batch.layout.fits_a_mask == (value == 1)

    together = DenseLearners(label.program, label.parameters)
    sums = together.sums_by_run([batch])
    assert all(runner.lanes.are_runs for (runner,) in together._runners.values())
    assert np.isfinite(sums).all()
    alone = DenseLearners(label.program, label.parameters)
    for run in range(8):
        np.testing.assert_array_equal(sums[run], alone.error_sums([batch.sliced(run, run + 1)]))
