"""`plan` scales up a moment of the real work. The clocks here are made up, so nothing is timed."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import offpolicy
from offpolicy.cli import timed_plan
from offpolicy.cli.estimate import describe_plan
from offpolicy.common.errors import InputWarning
from offpolicy.engine import uncompiled
from offpolicy.experiment.collection import read_experiments
from offpolicy.experiment.reading import read_experiment
from offpolicy.pipeline.suite import Suite
from offpolicy.simulation import probe, uncompiled_timing
from offpolicy.simulation.kinds import source_of
from offpolicy.simulation.source import SPARSE

TD = {"alpha": 2**-8, "lambda": 0.5}


@pytest.fixture
def clock(monkeypatch):
    """Stands still, unless a test adds to `clock.now`."""
    clock = SimpleNamespace(now=0.0)
    clock.process_time = clock.thread_time = lambda: clock.now
    for module in (probe, uncompiled_timing, timed_plan):
        monkeypatch.setattr(module, "time", clock)
    return clock


@offpolicy.algorithm
def by_median(s, t, alpha):
    s.w += alpha * np.median(t.past(250).x) * t.x


@pytest.mark.parametrize("task", ["boyan", "mountain_car"])
def test_a_rule_that_waits_is_timed_after_its_wait_too(task, clock, monkeypatch):
    def advance(algorithm, rule, variables, t, values):
        has_waited = t.step >= 60_000
        clock.now += 4e-4 if has_waited else 1e-4
        assert t.past(250).x.any() == (t.step >= 250)
        return variables

    monkeypatch.setattr(uncompiled, "advance", advance)
    grid = {"algorithm": by_median, "alpha": 0.1}
    experiment = read_experiment({"task": task, "steps": 100_000, "algorithms": {"a": grid}})
    seconds = source_of(experiment).uncompiled_seconds(experiment.labels["a"], np.array([0]))
    assert seconds == pytest.approx(0.6 * 1e-4 + 0.4 * 4e-4, rel=0.15)


@pytest.mark.parametrize(
    ("runs", "steps", "of_a_step"),
    [(16, 10**7, 1e-8), (80_000, 100, 1e-8), (8, 5000, 1e-4)],
)
def test_a_probe_tells_compiling_and_setting_up_from_steps(
    runs, steps, of_a_step, clock, monkeypatch
):
    def simulate(source, label, rows, runs):
        clock.now += 0.3 * (clock.now == 0) + len(runs) * (1e-4 + of_a_step * source.schedule.steps)

    monkeypatch.setattr(probe, "simulate", simulate)
    experiment = read_experiment({"task": "collision", "steps": steps, "algorithms": {"td": TD}})
    source, label = source_of(experiment), experiment.labels["td"]
    too_low = steps * of_a_step / 9
    found = probe.probe(source, label, np.array([0]), runs, too_low, keeps_runs=False)
    assert found.compiling == pytest.approx(0.3)
    assert found.simulating == pytest.approx(runs * (1e-4 + of_a_step * steps))
    assert clock.now < 1


def test_each_label_of_each_task_gets_its_own_speed(clock, monkeypatch):
    def simulate(source, label, rows, runs):
        of_a_step = {"td": 1e-5, "etd": 7e-5}[label.name] * source.size
        clock.now += len(runs) * source.schedule.steps * of_a_step

    monkeypatch.setattr(probe, "simulate", simulate)
    monkeypatch.setattr(timed_plan, "_PROBING_SECONDS", np.inf)
    keys = {"tasks": {"collision": None, "boyan": None}, "runs": 8, "steps": 50_000}
    suite = Suite(read_experiments(keys | {"algorithms": {"td": TD, "etd": TD}}), Path("out"))
    plan = suite.plan(1)
    seconds = sum(map(timed_plan.TimedPlan(suite, plan).seconds, plan.jobs_of("sweep")))
    assert seconds == pytest.approx(8 * 50_000 * (1e-5 + 7e-5) * (6 + 4), rel=0.01)


def test_a_brief_run_of_a_long_stream_keeps_its_kernel():
    task = {"name": "mountain_car", "tilings": 2, "tiles": 3}
    experiment = read_experiment({"task": task, "steps": 10**7, "algorithms": {"td": TD}})
    label, brief = experiment.labels["td"], source_of(experiment).for_timing(10)
    assert list(brief.kernels(label.program, label.parameters)) == [SPARSE]


def test_a_log_is_probed_with_no_folder():
    angle = 0.1 * np.arange(8000)
    log = pd.DataFrame({"light": np.cos(angle), "side": np.sin(angle)})
    task = {"stream": log, "state": ["light", "side"], "cumulant": "light", "gamma": 0.9}
    task["features"] = {"tilings": 2, "tiles": 3}
    suite = Suite(read_experiments({"task": task, "algorithms": {"td": TD}, "runs": 2}), Path("o"))
    said = describe_plan(suite, 1)
    assert "For td, it cannot tell which features the stream's later steps" in said
    assert "guess" not in said
    assert not Path("o").exists()


def test_an_uncompiled_rule_gets_a_caveat():
    keys = {"task": "boyan", "steps": 20, "algorithms": {"a": {"algorithm": by_median, "alpha": 1}}}
    with pytest.warns(InputWarning, match="in a short trial"):
        suite = Suite(read_experiments(keys), Path("out"))
    assert "For a, it cannot tell whether the rule slows down" in describe_plan(suite, 1)
