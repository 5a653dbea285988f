import copy

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import offpolicy
from offpolicy.tasks.mdp.builtin import TASKS
from offpolicy.tasks.task import builtin_task

from support import ROOT, SMALL, assert_same_tables, error, experience, random_task, run, write

TASK_FILE = ROOT / "examples/collision_task.yaml"


def test_collision_is_solved():
    task = builtin_task("collision")
    np.testing.assert_allclose(task.mu, np.array([2, 4, 6, 8, 8, 4, 2, 1]) / 35, rtol=1e-13)
    np.testing.assert_allclose(task.values[0], 0.9 ** np.arange(7, -1, -1), rtol=1e-13)
    assert error("ve", task, np.ones((8, 6)), np.zeros((1, 6))) == pytest.approx(0.68908, abs=5e-6)
    assert task.psi(task.targets[0]) == (1, 2)


def test_collision_s_parameters():
    data = experience(
        {"name": "collision", "length": 12, "turnaway": 0.75, "gamma": 0.5, "features": 10}
    )
    task = data.model
    np.testing.assert_allclose(task.values[0], 0.5 ** np.arange(11, -1, -1))
    np.testing.assert_allclose(task.mu[7:] / task.mu[6:-1], 0.25)
    assert data.sampler.features(0).sum(axis=1).tolist() == [5] * 12


def test_the_classic_tasks_values():
    np.testing.assert_allclose(builtin_task("boyan").values[0], -2 * np.arange(13), atol=1e-12)
    assert not builtin_task("baird").values.any()
    np.testing.assert_allclose(builtin_task("baird").mu, 1 / 7)
    # Gambler's ruin: the chance of leaving on the right, from each of five states.
    right = (1 - (2 / 3) ** np.arange(1, 6)) / (1 - (2 / 3) ** 6)
    for features in ("tabular", "inverted", "dependent"):
        walk = builtin_task(f"random_walk_{features}")
        np.testing.assert_allclose(walk.values[0], 2 * right - 1)
        np.testing.assert_allclose(walk.mu, np.array([1, 2, 3, 2, 1]) / 9)
        np.testing.assert_allclose(np.linalg.norm(walk.features, axis=1), 1)


@pytest.mark.parametrize("name", TASKS)
def test_the_sampler_follows_the_mdp(name):
    data = experience(name, steps=400_000)
    task, outcomes = data.model, data.sampler.run(0).outcomes
    state, after = task.state[outcomes], task.next_state[outcomes]
    goes_on = after[:-1] >= 0
    assert np.array_equal(state[1:][goes_on], after[:-1][goes_on])

    # Given the state, outcomes are independent draws, and so are the starts.
    visits = np.bincount(state, minlength=len(task.states))
    starts = np.bincount(state[1:][~goes_on], minlength=len(task.states))
    expected = np.append(
        visits[task.state] * task.probability * task.taken(task.behaviour),
        starts.sum() * task.start,
    )
    found = np.append(np.bincount(outcomes, minlength=len(task.state)), starts)
    possible = expected > 0
    assert not found[~possible].any()
    chi_squared = ((found - expected)[possible] ** 2 / expected[possible]).sum()
    assert (
        stats.chi2.sf(chi_squared, possible.sum() - np.count_nonzero(visits) - starts.any()) > 1e-4
    )
    assert abs(visits / len(state) - task.mu).sum() < 0.1


def test_random_features_are_uniform_and_used_as_drawn():
    data = experience("collision")
    sets = np.array([data.sampler.features(run) for run in range(2000)])
    patterns, counts = np.unique(sets.reshape(-1, 6), axis=0, return_counts=True)
    assert patterns.sum(axis=1).tolist() == [3] * 20
    assert stats.chisquare(counts).pvalue > 1e-4
    assert np.mean([len(np.unique(x, axis=0)) < 8 for x in sets]) == pytest.approx(0.8, abs=0.04)
    assert np.mean(np.linalg.matrix_rank(sets) < 6) == pytest.approx(1 / 3, abs=0.06)


@settings(max_examples=30)
@given(states=st.integers(1, 12), features=st.integers(1, 8), seed=st.integers(0, 1000))
def test_solutions_satisfy_their_equations(states, features, seed):
    generator = np.random.default_rng(seed)
    task = experience(random_task(generator, states, features)).model
    p, r = task.bellman(task.targets[0])
    np.testing.assert_allclose(task.mu @ task.chain, task.mu, atol=1e-12)
    np.testing.assert_allclose(r + p @ task.values[0], task.values[0], atol=1e-12)

    # A repeated feature changes neither the span nor, so, the projected Bellman error.
    x = np.hstack([task.features, task.features[:, :1]])
    w, d = generator.normal(size=features + 1), np.diag(task.mu)
    projected = x @ np.linalg.pinv(x.T @ d @ x, 1e-12) @ x.T @ d @ (r + p @ x @ w - x @ w)
    assert error("pbe", task, x, w[None]) == pytest.approx(np.sqrt(projected @ d @ projected), 1e-6)


def test_collision_as_a_file_or_an_object_is_the_built_in():
    built_in = run(SMALL)
    keys = yaml.safe_load(TASK_FILE.read_text())
    keys["transitions"].reverse()
    for task in (str(TASK_FILE), offpolicy.Task(**keys)):
        results = run(SMALL | {"task": task})
        assert_same_tables(built_in, results)
        assert_same_tables(built_in, run(results.folder / "resolved.yaml"))


def loop(keys):
    keys["gamma"], keys["transitions"][7]["next"] = 1, 6


def trap(keys):
    keys["transitions"][7]["next"], keys["transitions"][8]["next"] = 7, 4
    keys["transitions"][11]["next"] = 7
    keys["transitions"][0]["next"] = 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda k: k["transitions"][2].update(probability=0.9),
            "state 2, action forward sum to 0.9",
        ),
        (lambda k: k.update(behaviour={"default": "forward", 5: [0.5, 0.4]}), "state 5 sum to 0.9"),
        (
            lambda k: k.update(behaviour={"default": "uniform", 6: "turnaway"}),
            "in state 6 the target takes action forward",
        ),
        (loop, "state 0 has no value"),
        (trap, "from state . the behaviour never reaches"),
        (lambda k: k.update(target="turnaway"), "state 0 has no transition for action turnaway"),
        (lambda k: k["transitions"].pop(1), "state 1 has no transitions"),
        (lambda k: k["transitions"][0].update(next=8), "unknown state '8'"),
        (lambda k: k["transitions"][0].update(rewrad=1), "Did you mean 'reward'"),
        (lambda k: k.update(features=[[1, 0]] * 7), "7 items. Give 8"),
        (lambda k: k.update(states=10**6), "limit of 5,000"),
        (lambda k: k.pop("gamma"), "no discount"),
    ],
)
def test_a_faulty_task_is_refused(change, message):
    keys = copy.deepcopy(yaml.safe_load(TASK_FILE.read_text()))
    change(keys)
    write("task.yaml", keys)
    with pytest.raises(offpolicy.InputError, match=rf"task\.yaml, line \d+: .*{message}"):
        run(SMALL | {"task": "task.yaml"})


def test_states_that_are_left_for_good_have_no_weight():
    moves = [{"state": s, "action": "go", "next": to} for s, to in ("ab", "bc", "cb")]
    task = {
        "states": list("abc"),
        "actions": ["go"],
        "gamma": 0.5,
        "start": "a",
        "transitions": moves,
    }
    data = experience(task | {"behaviour": "go", "target": "go", "features": "tabular"})
    assert data.model.mu.tolist() == [0, 0.5, 0.5]
