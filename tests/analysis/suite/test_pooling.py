"""Checks the statistics over tasks, on made-up runs whose truth is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from offpolicy.analysis import pairs
from offpolicy.analysis.differences import differences
from offpolicy.analysis.suite import single_runs
from offpolicy.analysis.suite.pooling import Ratio, Reruns, aggregate, verdict

SEEDS = st.integers(0, 10**6)


def tasks_of(scores):
    """Returns reruns from scores given as task × label × run, with the labels a, b and c."""
    most = max(len(own[0]) for own in scores)
    return [Reruns(dict(zip("abc", own, strict=False)), 10.0, "a", 0, most) for own in scores]


def ratio(tasks, label):
    return Ratio.of(tasks, [task.scores[label] for task in tasks])


def b_against_a(scores, **options):
    tasks = tasks_of(scores)
    return verdict(ratio(tasks, "b"), ratio(tasks, "a"), 0.05, **options)


def noisy(means, runs, generator, spread=0.2):
    """Every task and label shares some of each run's luck, as with one seed."""
    luck = generator.normal(size=runs) + generator.normal(size=(*np.shape(means), runs))
    return np.asarray(means)[..., None] * np.exp(spread * luck - spread**2)


@given(SEEDS, st.sampled_from([1, 2, 5, 12, 30, 200]), st.floats(0.7, 1.4))
@settings(max_examples=60)
def test_one_task_has_the_verdict_of_its_own_report(seed, runs, gap):
    scores = noisy([[1, gap]], runs, np.random.default_rng(seed), 0.1)
    (alone,) = differences(pairs.Comparison(scores[0])).itertuples()
    assert b_against_a(scores[:, [alone.better, alone.worse]]) == alone.verdict


@given(SEEDS)
@settings(max_examples=20)
def test_a_task_s_units_do_not_matter(seed):
    generator = np.random.default_rng(seed)
    scores = noisy(generator.uniform(1, 2, (4, 3)), 10, generator)
    scaled = scores * np.array([1e-3, 1, 50, 1e4])[:, None, None]
    first, second = (aggregate(tasks_of(own), own[:, 1]) for own in (scores, scaled))
    means = scores.mean(axis=2)
    assert first.value == pytest.approx(stats.gmean(means[:, 1] / means.min(axis=1)))
    assert first == pytest.approx(second)


@pytest.mark.parametrize("blow_up", [10, 1e60, np.inf])
def test_a_blow_up_counts_only_against_its_owner(blow_up):
    scores = noisy([[1, 1.5]] * 8, 20, np.random.default_rng(0))
    before = aggregate(tasks_of(scores), scores[:, 1])
    scores[0, 1, 0] = blow_up
    assert b_against_a(scores) == b_against_a(scores, other_tasks=True) == "worse"
    assert b_against_a(scores[:, ::-1]) == "better"
    assert aggregate(tasks_of(scores), scores[:, 1]).runs_low >= before.runs_low


def test_a_divergence_is_no_tie_however_many_tasks_dilute_it():
    scores = noisy([[1, 1]] * 100, 20, np.random.default_rng(0), 0.01)
    assert b_against_a(scores) == "tie"
    scores[0, 1] = np.inf
    assert b_against_a(scores) == "behind"


def test_one_task_s_gap_says_nothing_of_other_tasks():
    scores = noisy([[1, 20], *[[1.05, 1]] * 7], 20, np.random.default_rng(0), 0.01)
    assert (b_against_a(scores), b_against_a(scores, other_tasks=True)) == ("worse", "open")


def test_a_task_with_one_run_leaves_no_interval():
    generator = np.random.default_rng(0)
    scores = [noisy([1, 2], runs, generator) for runs in (1, 30)]
    found = aggregate(tasks_of(scores), [own[1] for own in scores])
    assert np.isfinite(found).tolist() == [True, False, False, False, False]


def test_intervals_cover_although_tasks_share_their_luck():
    generator, held = np.random.default_rng(0), []
    for _ in range(200):
        gaps = generator.normal(0.3, 0.05, 20)
        scores = noisy(np.exp(np.outer(gaps, [0, 1])), 12, generator)
        scores[:, 1] *= generator.lognormal(-0.02, 0.2, 12)  # Luck that b has on every task.
        tasks = tasks_of(scores)
        found = ratio(tasks, "b").over(ratio(tasks, "a")).interval()
        these, all_tasks = np.exp([gaps.mean(), 0.3])
        held.append([found.runs_low < these < found.runs_high, found.low < all_tasks < found.high])
    # Three standard errors of so few draws.
    assert np.mean(held, axis=0) == pytest.approx([0.95, 0.95], abs=3 * np.sqrt(0.95 * 0.05 / 200))


def test_many_tasks_do_not_flatter_a_noisy_label():
    """Its mean is the same, but the logarithm of ten runs' mean is 7% too low on every task."""
    generator, verdicts = np.random.default_rng(0), []
    for _ in range(30):
        scores = np.stack([np.ones((50, 10)), generator.lognormal(-0.5, 1, (50, 10))], axis=1)
        verdicts.append(b_against_a(scores))
    assert verdicts.count("open") >= 26


@given(SEEDS)
@settings(max_examples=20)
def test_the_probability_of_improvement_counts_pairs_of_runs(seed):
    generator = np.random.default_rng(seed)
    scores = [generator.choice([1, 2, 3, np.inf], (2, runs)) for runs in (5, 9)]
    expected = [
        np.mean(
            [(x < y) + (x == y) / 2 for i, x in enumerate(a) for j, y in enumerate(b) if i != j]
        )
        for a, b in scores
    ]
    chance, low, high = single_runs.improvement(tasks_of(scores), "a", "b")
    assert chance == pytest.approx(np.mean(expected))
    assert low <= chance <= high
    assert single_runs.improvement(tasks_of(scores), "b", "a")[0] == pytest.approx(1 - chance)


def test_a_task_with_more_runs_weighs_no_more():
    tasks = tasks_of([np.array([[1.0, 1], [3, np.inf]]), np.ones((2, 6))])
    assert single_runs.profile(tasks, "b", np.array([0.5, 1, 3, 100])).tolist() == [
        0,
        0.5,
        0.75,
        0.75,
    ]
    assert single_runs.typical_ratio(tasks, "b") == 2
