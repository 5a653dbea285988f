"""A study with few instances spreads over jobs by its runs, and ends with the same tables."""

import re

import pandas as pd
import pytest

import offpolicy
from offpolicy.cli.estimate import describe_plan
from offpolicy.experiment.collection import read_experiments
from offpolicy.pipeline import run_parts
from offpolicy.pipeline.suite import Suite

from support import SMALL, TABLES, assert_same_tables, fresh_tables, run, stamps, table


@offpolicy.algorithm
def optimist(s, t, alpha):
    s.w += (t.step == 0) * 2.0 * t.x
    s.w += alpha * t.rho * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * t.x


STUDY = SMALL | {
    "runs": 17,
    "rerun_runs": 25,
    "measures": ["pbe"],
    "algorithms": {"gtd": {"eta": [1, 2**20]}, "own": {"algorithm": optimist, "alpha": [1e-5, 1]}},
}


def plan_of(study, folder):
    return Suite(read_experiments(study), folder).plan(None)


def test_parts_give_the_tables_of_the_whole(monkeypatch, tmp_path):
    whole = run(STUDY, tmp_path / "whole")
    monkeypatch.setattr(run_parts, "_PART_SECONDS", 1e-9)
    parts = run(STUDY, tmp_path / "parts")
    assert set(pd.read_parquet(parts.folder / "shards")["first_run"]) == {0, 8, 16}
    assert len(stamps(parts.folder / "rerun")) == 2 * 4
    summary = table(parts, "summary")
    assert summary["diverged_runs"].any()
    assert 0 < summary["pbe_unstable"].mean() < 1
    for name in TABLES:
        exact = name.endswith("runs")
        tolerance = {"check_exact": True} if exact else {"rtol": 1e-12, "atol": 0}
        pd.testing.assert_frame_equal(table(parts, name), table(whole, name), **tolerance)


def test_a_wider_grid_keeps_the_parts_that_are_done(monkeypatch, tmp_path):
    monkeypatch.setattr(run_parts, "_PART_SECONDS", 1e-9)
    narrow = SMALL | {"runs": 17, "algorithms": {"td": {"alpha": [2**-7]}}}
    wide = narrow | {"algorithms": "td"}
    before = stamps(run(narrow, tmp_path / "edited").folder)
    planned = describe_plan(Suite(read_experiments(wide), tmp_path / "edited"), 1)
    assert re.search(r"Instances +6, of which 2 are done", planned)
    edited = run(wide, tmp_path / "edited")
    assert before.items() < stamps(edited.folder).items()
    assert_same_tables(edited, fresh_tables(wide))


@pytest.mark.parametrize(("runs", "steps"), [(100_000, 10**6), (2000, 10**8)])
def test_one_instance_spreads_over_many_small_jobs(tmp_path, runs, steps):
    one = {"task": "collision", "algorithms": {"td": {"alpha": 0.01, "lambda": 0}}}
    plan = plan_of(one | {"runs": runs, "steps": steps}, tmp_path)
    for step, first in (("sweep", 0), ("rerun", runs)):
        jobs = plan.jobs_of(step)
        assert len(jobs) >= 5
        done = sorted(run for job in jobs for piece in job.work_items for run in piece.shard.runs)
        assert done == list(range(first, first + runs))
    assert max(job.megabytes for job in plan.jobs.values()) < 1000
