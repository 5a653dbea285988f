"""Checks the report across tasks against its tasks' tables."""

import html
import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import offpolicy
from offpolicy.analysis.suite.overall_ranking import RankedComparison
from offpolicy.cli.main import main
from offpolicy.report.across_answer import across_answer
from offpolicy.report.across_caveats import caveats
from offpolicy.report.across_findings import findings

from support import ROOT, assert_compiles, run, table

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
    view = RankedComparison(Path(getattr(folder, "folder", folder)))
    answer = across_answer(view)
    return " ".join([*answer.sentences, *answer.more, *findings(view), *caveats(view)])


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
    assert len(offpolicy.load(compared).figures) == len(list(compared.rglob("*.png"))) == 8


def test_the_page(compared):
    page = (compared / "report.html").read_text()
    assert html.escape(LABEL) in page
    assert "<img src=x" not in page
    assert "<b>#1" not in page
    assert "TDRC(λ) has the lowest overall error" in page
    assert "Without baird, Off-policy TD(λ) would be" in page
    assert "The tasks differ in measure (mean √VE and mean √PBE) and length" in page


def test_ties_failures_and_unequal_terms_are_named():
    twins = COMMON | {"algorithms": {"td": None, "twin": {"algorithm": "td"}}}
    assert "twin ties with it, with the same error" in said(run(twins | {"tasks": ["boyan"]}))
    assert "Nothing learned on any task" in said(run(twins | {"tasks": ["baird"]}))

    bold, timid = {"algorithm": "td", "alpha": 64}, {"algorithm": "td", "alpha": [0.01, 0.02]}
    tasks = {
        "a": {"task": "boyan", "algorithms": {"x": bold, "y": timid, "td": None}},
        "b": {"task": "boyan", "algorithms": {"x": timid, "y": bold}},
        "baird": {"algorithms": "td"},
    }
    text = said(run(COMMON | {"tasks": tasks}))
    assert re.search(r"x diverged in \d+ runs on a", text)
    assert "Left out, as nothing learned there: baird" in text
    assert "not on all tasks: Off-policy TD(λ)" in text
    assert "8 for Off-policy TD(λ), and 1 for x" in text
    assert "no setting in common" in text


@offpolicy.algorithm
def scaled_td(s, t, alpha, scale):
    s.w += scale * alpha * t.rho * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * t.x


def test_rules_that_do_nothing_or_next_to_nothing_rank_below_one_that_fails_once():
    rules = {"broken": 0, "timid": 1e-4, "bold": 4}
    algorithms = {name: {"algorithm": scaled_td, "scale": scale} for name, scale in rules.items()}
    tasks = {"collision": None, "boyan": {"grid": {"alpha": 2**-6}}, "baird": {"measures": "pbe"}}
    results = run(COMMON | {"tasks": tasks, "algorithms": {"td": None} | algorithms})
    found = table(results, "statistics/aggregate").set_index("label")
    assert found.index.tolist() == ["bold", "td", "timid", "broken"]
    assert found["tier"].is_monotonic_increasing
    assert found["tier"]["timid"] < found["tier"]["broken"]
    text = said(results)
    assert "broken does not learn on any task: its weights do not move." in text
    gap = table(results, "statistics/pairs").set_index(["label", "other"]).loc["bold", "td"]
    margin = f"{1 - gap.ratio:.0%} better than Off-policy TD(λ) ({1 - gap.runs_high:.0%} to "
    assert f"Your rule bold beats the best baseline: over 2 tasks, it is {margin}" in text
    assert "bold beats all others on boyan (" in text
    assert "bold does not learn on baird" in text


@offpolicy.algorithm(scalars="k")
def unlucky(s, t, alpha):
    """TD(0), which blows up in about one run of four."""
    if t.step == 0:
        s.k = 1e9 if t.random() < 0.25 else 1.0
    s.w += s.k * alpha * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * t.x


def test_a_divergence_in_the_sweep_spoils_the_mean_but_not_the_rerun_s_single_runs():
    algorithms = {"td": {"alpha": 2**-9, "lambda": 0}, "mine": {"algorithm": unlucky, "alpha": 0.1}}
    keys = {"tasks": ["boyan"], "runs": 20, "rerun_runs": 2, "steps": 400}
    results = run(keys | {"algorithms": algorithms})
    best = table(results["boyan"], "best").set_index("label").loc["mine"].iloc[0]
    in_sweep, in_rerun = best["sweep_diverged_runs"], best["rerun_diverged_runs"]
    assert in_sweep > 0
    assert in_rerun < 2
    pair = table(results, "statistics/pairs").set_index("label").loc["mine"]
    assert (pair["worse_on"], pair["probability"]) == (1, 1 - in_rerun / 2)
    assert f"Your rule mine diverged in {in_sweep + in_rerun} runs on boyan." in said(results)


def test_the_table_of_tasks_and_algorithms(results, compared):
    errors = pd.read_csv(compared / "comparison.csv", index_col="task")
    assert errors.columns[1:4].tolist() == table(results, "statistics/aggregate")["label"].tolist()
    for row in table(results, "comparison").itertuples():
        assert errors[row.label][row.study] == pytest.approx(row.error, rel=1e-12)
        assert errors[f"{row.label} stderr"][row.study] == pytest.approx(row.stderr, rel=1e-12)
    assert "td: does not learn" in errors["cautions"]["baird"]
    assert_compiles(compared / "comparison.tex")


def test_the_grids_have_each_task_s_stored_curves(results):
    curves, lines = (
        results.plot(name, labels="tdrc").axes for name in ("learning_curves", "sensitivity")
    )
    assert [ax.get_title() for ax in curves] == table(results, "statistics/tasks")["study"].tolist()
    for folder, left, right in zip(folders(results), curves, lines, strict=True):
        sweep = plain(folder, "summary").query("label == 'tdrc'").set_index("instance")["auc_mean"]
        stored = plain(folder, "rerun/curves").set_index("instance")["mean"][sweep.idxmin()]
        np.testing.assert_array_equal(left.lines[0].get_ydata()[1:], stored)
        np.testing.assert_array_equal(right.lines[0].get_ydata(), sweep)
    for name in results.figures:
        figure = results.plot(name, labels={"tdrc": "ours", "td": None})
        assert "<img" not in "".join(text.get_text() for text in figure.findobj(plt.Text))
    plt.close("all")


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
    # Its rerun is so short that it meets no reward, and so nothing learns there.
    assert table("both", "statistics/tasks")["counted"].tolist() == [False, True]
    assert (
        table("both", "comparison").query("study == 'stored'")["error"].round(6).eq(0.689078).all()
    )
    assert "weights do not move" not in said("both")
