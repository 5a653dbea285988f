"""Checks the report across tasks against its tasks' tables."""

import html
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import offpolicy
from offpolicy.cli.main import main
from offpolicy.report.across_caveats import caveats
from offpolicy.report.across_findings import findings
from offpolicy.store.across_tables import ComparisonView

from support import ROOT, run, table

LABEL = "<img src=x onerror=alert(1)> {{ 7*7 }} {} $_"
COMMON = {"runs": 4, "rerun_runs": 12, "steps": 400, "grid": {"alpha": "2^-9 .. 2^-2", "lambda": 0}}
STUDY = COMMON | {
    "tasks": {
        "<b>#1?": {"task": {"name": "random_walk", "states": [3, 9]}},
        "baird": {"measures": "pbe", "steps": 1000},
    },
    "algorithms": {"td": None, LABEL: {"algorithm": "td"}, "tdrc": None},
}


@pytest.fixture(scope="module")
def results():
    return run(STUDY)


@pytest.fixture(scope="module")
def compared(results, tmp_path_factory):
    out = tmp_path_factory.mktemp("compared")
    assert main(["compare", str(results.folder), "--out", str(out)]) == 0
    return out


def folders(results):
    return [results.folder / name for name in table(results, "statistics/tasks")["folder"]]


def plain(folder, name):
    """Returns a table with the selecting measure under √VE's names."""
    frame = table(folder, name)
    if folder.name != "baird":
        return frame
    twins = {name: name.replace("pbe_", "") for name in frame if "pbe_" in name}
    return frame.drop(columns=list(twins.values())).rename(columns=twins)


def said(folder):
    view = ComparisonView(Path(getattr(folder, "folder", folder)))
    return " ".join([*findings(view), *caveats(view)])


def test_the_overall_error(results):
    best = [plain(folder, "best").query("criterion == 'auc'") for folder in folders(results)]
    errors = pd.DataFrame([frame.set_index("label")["rerun_auc_mean"] for frame in best])
    relative = errors.div(errors.min(axis=1), axis=0).clip(upper=100)
    found = table(results, "statistics/aggregate").set_index("label")
    np.testing.assert_allclose(found["relative"][errors.columns], stats.gmean(relative))
    assert found["failures"].to_dict() == {"tdrc": 0, "td": 1, LABEL: 1}
    assert found["tier"].to_dict() == {"tdrc": 1, "td": 2, LABEL: 2}


def test_one_setting_is_chosen_on_the_sweep_and_scored_on_unseen_runs(results):
    sweeps = [
        plain(f, "summary").query("label == 'tdrc'").set_index("alpha") for f in folders(results)
    ]
    score = pd.DataFrame({"fails": sum(sweep["unstable"].astype(int) for sweep in sweeps)})
    score["error"] = sum(np.log(sweep["auc_mean"]) for sweep in sweeps)
    alpha = score.sort_values(["fails", "error"]).index[0]
    assert len({sweep["auc_mean"].idxmin() for sweep in sweeps}) > 1
    # Where it is the only setting it wins, and is rerun.
    alone = run(STUDY | {"algorithms": {"tdrc": {"alpha": alpha}}})
    errors, tuned = (
        table(x, "comparison").query("label == 'tdrc'")["error"] for x in (alone, results)
    )
    found = table(results, "statistics/by_task").query("label == 'tdrc'")
    np.testing.assert_allclose(found["one_setting_error"], errors)
    loss = table(results, "statistics/one_setting").set_index("label")["loss"]["tdrc"]
    assert loss == pytest.approx(stats.gmean(errors.to_numpy() / tuned.to_numpy()))


def test_compare_gives_the_same_tables(results, compared):
    for name in ("by_task", "aggregate", "pairs", "profiles", "one_setting", "families"):
        pd.testing.assert_frame_equal(
            *(table(x, f"statistics/{name}") for x in (results, compared))
        )
    assert table(compared, "statistics/families")["value"].tolist() == ["3", "9"]
    assert len(offpolicy.load(compared).figures) == len(list(compared.rglob("*.png"))) == 6


def test_the_page(compared):
    page = (compared / "report.html").read_text()
    assert html.escape(LABEL) in page
    assert "<img src=x" not in page
    assert "<b>#1" not in page
    assert "TDRC(λ) has the lowest overall error" in page
    assert "Without baird, the overall error of" in page
    assert "The tasks differ in measure (√VE and √PBE) and length" in page


def test_ties_failures_and_unequal_terms_are_named():
    twins = COMMON | {"algorithms": {"td": None, "twin": {"algorithm": "td"}}}
    assert "Off-policy TD(λ) and twin tie over 1 task" in said(run(twins | {"tasks": ["boyan"]}))
    assert "Nothing learned on any task" in said(run(twins | {"tasks": ["baird"]}))

    bold, timid = {"algorithm": "td", "alpha": 64}, {"algorithm": "td", "alpha": [0.01, 0.02]}
    tasks = {
        "a": {"task": "boyan", "algorithms": {"x": bold, "y": timid, "td": None}},
        "b": {"task": "boyan", "algorithms": {"x": timid, "y": bold}},
        "baird": {"algorithms": "td"},
    }
    text = said(run(COMMON | {"tasks": tasks}))
    assert "none is a winner" in text
    assert "x on a" in text
    assert "Left out, as nothing learned there: baird" in text
    assert "not on all tasks: Off-policy TD(λ)" in text
    assert "8 for Off-policy TD(λ), and 1 for x" in text
    assert "no setting in common" in text


def test_compare_runs_a_folder_s_code_only_on_trust_and_overwrites_nothing():
    rule = "def rule(s, t, alpha):\n    s.w += alpha * (t.r - s.w @ t.x) * t.x\n"
    Path("mine.py").write_text(f"open('ran', 'w').close()\n{rule}")
    for task, alpha in (("boyan", [0.001, 0.1]), ("collision", [0.001, 2])):
        mine = {"mine": {"algorithm": "mine.py", "alpha": alpha}}
        run({"task": task, "runs": 2, "steps": 200, "algorithms": mine}, task)
    Path("ran").unlink()
    Path("report.html").write_text("mine")
    arguments = ["compare", "boyan", "collision", "--out", "."]
    assert main(arguments) == 0
    assert not Path("ran").exists()
    assert "add --trust" in said("comparison")
    assert main([*arguments, "--trust"]) == 0
    assert table("comparison", "statistics/one_setting")["loss"][0] > 1
    assert Path("report.html").read_text() == "mine"
    assert Path("comparison.pdf").exists()


def test_a_folder_of_the_first_release(results):
    shutil.copytree(ROOT / "tests/stored/format-1", "old")
    assert main(["compare", "old", str(folders(results)[0]), "--out", "both"]) == 0
    assert table("both", "statistics/one_setting")["label"].tolist() == ["td"]
