"""Checks the findings of small studies that invite a wrong conclusion."""

import html
import re

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import offpolicy
from offpolicy.report.page import write_report
from offpolicy.store.view import View

from support import SMALL, run, table


def report(results):
    """Returns the page's answer, its warnings and its findings as text."""
    write_report(View(results.folder), [], results.folder)
    page = (results.folder / "report.html").read_text(encoding="utf-8")
    part = page[page.index('<section id="first">') : page.index('<details id="winners">')]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", part)).split())


def said(results):
    """Returns what the terminal prints, with its lines joined."""
    return " ".join(repr(results).split())


def tiers(results, at="best"):
    found = table(results, "statistics/tiers").query("criterion == 'auc' and at == @at")
    return found.set_index("label")["tier"].to_dict()


@offpolicy.algorithm(vectors="z", scalars="k")
def flaky(s, t, alpha, lambda_, chance, boost):
    """TD(λ), with a step size that is far too large in a few runs."""
    if t.step == 0:
        s.k = boost if t.random() < chance else 1.0
    s.z = t.rho * (t.gamma * lambda_ * s.z + t.x)
    s.w += s.k * alpha * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * s.z


def beside_td(chance, boost, runs=50, **others):
    algorithms = {"td": None, "flaky": {"algorithm": flaky, "chance": chance, "boost": boost}}
    keys = {"task": "collision", "runs": runs, "rerun_runs": 50, "steps": 4000}
    return run(keys | {"grid": {"alpha": 2**-7, "lambda": 0.9}, "algorithms": algorithms | others})


def test_noise_earns_no_promotion():
    results = beside_td(0.1, 7, slower={"algorithm": "td", "alpha": 2**-9})
    assert tiers(results) == {"td": 1, "slower": 2, "flaky": 2}
    assert "flaky is not separated from Off-policy TD(λ), at 57% worse" in report(results)
    assert "slower is 20% worse than it (15% to 27%)" in said(results)


@pytest.mark.parametrize(
    ("chance", "runs", "count", "stage"), [(0.02, 50, 4, "sweep"), (0.0046, 30, 1, "rerun")]
)
def test_divergence_is_counted_wherever_the_label_appears(chance, runs, count, stage):
    results = beside_td(chance, 1000, runs)
    assert tiers(results) == {"td": 1, "flaky": 2}
    assert table(results, "statistics/differences")["verdict"][0] == "worse"
    words = f"diverged in {count} of 50 runs of the {stage}"
    assert f"flaky {words}" in report(results)
    assert f"flaky {words}" in said(results)
    assert words in (results.folder / "winners.tex").read_text()
    assert words in pd.read_csv(results.folder / "winners.csv")["caution"].tolist()
    figure = results.plot("learning_curves")
    assert f"flaky ({count} run" in figure.legends[0].texts[1].get_text()
    plt.close(figure)


@offpolicy.algorithm
def from_afar(s, t, alpha):
    if t.step == 0:
        s.w += 50
    s.w += alpha * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * t.x


def test_a_rule_that_starts_itself_from_bad_weights_must_end_below_the_task_s_start():
    alphas = {"quick": 0.3, "slow": 0.004}
    rules = {name: {"algorithm": from_afar, "alpha": alpha} for name, alpha in alphas.items()}
    text = said(run({"task": "boyan", "runs": 2, "steps": 1500, "algorithms": rules}))
    assert "quick alone learns" in text
    assert "slow does not learn" in text
    assert "step size" not in text


def test_two_questions_have_two_answers():
    grid = {"alpha": "2^-3 .. 2^0", "lambda": [0, 1]}
    steps = [
        {"state": 0, "next": 1},
        {"state": 1, "next": 2},
        {"state": 2, "next": "end", "reward": 1},
    ]
    task = {"states": 3, "actions": 1, "gamma": 0.5, "start": 0, "features": "tabular"}
    task |= {"behaviour": "uniform", "target": "uniform"}
    task["transitions"] = [step | {"action": 0} for step in steps]
    algorithms = {"td": None, "etd": None, "lstd": {"alpha": [1, 1e3, 1e9]}}
    results = run({"task": task, "runs": 10, "steps": 1000, "grid": grid, "algorithms": algorithms})
    assert tiers(results) == {"td": 1, "etd": 1, "lstd": 1}
    assert tiers(results, "worst") == tiers(results, "overall") == {"lstd": 1, "td": 2, "etd": 3}
    for text in (said(results), report(results)):
        assert "tie with it" in text
        assert "LSTD(λ) is the least sensitive to λ" in text


