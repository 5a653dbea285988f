"""Checks that held-out returns pick good values, on logs whose true values are known."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stream_support import plain_returns, study, walk

import offpolicy
from offpolicy.measures.returns import returns_of
from offpolicy.store.floors import above_floor, runs_above_floors
from offpolicy.tasks.streams.steps import step_type

from support import run, table

RUNS, LENGTH = 10, 8000


def collision(generator):
    """Returns the features, the steps, the true values and the behaviour's distribution."""
    features = np.array([generator.permutation([1.0, 1, 1, 0, 0, 0]) for _ in range(8)])
    rows, state = [], generator.integers(4)
    for coin, start in zip(
        generator.random(LENGTH), generator.integers(4, size=LENGTH), strict=True
    ):
        forward = state < 4 or coin < 0.5
        ends = not forward or state == 7
        rows.append((state, forward and ends, 0.9 * (not ends), forward, 1 if state < 4 else 0.5))
        state = start if ends else state + 1
    return features, rows, 0.9 ** np.arange(7, -1, -1), [2, 4, 6, 8, 8, 4, 2, 1]


def random_walk(generator, right):
    """Returns the same for 19 states in 5 groups, and a target that goes `right` so often."""
    rows, state = [], 9
    for move in generator.choice([-1, 1], LENGTH).tolist():
        ends = not 0 <= state + move < 19
        rows.append((state, move * ends, not ends, right if move > 0 else 1 - right, 0.5))
        state = 9 if ends else state + move
    moves = right * np.eye(19, k=1) + (1 - right) * np.eye(19, k=-1)
    values = np.linalg.solve(np.eye(19) - moves, [right - 1, *[0] * 17, right])
    return np.eye(5)[np.arange(19) * 5 // 19], rows, values, 10 - abs(np.arange(19) - 9)


TASKS = {
    "collision": collision,
    "on-policy walk": lambda generator: random_walk(generator, 0.5),
    "off-policy walk": lambda generator: random_walk(generator, 0.55),
    "far off-policy walk": lambda generator: random_walk(generator, 0.65),
}


def study_of(name, with_truth=True, **keys):
    generator, logs, truths = np.random.default_rng(0), [], []
    for number in range(RUNS):
        features, rows, values, weights = TASKS[name](generator)
        log = pd.DataFrame(rows, columns=["state", "reward", "gamma", "pi", "b"], dtype=float)
        x = pd.DataFrame(features[log.pop("state").astype(int)]).add_prefix("x_")
        logs.append(log.join(x).assign(run=number))
        truths.append(pd.DataFrame(features).add_prefix("x_"))
        truths[-1] = truths[-1].assign(value=values, weight=weights, run=number)
    task = {"stream": pd.concat(logs, ignore_index=True)}
    if with_truth:
        task["evaluation"] = pd.concat(truths, ignore_index=True)
    grid = {"alpha": "2^-11 .. 2^-2", "lambda": [0, 0.5, 0.9, 1]}
    keys |= {"runs": RUNS, "rerun_runs": 0, "steps": 6000, "evaluate_every": 30, "grid": grid}
    return run({"task": task, "algorithms": ["td", "etd"]} | keys)


def pick(results):
    best = table(results, "best").query("criterion == 'auc'")
    return best["instance"][best[f"sweep_{best['measure'][0]}_auc_mean"].idxmin()]


@pytest.mark.parametrize("name", list(TASKS)[:3])
@pytest.mark.filterwarnings("ignore:.*(steps, and only|are used)")
def test_the_returns_pick_values_within_15_percent_of_the_best(name):
    truth = study_of(name, measures=["ve", "pbe"], select_by="pbe")
    errors = table(truth, "summary").set_index("instance")["auc_mean"]
    results = study_of(name, with_truth=False)
    assert errors[pick(results)] < 1.15 * errors.min()
    assert errors[pick(truth)] > 1.3 * errors.min(), "as against the projected Bellman error"
    pbe = [table(each, "summary")["pbe_auc_mean"] for each in (results, truth)]
    np.testing.assert_allclose(*pbe, rtol=1e-9)
    assert "too noisy" not in repr(results)


def test_ratios_that_make_the_returns_too_noisy_are_named_with_the_effective_sample_size():
    results = study_of("far off-policy walk", with_truth=False)
    (facts,) = table(results, "stream").itertuples()
    assert facts.effective_returns < facts.returns / 5
    said = " ".join(repr(results).split())
    assert "too noisy to choose by" in said
    assert f"effective sample size of {facts.effective_returns:,.0f}" in said


@pytest.mark.parametrize(("gamma", "length", "expected"), [(0.9, 10**9, 991), (1, 100, 100)])
def test_one_return_is_independent_in_each_horizon_or_episode(gamma, length, expected):
    steps = np.zeros(10_000, step_type(1, 0))
    steps["pi"] = steps["b"] = 1
    steps["gamma"] = gamma * (np.arange(1, 10_001) % length > 0)
    assert returns_of(steps).independent == pytest.approx(expected, abs=1)


def test_gaps_are_taken_above_the_floor():
    """A noise of 10 in the rewards makes the return errors alike, though the values differ."""
    log = {"x": np.ones((80_000, 1)), "reward": np.random.default_rng(0).normal(5, 10, 80_000)}
    algorithms = {"good": {"alpha": 2**-8}, "slow": {"alpha": 2**-11}}
    algorithms = {name: {"algorithm": "td", "lambda": 0} | a for name, a in algorithms.items()}
    results = study({"stream": log, "gamma": 0}, runs=10, algorithms=algorithms)
    errors = table(results, "statistics/tiers").query("criterion == 'auc' and at == 'best'")
    assert errors["mean"].max() < 1.05 * errors["mean"].min()
    assert errors.set_index("label")["tier"].to_dict() == {"good": 1, "slow": 2}
    assert table(results, "stream")["return_floor"].item() == pytest.approx(10, rel=0.03)
    assert "barely" not in repr(results)


@given(st.integers(0, 2**32))
def test_scores_above_their_floors_keep_the_order_of_the_means(seed):
    generator = np.random.default_rng(seed)
    floors = generator.lognormal(0, 1, 7)
    scores = np.hypot(floors, generator.lognormal(-1, 1, (3, 7)))
    found = runs_above_floors(scores, floors)
    np.testing.assert_allclose(found.mean(axis=1), above_floor(scores.mean(axis=1), floors.mean()))


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from([0, 0.01, 0.2]))
def test_a_return_counts_unless_the_steps_break_off_before_it_fades(seed, ending):
    log = walk(130, 8, 2, seed, ending)
    log["gamma"] *= 0.8
    log["truncated"] = np.random.default_rng(seed).random(130) < 0.02
    steps = np.zeros(130, step_type(8, 2))
    for name, values in log.items():
        steps[name] = values
    steps["active_next"][70] = 99  # A gap is as good as a truncation.
    log["truncated"][70] = True
    found = returns_of(steps)
    np.testing.assert_allclose(
        np.where(found.counts, found.values, np.nan), plain_returns(log), atol=1e-9
    )


def test_without_a_whole_return_pbe_selects_and_says_so():
    task = {"stream": {"x": np.ones((900, 1)), "reward": np.ones(900)}, "gamma": 0.99}
    with pytest.warns(UserWarning, match="So pbe selects"):
        assert set(table(study(task, rerun_runs=0), "best")["measure"]) == {"pbe"}
    with pytest.raises(offpolicy.InputError, match="This task has true values"):
        study("boyan", measures="return_error")
