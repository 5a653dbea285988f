"""A kernel that differs from NumPy late in a run is found, and its numbers are never published."""

import warnings

import numpy as np
import pytest
from mismatch_support import ALGORITHMS, KEYS, assert_is_td, wrong_where
from stream_support import save, study, walk

import offpolicy
from offpolicy.cli.main import main
from offpolicy.common.errors import InputWarning
from offpolicy.experiment.reading import read_experiment
from offpolicy.simulation.kinds import source_of
from offpolicy.simulation.rule_check import check_to_the_end
from offpolicy.tasks.streams import steps as stored

from support import SNAKEMAKE, run, stamps, table, warm_command, write

pytestmark = pytest.mark.usefixtures("no_statistics")


@pytest.mark.parametrize(
    ("task", "condition"),
    [("collision", "t.step == 777"), ("collision", "t.step == 999"), ("rooms", "t.step > 350")],
)
def test_the_rule_runs_uncompiled_and_stays_so(task, condition):
    wrong_where(condition)
    keys = KEYS | {"task": task, "steps": 1000 if task == "collision" else 2000}
    with pytest.warns(InputWarning, match=r"mine runs uncompiled.*mine.py, line 2.*differs"):
        assert_is_td(run(keys, "out"))
    before = stamps("out")
    with pytest.warns(InputWarning, match="differs from NumPy"):
        run(keys, "out")
    assert stamps("out") == before

    wrong_where("False")
    with warnings.catch_warnings(action="error", category=InputWarning):
        assert_is_td(run(keys, "out"))


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        (["run", "study.yaml", "--no-figures"], {}),
        (["--configfile", "study.yaml", "-c2", "--until", "reduce"], {"program": SNAKEMAKE}),
    ],
)
def test_one_command_ends_with_the_right_numbers(arguments, options):
    wrong_where("t.step > 900")
    write("study.yaml", KEYS)
    done = warm_command(*arguments, **options)
    assert "mine runs uncompiled" in done.stderr
    assert "t.step = 901" in done.stderr
    assert_is_td("results/study")


def test_the_check_command_goes_to_the_end(capsys):
    wrong_where("t.step == 19_999")
    assert main(["check", "mine.py"]) == 1
    assert "t.step = 19,999" in capsys.readouterr().out


@pytest.mark.parametrize("condition", ["t.step == 599_999", "t.step % 100 == 50"])
def test_windows_reach_the_last_step_of_a_long_run(condition):
    wrong_where(condition)
    experiment = read_experiment(KEYS | {"steps": 600_000})
    with pytest.raises(offpolicy.InputError, match="differs from NumPy"):
        check_to_the_end(source_of(experiment), experiment.labels["mine"], [0], run=0)


@pytest.mark.filterwarnings("ignore:.*rerun")
@pytest.mark.parametrize("size", [40, 400])
def test_both_kernels_of_a_stream_are_checked(size, monkeypatch):
    monkeypatch.setattr(stored, "STRETCH_BYTES", 10_000)
    wrong_where("t.step == 899")
    steps = walk(900, size)
    states = save("e.parquet", active=steps["active"][::9], value=np.ones(100))
    task = {"stream": save("s.parquet", **steps), "evaluation": states}
    with pytest.warns(InputWarning, match="t.step = 899"):
        results = study(task, grid={"alpha": 0.02}, algorithms=ALGORITHMS, rerun_runs=0)
    td, mine = table(results, "summary")["auc_mean"]
    assert mine == pytest.approx(td, rel=1e-10)


def chaotic(s, t, alpha):
    s.w = (3.8 + alpha) * (s.w + 1e-3) * (1 - s.w) + 1e-5


def by_sign(s, t, alpha):
    """Its δ is 0 but for rounding."""
    s.w += alpha * (0.3 - s.w) + 1e-3 * np.sign(0.1 * s.w[0] * 3 - 0.3 * s.w[1]) * t.x.sum()


@pytest.mark.parametrize("rule", [chaotic, by_sign])
def test_rounding_is_no_mismatch(rule):
    with warnings.catch_warnings(action="error", category=InputWarning):
        results = offpolicy.sweep(rule, alpha=[0.01, 0.1], runs=1, steps=3000, progress=False)
    assert np.isfinite(table(results, "summary")["auc_mean"]).all()
