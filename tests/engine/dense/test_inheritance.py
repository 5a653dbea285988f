"""A job may run on a kernel that an earlier job compiled, and gets the same numbers."""

import pickle
from collections import deque

import numpy as np
import pytest

from offpolicy.engine.dense import inheritance, kernel, lanes

from support import by_step, experience, sweep_of

SWEEP = {"alpha": 2.0 ** -np.arange(3, 23), "lambda_": 0.5, "eta": 1}
WINNERS = {"alpha": [0.01, 0.02, 0.03], "lambda_": [0, 0.5, 0.9], "eta": [1, 2, 4]}


@pytest.fixture
def next_job(monkeypatch):
    """Gives a function that hands the kernels on, and returns those that are compiled after it."""
    compiled = deque()
    monkeypatch.setattr(kernel, "compiled_here", compiled)
    monkeypatch.setattr(inheritance, "_inherited", {})
    kernel.dense_kernel.cache_clear()

    def hand_on():
        inheritance.inherit(pickle.loads(pickle.dumps(list(compiled))))
        compiled.clear()
        kernel.dense_kernel.cache_clear()
        return compiled

    return hand_on


def test_short_work_compiles_nothing_and_long_work_gets_its_own_kernel(next_job, monkeypatch):
    data = experience("collision")
    run = by_step(data)
    expected = sweep_of("gtd", data, **WINNERS).error_sums(run)
    next_job()
    inheritance._inherited.clear()

    sweep_of("gtd", data, **SWEEP).error_sums(run)
    compiled = next_job()
    learners = sweep_of("gtd", data, **WINNERS)
    np.testing.assert_array_equal(learners.error_sums(run), expected)
    assert not compiled

    # With a compiler so quick, the borrowed kernel is worth two and a half of these runs.
    ((runner,),) = learners._runners.values()
    monkeypatch.setattr(lanes, "_COMPILING", lanes._COMPILING * 2.5 * 300 / runner.worth_until)
    learners = sweep_of("gtd", data, **WINNERS)
    for kernels in (0, 0, 1, 1):
        np.testing.assert_array_equal(learners.error_sums(run), expected)
        assert len(compiled) == kernels
