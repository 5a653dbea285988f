"""Each form of a task: its keys, tables, arrays, built-in parameters and families of features."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from offpolicy import InputError, Task
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.task import builtin_task, scalar_parameters

from plain import assert_repeats, moves, no_warnings, task_of
from support import compiled, experience, run, write

SWITCH = task_of((0, 0, 0), (0, 1, 1, 1, 1), (1, 0, 0), (1, 1, 1, 1, 1))
CHAIN = task_of((0, 0, 1), (1, 0, 2), (2, 0, "end", 1, 1))
NAMED = CHAIN | {
    "states": ["low", "mid", "high"],
    "start": "low",
    "transitions": moves(("low", 0, "mid"), ("mid", 0, "high"), ("high", 0, "end")),
}
KEYS = {
    "gamma": 0.8,
    "start": 0,
    "behaviour": "uniform",
    "target": "uniform",
    "features": "tabular",
}
STUDY = {"runs": 2, "steps": 50, "algorithms": {"td": {"alpha": 0.1, "lambda": 0.5}}}


def model(task):
    return experience(task).model


@pytest.mark.parametrize(
    "choice",
    [[0.25, 0.75], {0: "1/4", 1: 0.75}, {"default": [0.25, 0.75]}, np.array([[0.25, 0.75]] * 2)],
)
def test_one_choice_for_all_states(choice):
    with no_warnings():
        assert model(SWITCH | {"behaviour": choice}).behaviour.tolist() == [[0.25, 0.75]] * 2


@pytest.mark.parametrize(
    ("start", "expected"),
    [([0.5, 0.5, 0.0], [0.5, 0.5, 0]), (np.eye(3)[2], [0, 0, 1]), ("uniform", [1 / 3] * 3)],
)
def test_start(start, expected):
    with no_warnings():
        assert model(CHAIN | {"start": start}).start.tolist() == expected
        assert model(NAMED | {"start": [0, 0, 1]}).start.tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("task", "message", "stands"),
    [
        (
            CHAIN | {"start": [0, 0, 1]},
            "states 0, 1, not as a prob.*state 2",
            lambda m: m.start[1] == 0.5,
        ),
        (SWITCH | {"start": [0, 0, 1]}, "repeating a state", lambda m: m.start[1] == 0.5),
        (SWITCH | {"target": [0, 1]}, r"\{default: \[0, 1\]\}", lambda m: m.values[0, 0] == 0),
        (SWITCH | {"target": {0: 0, 1: 1}}, "one action for each", lambda m: m.values[0, 0] == 0),
        (
            CHAIN | {"target": None, "targets": {"a": {"policy": 0, "active": [0, 1, 1]}}},
            "not as 1 or 0 for each",
            lambda m: m.targets[0].active.tolist() == [True, True, False],
        ),
    ],
)
def test_two_readings_are_named_once(task, message, stands):
    with pytest.warns(UserWarning, match=message):
        described = Task(**task)
    assert stands(model(described))
    assert_repeats(run(STUDY | {"task": described}))


def test_a_terminal_state_may_stay_where_it_is():
    looped = task_of((0, 0, 1, 1, 2), (1, 0, 1))
    assert model(looped | {"terminal": 1}).mu.tolist() == [1, 0]
    with pytest.warns(UserWarning, match="stays in state 1 for ever.*`terminal`"):
        assert model(looped).mu.tolist() == [0, 1]
    with pytest.raises(InputError, match=r"transitions\[1\]: state 1 is terminal"):
        model(task_of((0, 0, 1), (1, 0, 1, 1, 5), terminal=1))


def test_transitions_and_features_as_files():
    rows = [(0, 0, 1, 0.25, 3, True), (0, 0, 1, 0.75, 0, False), (1, 0, 0, None, None, False)]
    names = ["state", "action", "next_state", "prob", "reward", "done"]
    Path("mdp").mkdir()
    pd.DataFrame(rows, columns=names).to_csv("mdp/p.csv", index=False)
    np.save("mdp/x.npy", [[1], [2]])
    write("mdp/task.yaml", SWITCH | {"actions": 1, "transitions": "p.csv", "features": "x.npy"})
    with no_warnings():
        task = model("mdp/task.yaml")
    assert task.values[0, 0] == pytest.approx(0.75 / (1 - 0.75 * 0.81))
    assert task.features.tolist() == [[1], [2]]


def test_python_s_own_values_are_recorded_as_they_were_read():
    task = task_of(
        (0, 0, 1, Fraction(1, 3), np.float32(0.1)),
        (0, 0, "end", Fraction(2, 3)),
        (1, 0, 0),
        gamma=np.float32(0.9),
        features=np.float32([[0.1], [0.7]]),
        initial_weights=np.float32([0.3]),
    )
    task["transitions"][2]["gamma"] = 0.5
    assert_repeats(run(STUDY | {"task": Task(**task)}))


@settings(max_examples=20)
@given(
    states=st.integers(1, 6),
    actions=st.integers(1, 4),
    rank=st.integers(1, 3),
    seed=st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore:.*as many actions as states")
def test_arrays_against_a_direct_solve(states, actions, rank, seed):
    generator = np.random.default_rng(seed)
    p = generator.dirichlet(np.ones(states), (states, actions))
    r = generator.normal(size=p.shape[:rank])
    pi = generator.dirichlet(np.ones(actions), states)
    full = r.reshape(r.shape + (1,) * (3 - rank))
    expected = np.linalg.solve(
        np.eye(states) - 0.8 * np.einsum("sa,sat->st", pi, p), np.einsum("sa,sat->s", pi, p * full)
    )
    task = model(Task.from_arrays(p, r, **KEYS | {"target": pi}))
    np.testing.assert_allclose(task.values[0], expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("last", [[0, 0, 1], [0, 0, 0]])
def test_an_absorbing_state_of_arrays_ends_the_episode(last):
    task = Task.from_arrays([[[0, 1, 0]], [[0, 0, 1]], [last]], [0, 1, 0], **KEYS)
    assert model(task).mu.tolist() == [0.5, 0.5, 0]
    assert_repeats(run(STUDY | {"task": task}))


def test_a_dense_task_is_recorded_as_a_table():
    p = np.random.default_rng(0).dirichlet(np.ones(40), (40, 5))
    task = Task.from_arrays(p, p, **KEYS | {"features": p[:, 0]})
    p[:] = 0  # The task has its own copy.
    results = run(STUDY | {"task": task})
    assert (results.folder / "resolved/task.yaml").stat().st_size < 500
    assert_repeats(results)


EVEN = np.full((3, 2, 3), 1 / 3)


@pytest.mark.parametrize(
    ("p", "r", "more", "message"),
    [
        (EVEN.swapaxes(0, 1), np.ones(3), {}, r"P: has shape \(2, 3, 3\).*swapaxes"),
        (EVEN, np.ones((3, 3)), {}, r"R: has shape \(3, 3\)"),
        (EVEN * 0.9, np.ones(3), {}, "state 0, action 0 sum to 0.9"),
        (EVEN * [-1, 2, 2], np.ones(3), {}, "probability -0.333333 is out of range"),
        (EVEN, [1, np.nan, 1], {}, r"R: the value at \[1\] is not finite"),
        (EVEN, pd.Series([1, 2, 3])[::-1], {}, "R: .*position or by index"),
        ([[1], [1, 2]], [1], {}, "P: is not an array"),
        ([[[0, 1]], [[0, 0]]], [0, 1], {}, "state 1 has a reward, but is never left"),
        (EVEN, np.ones(3), {"states": ["a", "b"]}, "have 3 states"),
        (EVEN, np.ones(3), {"gama": 1}, "Did you mean 'gamma'"),
        (EVEN, np.ones(3), {"reward_noise": -1}, "reward_noise: -1 is out of range"),
        (EVEN, np.ones(3), {"features": pd.DataFrame(np.eye(3))}, "dataframe"),
        (EVEN, np.ones(3), {"start": pd.Series([0.2, 0.3, 0.5])[::-1]}, "position or by index"),
    ],
)
def test_faulty_arrays_are_refused(p, r, more, message):
    with pytest.raises(InputError, match=rf"^Task.from_arrays: .*{message}"):
        Task.from_arrays(p, r, **KEYS | more)


def test_the_random_walk():
    walk = builtin_task("random_walk", states=19)
    np.testing.assert_allclose(walk.values[0], np.arange(-9, 10) / 10, atol=1e-13)
    np.testing.assert_allclose(walk.mu, (10 - abs(np.arange(-9, 10))) / 100)
    leaning = builtin_task("random_walk", right=0.6, features="inverted")
    assert np.array_equal(leaning.values, builtin_task("random_walk_inverted").values)
    assert np.array_equal(leaning.features, (1 - np.eye(5)) / 2)


def test_two_state_diverges_as_its_expected_update_says():
    data = experience("two_state", 4000)
    errors = compiled("td", data, alpha=0.001, lambda_=0)[0, :, 0]
    assert errors[0] == pytest.approx(10 * np.sqrt(2.5))
    # E[Δw] = αw (1·(1.8 − 1) + 2·(1.8 − 2)) / 2. A step's noise is about 0.7αw, or 0.05 in all.
    assert np.log(errors[-1] / errors[0]) == pytest.approx(4000 * 0.001 * 0.2, abs=0.15)


def test_the_random_mdp():
    task = builtin_task("random_mdp", states=100, actions=4, branching=3, seed=5)
    assert np.all(np.diff(task.next_state.reshape(400, 3)) > 0) and task.next_state.min() == 0
    # A gap between two sorted uniform points, or an end, follows Beta(1, 2).
    assert stats.kstest(task.probability[::3], "beta", (1, 2)).pvalue > 1e-4
    assert stats.kstest(task.reward, "uniform").pvalue > 1e-4
    assert not np.allclose(task.behaviour, task.targets[0].policy)
    alone = builtin_task("random_mdp", actions=1)
    assert np.all(alone.rho(alone.targets[0]) == 1)
    assert not np.array_equal(alone.values, builtin_task("random_mdp", actions=1, seed=1).values)


@pytest.mark.filterwarnings("ignore:.*for ever")
def test_every_seed_gives_a_random_mdp():
    for seed in range(150):
        task = builtin_task("random_mdp", states=8, actions=2, branching=1, seed=seed)
        assert task.mu.sum() == pytest.approx(1)


def test_fixed_families():
    def features(family):
        return builtin_task("random_walk", features=family).features

    root = np.sqrt(0.5)
    bits = [[0, 0, 1], [0, 1, 0], [0, root, root], [1, 0, 0], [root, 0, root]]
    np.testing.assert_allclose(features("binary"), bits)
    assert features({"aggregation": 2}).tolist() == [[1, 0]] * 3 + [[0, 1]] * 2
    assert (features("dependent") > 0).tolist() == [
        [1, 0, 0],
        [1, 1, 0],
        [1, 1, 1],
        [0, 1, 1],
        [0, 0, 1],
    ]
    np.testing.assert_allclose(
        builtin_task("boyan", features="inverted").features.sum(axis=1), 12**0.5
    )
    assert builtin_task("collision", features="tabular").features.shape == (8, 8)


@pytest.mark.parametrize(
    ("family", "law"), [("random_normal", "norm"), ("random_uniform", "uniform")]
)
def test_random_families(family, law):
    task = {"name": "random_mdp", "states": 50, "features": {family: 20}}
    data = experience(task)
    assert stats.kstest(data.sampler.features(0).ravel(), law).pvalue > 1e-4
    assert data.sampler.features(1).shape == (50, 20) and not np.any(
        data.sampler.features(1) == data.sampler.features(0)
    )
    assert_repeats(run(STUDY | {"task": task | {"features": {family: 3}}}))


@pytest.mark.parametrize(
    ("task", "message"),
    [
        ({"name": "random_walk", "states": 6}, "odd number"),
        ({"name": "random_mdp", "states": 2}, "too few for `branching` 3"),
        ({"name": "random_mdp", "states": 5000, "branching": 5000}, "limit of 10,000,000"),
        (
            {"name": "random_walk", "features": "invertd"},
            "task.features: .*Did you mean 'inverted'",
        ),
        ({"name": "random_walk", "features": "random_normal"}, r"\{random_normal: 4\}"),
        ({"name": "collision", "features": "random_normal"}, r"\{random_normal: 4\}"),
        ({"name": "random_walk", "features": {"aggregation": 6}}, "out of range"),
    ],
)
def test_faulty_parameters_are_refused(task, message):
    with pytest.raises(InputError, match=message):
        model(task)


def test_scalar_parameters():
    def found(task):
        return list(scalar_parameters(Entry(task, "study")))

    assert found({"name": "collision", "Turn away": [0.5, 0.7], "features": 4}) == [
        "Turn away",
        "features",
    ]
    assert (
        found("collision")
        == found(CHAIN)
        == found({"gymnasium": "FrozenLake-v1", "gamma": 1})
        == []
    )


SIZES = pd.DataFrame({"size": [3, 1, 2]}, index=["high", "low", "mid"])


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("x.csv", SIZES.to_csv),
        ("x.csv", SIZES.rename_axis("name").to_csv),
        ("x.csv", lambda path: SIZES.to_csv(path, header=False)),
        ("x.parquet", SIZES.to_parquet),
        ("x.xlsx", SIZES.to_excel),
    ],
)
def test_features_go_by_the_states_names(name, save):
    save(name)
    with no_warnings():
        assert experience(NAMED, features=name).sampler.features(0).tolist() == [[1], [2], [3]]


def test_an_index_that_disagrees_with_the_order_is_refused():
    frame = SIZES.reset_index(drop=True)[::-1]
    frame.to_csv("x.csv")
    frame.to_parquet("x.parquet")
    for name in ("x.csv", "x.parquet"):
        with pytest.raises(InputError, match=r"by position .* by its index"):
            experience(CHAIN, features=name)


@pytest.mark.parametrize(
    ("text", "message", "first_column"),
    [
        ("0,7 1,8 2,9", "'column_1' is read as a feature. If it says which state", [0, 1, 2]),
        ("id,y 2,7 0,8 1,9", "'id' is read as a feature", [2, 0, 1]),
        ("x,y 1,7 2,8 3,9", "read as R's row index, not as data", [7, 8, 9]),
        ("low,mid,high 1,1,1 0,1,1 0,0,1", "each row is read as a state", [1, 0, 0]),
        ("y,kind 7,a 8,b 9,c", "ignored 'kind'.*Rows go by position", [7, 8, 9]),
    ],
)
def test_features_that_could_be_meant_otherwise(text, message, first_column):
    Path("x.csv").write_text(text.replace(" ", "\n"))
    with pytest.warns(UserWarning, match=message):
        assert (
            experience(NAMED, features="x.csv").sampler.features(0)[:, 0].tolist() == first_column
        )
