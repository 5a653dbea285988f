"""Wherever an environment keeps its luck and its settings, its values are right or refused."""

import random
import threading
import types

import gymnasium
import numpy as np
import pytest
from environment_support import Coins, rolled, stream_of, task_of

from offpolicy import InputError

from plain import no_warnings

AT_THE_TOP = np.random.default_rng(0)


def coins(prepare, draw, **attributes):
    """Returns an environment that calls `prepare(env, seed)` at a reset and `draw(env)` to toss."""
    env = type("Varied", (Coins,), {"prepare": prepare, "draw": draw})()
    vars(env).update(attributes)
    return env


def keeping(make):
    return lambda env, seed: setattr(env, "kept", make(env, seed))


def endless(generator):
    while True:
        yield generator.random()


def nothing(env, seed):
    pass


OWN_LUCK = {
    "own": (keeping(lambda e, s: np.random.default_rng(s)), lambda e: e.kept.random()),
    "handed on": (keeping(lambda e, s: e.np_random.random), lambda e: e.kept()),
    "legacy": (keeping(lambda e, s: np.random.RandomState(s)), lambda e: e.kept.rand()),
    "nested": (
        keeping(lambda e, s: types.SimpleNamespace(by_name={"a": [random.Random(s)]})),
        lambda e: e.kept.by_name["a"][0].random(),
    ),
    "in a frame": (keeping(lambda e, s: endless(e.np_random.spawn(1)[0])), lambda e: next(e.kept)),
    "spawned": (
        keeping(lambda e, s: np.random.SeedSequence(s)),
        lambda e: np.random.default_rng(e.kept.spawn(1)[0]).random(),
    ),
    "of a space": (nothing, lambda e: e.action_space.sample()),
    "never seeded again": (nothing, lambda e: AT_THE_TOP.random()),
}


@pytest.mark.parametrize("kind", OWN_LUCK)
def test_rollouts_and_runs_have_luck_of_their_own(kind):
    task = task_of(coins(*OWN_LUCK[kind]), evaluation={"states": 4, "rollouts": 100})
    with no_warnings():
        steps, states = rolled(task, steps=60)
    # A sum of n fair coins has mean 0 and variance n.
    exact_stderr = np.sqrt((3 - states["x"][:, 0]) / 100)
    np.testing.assert_allclose(states["stderr"], exact_stderr, rtol=0.25)
    assert np.all(abs(states["value"]) < 4 * exact_stderr)
    assert not np.array_equal(steps["reward"][:60], steps["reward"][60:])


@pytest.mark.parametrize(
    "env",
    [
        coins(keeping(lambda e, s: np.random.default_rng(5)), lambda e: e.kept.random()),
        coins(lambda e, s: gymnasium.Env.reset(e, seed=5), Coins.draw),
    ],
)
def test_a_generator_that_every_episode_starts_alike_is_no_luck(env):
    with pytest.warns(UserWarning, match="all episodes and rollouts have the same luck"):
        states = rolled(task_of(env, evaluation={"states": 4, "rollouts": 5}), steps=30)[1]
    rewards = np.where(np.random.default_rng(5).random(3) < 0.5, 1, -1)
    assert states["value"].tolist() == [rewards[int(time) :].sum() for time in states["x"][:, 0]]


def test_a_fixed_seed_that_only_lays_out_the_world_gets_no_warning():
    def lay_out(env, seed):
        env.kept = np.random.default_rng(5)
        env.bias = env.kept.random()

    with no_warnings():
        stream_of(task_of(coins(lay_out, lambda e: e.bias * e.np_random.random())))


def test_running_statistics_of_rare_rewards_are_named():
    env = gymnasium.wrappers.TransformReward(Coins(), lambda reward: max(reward, 0))
    with pytest.raises(InputError, match="running statistics"):
        stream_of(task_of(gymnasium.wrappers.NormalizeReward(env)))


def with_more_luck(draw):
    return lambda env: (env.np_random.random(), draw(env))[1]


