"""Checks the findings of small studies that invite a wrong conclusion."""

import re

import pandas as pd
import pytest

import offpolicy
from offpolicy.report import terminal
from offpolicy.report.page import write_report
from offpolicy.store.view import View

from support import SMALL, run, table


def report(results):
    """Returns the ranking and the findings as text."""
    write_report(View(results.folder), [], results.folder)
    page = (results.folder / "report.html").read_text(encoding="utf-8")
    part = page[page.index('<section id="ranking">') : page.index('<section id="figures">')]
    return " ".join(re.sub("<[^>]*>", " ", part).split())


def tiers(results):
    found = table(results, "statistics/tiers").query("criterion == 'auc' and at == 'overall'")
    return found.set_index("label")["tier"].to_dict()


def test_a_blow_up_is_below_what_learns():
    algorithms = {"td": {"alpha": 2**-9}, "wild": {"algorithm": "td", "alpha": 2**-4}}
    results = run(
        {"task": "collision", "runs": 50, "grid": {"lambda": 1}, "algorithms": algorithms}
    )
    assert tiers(results) == {"td": 1, "wild": 2}
    pair = table(results, "statistics/differences").iloc[0]
    assert (pair["verdict"], pair["clear"], pair["worse_share"]) == ("worse", True, 1)
    assert pair["p"] > 0.05, "the t-test is blind here"
    assert "Worse than not learning, even at the best setting: wild" in report(results)


@pytest.mark.parametrize("lambdas", [[0.9], [0.5, 0.9]])
def test_trying_fewer_lambdas_gains_nothing(lambdas):
    grid = {"alpha": "2^-8 .. 2^-6", "lambda": [0, 0.5, 0.9]}
    algorithms = {"td": None, "mine": {"algorithm": "td", "lambda": lambdas}}
    results = run(SMALL | {"runs": 12, "steps": 5000, "grid": grid, "algorithms": algorithms})
    assert tiers(results) == {"td": 1, "mine": 1}
    text = report(results)
    assert "Off-policy TD(λ) and mine tie" in text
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


@pytest.mark.parametrize("alphas", [[2**-4, 2**-3], [1, 2]])
def test_nothing_wins_where_nothing_learns(alphas):
    grid = {"alpha": alphas, "lambda": 0}
    results = run({"task": "baird", "runs": 5, "steps": 5000, "grid": grid, "algorithms": ["td"]})
    text = report(results)
    assert "Nothing learned" in text
    assert not re.search("winner|lowest", text + terminal.winners(results.folder), re.IGNORECASE)


@offpolicy.algorithm
def namesakes(s, t, alpha, low, bias, bootstrap, tier, stable, best_error):
    s.w += alpha * low * t.rho * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * t.x


def test_parameters_named_like_columns_overwrite_nothing():
    values = {"low": 2, "bias": 3, "bootstrap": 4, "tier": 5, "stable": 6, "best_error": 7}
    results = run(SMALL | {"algorithms": {"td": None, "mine": {"algorithm": namesakes} | values}})
    assert "best_error = 7, bias = 3, bootstrap = 4, low = 2, stable = 6, tier = 5" in (
        terminal.winners(results.folder)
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
