"""Checks the intervals and tests, on synthetic data whose truth is known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from offpolicy.analysis import inference, pairs, ranking, tuning
from offpolicy.analysis.differences import differences

from support import SMALL, run, table

TRIALS = 1500
# Three standard errors of a rate of 5% over that many trials.
SLACK = 3 * np.sqrt(0.05 * 0.95 / TRIALS)


def errors(generator, competitors, runs):
    """Returns errors that are skewed, and correlated through shared runs, as real ones are."""
    return generator.gamma(5, 0.02, runs) * generator.lognormal(0, 0.15, (competitors, runs))


def compare(scores, start=np.inf):
    found = pairs.Comparison(scores)
    tiers = ranking.tiers(found.means, found.means < start, found.clearly_better)
    return SimpleNamespace(pairs=differences(found), tiers=tiers)


@pytest.mark.parametrize("runs", [3, 20, 50])
def test_intervals_cover_the_mean(runs):
    samples = np.random.default_rng(0).gamma(5, 0.02, (TRIALS, runs))
    low, high = np.transpose([inference.mean_interval(sample) for sample in samples])
    assert np.mean((low <= 0.1) & (high >= 0.1)) == pytest.approx(0.95, abs=SLACK)


def test_intervals_that_would_not_cover_are_flagged():
    generator = np.random.default_rng(0)

    def flagged(draw, start=np.inf):
        trials = draw((300, 1, 100))
        return np.mean([inference.is_heavy_tailed(trial, 0, 50, start) for trial in trials])

    assert flagged(lambda size: generator.pareto(1.5, size)) > 0.95
    assert flagged(lambda size: generator.normal(1, 0.1, size)) < 0.02
    assert flagged(lambda size: generator.uniform(0.5, 1.5, size), start=1) == 1
    assert flagged(lambda size: np.full(size, 0.1)) == 0
    assert inference.is_heavy_tailed(np.ones((1, 53)), 0, 3, np.inf)


def test_the_tolerance_interval_holds_its_share_of_runs():
    # Wilks's 46 runs are the fewest whose extremes hold 90% with 95% confidence.
    shares = [inference.tolerance_interval(np.arange(runs))[2] for runs in (45, 46)]
    assert shares[0] < 0.9 < shares[1]
    samples = np.random.default_rng(0).random((TRIALS, 200))
    low, high, share = np.transpose([inference.tolerance_interval(x) for x in samples])
    assert np.mean(high - low >= share) == pytest.approx(0.95, abs=SLACK)
    assert 0.9 <= share[0] < 0.92, "each rank adds about 1%"


def test_false_positives_stay_below_the_level():
    generator = np.random.default_rng(0)
    trials = [compare(errors(generator, 8, 30)).pairs for _ in range(400)]
    slack = 2 * SLACK
    assert np.mean([found["p"] < 0.05 for found in trials]) == pytest.approx(0.05, abs=slack)
    assert np.mean([(found["p_adjusted"] < 0.05).any() for found in trials]) < 0.05 + slack
    assert np.mean([(found["low"] > 0).any() for found in trials]) < 0.05 + slack
    assert np.mean([(found["verdict"] == "behind").any() for found in trials]) < 0.05 + slack
    assert np.mean([(found["p"] < 0.05).any() for found in trials]) > 0.3, "so correcting matters"


def test_the_tests_are_scipy_s():
    low, high = errors(np.random.default_rng(1), 2, 11) * [[1], [1.1]]
    found, expected = compare(np.array([low, high])).pairs.iloc[0], stats.ttest_rel(high, low)
    assert found["p"] == pytest.approx(expected.pvalue)
    assert (found["low"], found["high"]) == pytest.approx(expected.confidence_interval())
    assert found["ratio"] == pytest.approx(stats.gmean(high / low))
    flips = stats.permutation_test(
        (high - low,), np.mean, permutation_type="samples", alternative="greater"
    )
    assert pairs.p_lower(low, high) == pytest.approx(flips.pvalue)


def test_tiers_follow_real_gaps():
    levels = np.array([2, 1, 1.03, 4, 2.05, np.inf, np.inf])
    scores = errors(np.random.default_rng(2), 7, 50) * levels[:, None]
    assert compare(scores).tiers.tolist() == [2, 1, 1, 3, 2, 4, 4]


@pytest.mark.parametrize("size", [1e4, 1e58, 1e200, np.inf])
def test_a_blow_up_is_neither_tied_nor_in_tier_1(size):
    good = errors(np.random.default_rng(2), 1, 50)[0]
    always, rarely = 1.5 * good, good.copy()
    always[0] = rarely[1] = size
    found = compare(np.array([good, always, rarely]))
    verdicts = found.pairs.query("better == 0").set_index("worse")["verdict"]
    assert verdicts[1] == "worse"
    assert verdicts[2] == ("open" if size < np.inf else "worse")
    assert found.tiers[1:].min() > 1


def test_worse_runs_never_improve_a_tier_or_a_verdict():
    generator, moved = np.random.default_rng(4), 0

    def standing(best, worst):
        """Returns the first competitor's tiers and verdicts as numbers, where lower is better."""
        at_best, at_worst = compare(best, start=0.4), compare(worst, start=0.4)
        found = at_best.pairs
        leads = found.query("better == 0").set_index("worse")["verdict"]
        trails = found.query("worse == 0").set_index("better")["verdict"]
        against = pd.concat(
            [
                leads.map({"worse": 0, "behind": 1, "tie": 1, "open": 1}),
                trails.map({"tie": 1, "behind": 2, "open": 2, "worse": 3}),
            ]
        ).sort_index()
        learns = best[0].mean() < 0.4, worst[0].mean() < 0.4
        tiers = np.where(learns, [at_best.tiers[0], at_worst.tiers[0]], 99)
        return np.array([*tiers, *against])

    for _ in range(150):
        runs = generator.choice([3, 10, 30])
        scores = [errors(generator, 6, runs) * generator.uniform(1, 2, (6, 1)) for _ in range(2)]
        before = standing(*scores)
        for matrix in scores:
            hit = generator.random(runs) < generator.random()
            matrix[0, hit] *= generator.choice([1, 1.05, 1.3, 2, 1e6, np.inf])
        after = standing(*scores)
        assert (after >= before).all()
        moved += (after > before).any()
    assert moved > 75


