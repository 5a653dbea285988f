"""An environment with a table has to follow it, however it numbers its states and actions."""

import itertools

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv
from scipy import sparse

from offpolicy import InputError, Task

from plain import no_warnings
from support import experience

KEYS = {"gamma": 0.9, "behaviour": "uniform", "target": "uniform", "features": "tabular"}


def model(env, **keys):
    return experience(Task.from_gymnasium(env, **KEYS | keys)).model


class Counting(FrozenLakeEnv):
    def step(self, action):
        self.steps = getattr(self, "steps", 0) + 1
        return super().step(action)


class RicherGoal(FrozenLakeEnv):
    def step(self, action):
        state, reward, *rest = super().step(action)
        return state, 2 * reward, *rest


class Drifting(FrozenLakeEnv):
    """Only the chances differ from the table's."""

    def step(self, action):
        if self.np_random.random() < 0.3:
            _, self.s, reward, ends = self.P[self.s][action][0]
            return self.s, reward, ends, False, {}
        return super().step(action)


class StartsElsewhere(FrozenLakeEnv):
    def reset(self, **options):
        super().reset(**options)
        self.s = 1
        return 1, {}


class RecordCost(gymnasium.RewardWrapper):
    def reward(self, reward):
        return reward - 1


@pytest.mark.parametrize(
    ("env", "problem"),
    [
        (RicherGoal(map_name="8x8"), "ends the episode with reward 2, which `P` does not list"),
        (Drifting(), "but `P` gives it 0.333"),
        (StartsElsewhere(), r"reset\(\) starts in state 1 "),
        (RecordCost(FrozenLakeEnv()), "with reward -1"),
    ],
)
def test_an_environment_that_departs_from_its_table_is_refused(env, problem):
    with pytest.raises(InputError, match=problem):
        model(env)


def test_one_that_follows_it_is_taken_and_left_untouched():
    env = Counting()
    with no_warnings():
        assert np.array_equal(model(env).values, model("FrozenLake-v1").values)
    assert not hasattr(env, "steps")


class Row(gymnasium.Env):
    """Three cells and the moves left, stay and right. The last cell ends the episode."""

    def __init__(self, first_state, first_action):
        self.observation_space = gymnasium.spaces.Discrete(3, start=first_state)
        self.action_space = gymnasium.spaces.Discrete(3, start=first_action)
        self.initial_state_distrib = np.array([1.0, 0, 0])
        self.P = {first_state + cell: {} for cell in range(3)}
        for cell, move in itertools.product(range(3), repeat=2):
            to = min(2, max(0, cell + move - 1))
            self.P[first_state + cell][first_action + move] = [(1, first_state + to, -1, to == 2)]


@pytest.mark.parametrize(("first_state", "first_action"), [(1, 0), (0, -1), (-1, 1)])
def test_spaces_that_start_elsewhere(first_state, first_action):
    env = Row(first_state, first_action)
    with no_warnings():
        mixed = model(env, target=[0.2, 0.2, 0.6], features=lambda state: [state])
        right = model(env, target=lambda state: first_action + 2)
    exact = np.linalg.solve(np.eye(2) - 0.9 * np.array([[0.4, 0.6], [0.2, 0.2]]), [-1, -1])
    np.testing.assert_allclose(mixed.values[0, :2], exact)
    np.testing.assert_allclose(right.values[0, :2], [-1.9, -1])
    assert mixed.features[:, 0].tolist() == [first_state + cell for cell in range(3)]


def test_functions_may_reuse_an_array_but_not_change_their_answers():
    table, reused = np.random.default_rng(0).dirichlet(np.ones(4), 16), np.zeros(4)

    def reusing(state):
        reused[:] = table[state]
        return reused

    found = model("FrozenLake-v1", target=reusing, features=lambda s: sparse.csr_matrix(reusing(s)))
    live = ~found.terminal
    np.testing.assert_allclose(found.targets[0].policy[live], table[live])
    assert np.array_equal(found.features, table)
    calls = itertools.count()
    with pytest.raises(InputError, match="target: gives two answers for state"):
        model("FrozenLake-v1", target=lambda state: next(calls) % 4)


@pytest.mark.parametrize("cost", [0, 1])
def test_a_step_that_is_patched_onto_a_wrapper_is_played(cost):
    env = gymnasium.make("FrozenLake-v1")
    names = {"plain_step": env.step, "cost": cost}  # A script's globals, which no copy follows.
    exec("def step(a):\n    s, r, *rest = plain_step(a)\n    return s, r - cost, *rest", names)
    env.step = names["step"]
    with pytest.raises(InputError, match="reward -1") if cost else no_warnings():
        model(env)


@pytest.mark.parametrize("says", ["terminated", "truncated"])
def test_a_long_time_limit_is_found(says):
    class Limited(FrozenLakeEnv):
        def reset(self, **options):
            self.time = 0
            return super().reset(**options)

        def step(self, action):
            state, reward, ends, _, info = super().step(action)
            self.time += 1
            is_over = self.time == 1000
            if says == "truncated":
                return state, reward, ends, is_over, info
            return state, reward, ends or is_over, False, info

    refusal = pytest.raises(InputError, match="If that is a time limit, return it as `truncated`")
    with refusal if says == "terminated" else no_warnings():
        model(Limited())