DRAWN_AHEAD = {
    "array": (keeping(lambda e, s: e.np_random.random(3)), lambda e: e.kept[e.time]),
    "tuple": (keeping(lambda e, s: tuple(e.np_random.random(3))), lambda e: e.kept[e.time]),
    "far into a dict": (
        keeping(lambda e, s: {k: [0, e.np_random.random()] for k in range(99)}),
        with_more_luck(lambda e: e.kept[40 + e.time][1]),
    ),
    "popped": (
        keeping(lambda e, s: e.np_random.random(50).tolist()),
        with_more_luck(lambda e: e.kept.pop()),
    ),
    "iterator": (
        keeping(lambda e, s: iter(e.np_random.random(9))),
        with_more_luck(lambda e: next(e.kept)),
    ),
    "seed": (
        keeping(lambda e, s: s),
        with_more_luck(lambda e: np.random.default_rng([e.kept, e.time]).random()),
    ),
}


@pytest.mark.parametrize("kind", DRAWN_AHEAD)
def test_noise_that_is_drawn_ahead_is_not_valued(kind):
    with pytest.raises(InputError, match=r"reset\(\) settles the luck.* measure pbe"):
        stream_of(task_of(coins(*DRAWN_AHEAD[kind])))
    stream_of(task_of(coins(*DRAWN_AHEAD[kind]), evaluation=None), measures="pbe")


def test_a_hidden_state_is_valued_with_a_warning():
    env = gymnasium.wrappers.DelayObservation(gymnasium.make("CartPole-v1"), 3)
    with pytest.warns(UserWarning, match="the observation hides"):
        stream_of(task_of(env))


@pytest.mark.parametrize("draw", [lambda e: np.random.rand(), lambda e: random.random()])  # noqa: NPY002
def test_a_global_generator_gets_advice_for_environments(draw):
    with pytest.raises(InputError, match=r"global generator.*`self.np_random`"):
        stream_of(task_of(coins(nothing, draw)))


def test_a_closure_of_the_environment_goes_with_its_copy():
    env = Coins()
    env.draw = lambda: env.time / 3
    states = rolled(task_of(env), steps=3)[1]
    assert states["value"].tolist() == [[1, 0, -1][int(time)] for time in states["x"][:, 0]]


class Prices(Coins):
    """Pays 1 for ever, but says `truncated` from its fifth step on."""

    def step(self, action):
        self.time += 1
        return np.zeros(1), self.pay(), False, self.time >= 5, {}

    def pay(self):
        return 1.0


def test_an_environment_that_cuts_its_own_episodes():
    with pytest.warns(UserWarning, match="cuts its own episodes"):
        states = rolled(task_of(Prices(), gamma=0.5), steps=20)[1]
    np.testing.assert_allclose(states["value"], 2, rtol=1e-4)

    class RunsOut(Prices):
        def pay(self):
            return np.ones(6)[self.time]

    class StartsAgain(Prices):
        def step(self, action):
            result = super().step(action)
            return (self.reset()[0], *result[1:]) if result[3] else result

    with pytest.raises(InputError, match=r"(?s)past `truncated`.*measure pbe.*IndexError"):
        stream_of(task_of(RunsOut(), gamma=0.5))
    with pytest.raises(InputError, match="resets itself"):
        stream_of(task_of(StartsAgain(), gamma=0.5))


class Pays(Coins):
    def __init__(self):
        super().__init__()
        self.pay, self.lock, self.handle = 1.0, threading.Lock(), {"lock": threading.Lock()}

    def step(self, action):
        with self.lock:
            return np.ones(1), self.pay + self.handle.get("bonus", 0), True, False, {}


class EzPays(Pays, gymnasium.utils.EzPickle):
    def __init__(self):
        gymnasium.utils.EzPickle.__init__(self)
        Pays.__init__(self)


class ReducedPays(Pays):
    def __reduce__(self):
        return type(self), ()


@pytest.mark.parametrize("kind", [EzPays, ReducedPays])
def test_attributes_that_pickling_drops_are_kept_and_count_in_the_key(kind):
    tasks = []
    for pay in (7.0, 7.0, 8.0):
        env = kind()
        env.pay = pay
        tasks.append(task_of(gymnasium.wrappers.TimeLimit(env, 9)))
        env.pay = 0.0
    assert set(rolled(tasks[0], steps=5)[1]["value"]) == {7}
    first, same, other = (stream_of(task).key for task in tasks)
    assert first == same != other

    env.handle["bonus"] = 1
    with pytest.raises(InputError, match=r"acts differently once it is copied.*`handle`"):
        task_of(env)