@given(st.integers(0, 2**32))
def test_a_worse_mean_is_never_in_a_higher_tier(seed):
    generator = np.random.default_rng(seed)
    scores = errors(generator, 6, generator.choice([3, 12, 40])) * generator.uniform(1, 2, (6, 1))
    spoiled = generator.random(scores.shape) < generator.choice([0, 0.02, 0.1], (6, 1))
    scores[spoiled] *= generator.choice([3, 30, 1e9, np.inf], spoiled.sum())
    found, learned = pairs.Comparison(scores), scores.mean(axis=1) < 0.5
    tiers = ranking.tiers(found.means, learned, found.clearly_better)
    assert (np.diff(tiers[np.argsort(found.means)]) >= 0).all()
    assert tiers[learned].max(initial=0) < tiers[~learned].min(initial=99)
    assert (tiers[:, None] < tiers)[found.clearly_better & learned[:, None]].all()
    assert set(tiers) == set(range(1, tiers.max() + 1))


def test_the_interval_of_a_gap_covers_the_true_ratio():
    generator = np.random.default_rng(7)
    trials = (errors(generator, 2, 10) * [[1.3], [1]] for _ in range(TRIALS))
    gaps = [pairs.Comparison(scores).gap(0, 1) for scores in trials]
    assert np.mean([gap.low < 1.3 < gap.high for gap in gaps]) == pytest.approx(0.95, abs=SLACK)


def test_the_runs_that_are_asked_for_settle_a_comparison():
    generator = np.random.default_rng(5)

    def found(runs):
        return compare(errors(generator, 2, runs) * [[1], [1.2]]).pairs.iloc[0]

    needed = int(np.nanmedian([found(12)["runs_needed"] for _ in range(100)]))
    assert np.mean([found(12)["clear"] for _ in range(100)]) < 0.5
    assert np.mean([found(needed)["clear"] for _ in range(100)]) > 0.7


def test_reselection():
    rivals = errors(np.random.default_rng(3), 2, 50)
    level = rivals / rivals.mean(axis=1, keepdims=True)
    assert tuning.choose_again(level[0], level, 9)[0] == pytest.approx(0.5, abs=0.05)
    assert tuning.choose_again(level[0], level * [[1], [2]], 9) == (1, 0)
    # A rival that diverged in one run of 50 wins whenever that run is left out.
    lucky = np.append(level[0, 1:] / 2, np.inf)
    again, bias = tuning.choose_again(level[0], np.array([level[0], lucky]), 9)
    assert again == pytest.approx(1 - 0.98**50, abs=0.04)
    assert bias < 1


def test_selection_bias_is_near_the_truth_and_ignores_shared_luck():
    generator = np.random.default_rng(6)
    means = 1 + np.linspace(0, 0.15, 12)[:, None]
    true, estimated = [], []
    for _ in range(400):
        scores = means + generator.normal(0, 0.1, (12, 25))
        chosen = scores.mean(axis=1).argmin()
        true.append(means[chosen, 0] - scores[chosen].mean())
        scores += generator.uniform(0, 5, 25)
        estimated.append(tuning.choose_again(scores[chosen], scores, np.inf)[1])
    assert np.mean(estimated) == pytest.approx(np.mean(true), rel=0.25)


def test_the_good_range_is_unbroken():
    curve = pd.DataFrame({"alpha": range(1, 8), "auc_mean": [1.05, 2, 1.09, 1, 1.1, 1.2, np.inf]})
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
            "rerun_runs": 31,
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
    runs = table(results, "rerun/runs").groupby("instance")["auc"]
    assert set(runs.size()) == {31}
    by_instance = found[auc].set_index("instance")
    for column, statistic in {
        "median": np.median,
        "interquartile_mean": lambda scores: stats.trim_mean(scores, 0.25),
        "tolerance_high": np.max,
    }.items():
        expected = runs.apply(statistic)[by_instance.index]
        np.testing.assert_allclose(by_instance[column], expected)
    shares = table(results, "statistics/stability").set_index("label")["diverged_share"]
    assert shares["slow"] == 0 < shares["td"]