def test_a_setting_that_fails_in_the_rerun_is_not_blamed_on_the_algorithm():
    task = {"name": "random_mdp", "states": 10, "seed": 3, "features": {"random_binary": 5}}
    keys = {"task": task, "seed": 3, "runs": 10, "rerun_runs": 50, "steps": 2000}
    grid = {"alpha": "2^-10 .. 2^-2", "lambda": [0, 0.9]}
    text = said(run(keys | {"grid": grid, "algorithms": ["etd"]}))
    assert "because of 3 of its 50 runs, though it learns at λ = 0, with an error of 2.179" in text
    assert "step size" not in text


def test_a_blow_up_is_below_what_learns():
    algorithms = {"td": {"alpha": 2**-9}, "wild": {"algorithm": "td", "alpha": 2**-4}}
    results = run(
        {"task": "collision", "runs": 50, "grid": {"lambda": 1}, "algorithms": algorithms}
    )
    assert tiers(results) == {"td": 1, "wild": 2}
    pair = table(results, "statistics/differences").iloc[0]
    assert (pair["verdict"], pair["clear"], pair["worse_share"]) == ("worse", True, 1)
    assert pair["p"] > 0.05, "the t-test is blind here"
    assert "wild does not learn" in report(results)


@pytest.mark.parametrize("lambdas", [[0.9], [0.5, 0.9]])
def test_trying_fewer_lambdas_gains_nothing(lambdas):
    grid = {"alpha": "2^-8 .. 2^-6", "lambda": [0, 0.5, 0.9]}
    algorithms = {"td": None, "mine": {"algorithm": "td", "lambda": lambdas}}
    results = run(SMALL | {"runs": 12, "steps": 5000, "grid": grid, "algorithms": algorithms})
    assert tiers(results) == {"td": 1, "mine": 1}
    text = report(results)
    assert "mine ties with it, with the same error" in text
    assert "grids of λ differ" in text
    assert ("Tuning budgets differ: 9 settings" in text) == (len(lambdas) == 1)


def test_without_a_choice_there_is_no_selection_bias():
    algorithms = {"td": {"alpha": 2**-7, "lambda": 0.5}}
    results = run(SMALL | {"runs": 12, "rerun_runs": 4, "algorithms": algorithms})
    winners = table(results, "statistics/winners")
    assert (winners["selection_bias"] == 0).all()
    assert (winners["bias"] != 0).all()
    assert winners["heavy_tailed"].all()
    text = report(results)
    assert "no selection bias" in text
    assert "Too few runs: with 4 in the rerun" in text


@pytest.mark.parametrize(
    ("task", "alphas"), [("baird", [2**-30, 2**-4]), ("baird", [1, 2]), ("boyan", [8, 16])]
)
def test_where_nothing_learns_smaller_steps_are_advised_only_if_they_could_help(task, alphas):
    grid = {"alpha": alphas, "lambda": 0}
    results = run({"task": task, "runs": 5, "steps": 5000, "grid": grid, "algorithms": ["td"]})
    for text in (report(results), said(results)):
        assert "No algorithm learned, so none is ranked" in text
        assert "has the lowest" not in text
        assert ("step size below those tried" in text) == (task == "boyan")
        assert ("does not converge here, at any step size" in text) == (task == "baird")
        assert "wider grid" not in text


@offpolicy.algorithm
def namesakes(s, t, alpha, low, bias, bootstrap, tier, stable, best_error):
    s.w += alpha * low * t.rho * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * t.x


def test_parameters_named_like_columns_overwrite_nothing():
    values = {"low": 2, "bias": 3, "bootstrap": 4, "tier": 5, "stable": 6, "best_error": 7}
    results = run(SMALL | {"algorithms": {"td": None, "mine": {"algorithm": namesakes} | values}})
    assert "best_error = 7, bias = 3, bootstrap = 4, low = 2, stable = 6, tier = 5" in (
        repr(results)
    )
    report(results)
    winners = pd.read_csv(results.folder / "winners.csv")
    for name in ("low", "bias"):
        assert winners[name].tolist() == pytest.approx(table(results, "statistics/winners")[name])
        assert set(winners[f"parameter_{name}"].dropna()) == {values[name]}
    exact = table(results, "exact").query("label == 'mine'")
    assert (exact["best_error"] < 1).all()
    assert set(exact["parameter_best_error"]) == {7}
    assert [int(text[1:]) for text in winners["instance_text"]] == winners["instance"].tolist()
