"""A measure is one row of the catalogue, for finite tasks and streams alike."""

from functools import partial

import numpy as np
import pytest

from offpolicy.measures import exact, sampled
from offpolicy.measures.catalogue import MEASURES, Measure

from support import run, table


def tripled(mu):
    return 3 * np.sqrt(mu)


@pytest.mark.parametrize("task", ["collision", "mountain_car"])
def test_a_new_row_is_measured_by_its_own_forms(monkeypatch, task):
    forms = partial(exact.value_error, tripled), partial(sampled.value_error, tripled)
    monkeypatch.setitem(MEASURES, "triple", Measure("3√VE", "", 2, *forms, needs="values"))
    algorithms = {"td": {"alpha": 0.01, "lambda": 0.5}}
    keys = {"task": task, "runs": 1, "steps": 200, "algorithms": algorithms}
    summary = table(run(keys | {"measures": ["ve", "triple"]}), "summary")
    np.testing.assert_allclose(summary["triple_auc_mean"], 3 * summary["auc_mean"], rtol=1e-12)
