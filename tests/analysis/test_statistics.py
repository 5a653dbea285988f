"""The intervals and tests, on synthetic data whose truth is known."""

import numpy as np
import pytest
from scipy import stats

from offpolicy.analysis import inference, tuning

from support import SMALL, run, table

TRIALS = 1500
# Three standard errors of a rate of 5% over that many trials.
SLACK = 3 * np.sqrt(0.05 * 0.95 / TRIALS)


def errors(generator, competitors, runs):
    """Skewed, and correlated through the runs that they share, as real errors are."""
    return generator.gamma(5, 0.02, runs) * generator.lognormal(0, 0.15, (competitors, runs))


@pytest.mark.parametrize("runs", [20, 50])
def test_bootstrap_intervals_cover_the_mean(runs):
    samples = np.random.default_rng(0).gamma(5, 0.02, (TRIALS, runs))
    low, high = np.transpose([inference.bootstrap_interval(sample) for sample in samples])
    assert np.mean((low <= 0.1) & (high >= 0.1)) == pytest.approx(0.95, abs=SLACK)


@pytest.mark.parametrize("runs", [10, 50])
def test_false_positives_stay_below_the_level(runs):
    generator = np.random.default_rng(0)
    trials = [inference.compare(errors(generator, 8, runs)) for _ in range(TRIALS)]
    assert np.mean([pairs.p < 0.05 for pairs in trials]) == pytest.approx(0.05, abs=SLACK)
    assert np.mean([(pairs.p_adjusted < 0.05).any() for pairs in trials]) < 0.05 + SLACK
    assert np.mean([(pairs.low > 0).any() for pairs in trials]) < 0.05 + SLACK
    assert np.mean([(pairs.p < 0.05).any() for pairs in trials]) > 0.3, "so correcting matters"


def test_the_paired_test_is_scipy_s():
    scores = errors(np.random.default_rng(1), 2, 30)
    pairs = inference.compare(scores)
    expected = stats.ttest_rel(scores[pairs.worse[0]], scores[pairs.better[0]])
    assert pairs.p[0] == pytest.approx(expected.pvalue)
    assert (pairs.low[0], pairs.high[0]) == pytest.approx(expected.confidence_interval())


def test_tiers_follow_real_gaps():
    levels = np.array([2, 1, 1.03, 4, 2.05, np.inf, np.inf])
    scores = errors(np.random.default_rng(2), 7, 50) * levels[:, None]
    assert inference.tiers(scores, inference.compare(scores)).tolist() == [2, 1, 1, 3, 2, 4, 4]


def test_reselection():
    rivals = errors(np.random.default_rng(3), 2, 50)
    level = rivals / rivals.mean(axis=1, keepdims=True)
    assert inference.reselection(level[0], level) == pytest.approx(0.5, abs=0.05)
    assert inference.reselection(level[0], level * [[1], [2]]) == 1
    # A rival that diverged in one run of 50 wins whenever that run is left out.
    lucky = np.append(level[0, 1:] / 2, np.inf)
    assert inference.reselection(level[0], np.array([level[0], lucky])) == pytest.approx(
        1 - 0.98**50, abs=0.04
    )


def test_the_good_range_is_unbroken():
    curve = {"alpha": np.arange(1.0, 8), "auc_mean": np.array([1.05, 2, 1.09, 1, 1.1, 1.2, np.inf])}
    assert tuning.good_alphas(curve).tolist() == [3, 4, 5]


def test_the_winners_table():
    algorithms = {
        "slow": {"algorithm": "td", "alpha": "2^-16 .. 2^-13"},
        "td": None,
        "gtd": {"eta": [1, 2], "lambda": 1},
    }
    results = run(
        SMALL
        | {
            "runs": 20,
            "steps": 3000,
            "grid": {"alpha": "2^-12 .. 2^0", "lambda": 0.9},
            "algorithms": algorithms,
        }
    )
    found, best = table(results, "statistics/winners"), table(results, "best")
    auc = found["criterion"] == "auc"
    # η makes no difference at λ = 1, so its edge is no news.
    assert found[auc].set_index("label")["on_edge"].to_dict() == {
        "td": "",
        "slow": "alpha",
        "gtd": "",
    }
    assert found["bias"][auc].equals((best["rerun_auc_mean"] - best["sweep_auc_mean"])[auc])
    assert ((found["low"] < found["mean"]) & (found["mean"] < found["high"])).all()
    assert found.query("label == 'slow'")["reselected"].tolist() == [1, 1]
    shares = table(results, "statistics/stability").set_index("label")["diverged_share"]
    assert shares["slow"] == 0 < shares["td"]
