"""The copies of an environment and its functions act as the originals do, or are refused."""

import collections
import time
import weakref

import numpy as np
import pytest
from environment_support import Coins, rolled, stream_of, task_of
from hypothesis import given, settings
from hypothesis import strategies as st

from offpolicy import InputError
from offpolicy.tasks.gymnasium import copying
from offpolicy.usercode.copies import whole_copy

from plain import no_warnings

CUTS = [
    lambda a: a,
    lambda a: a[1:],
    lambda a: a[::-1],
    lambda a: a[..., ::2],
    lambda a: a.T,
    lambda a: a.reshape(-1),
    lambda a: a[np.newaxis],
    lambda a: a.copy(),
]


@settings(max_examples=60)
@given(st.sampled_from("CF"), st.lists(st.lists(st.sampled_from(CUTS), max_size=3), min_size=1))
def test_a_write_reaches_the_same_arrays_in_a_copy(order, recipes):
    owner, arrays = np.zeros((4, 6), order=order), []
    for recipe in recipes:
        arrays.append(owner)
        for cut in recipe:
            arrays[-1] = cut(arrays[-1])
    copies = whole_copy(whole_copy(arrays)[0])[0]
    for each in (arrays, copies):
        for k, array in enumerate(each):
            array += k + np.arange(array.size).reshape(array.shape)
    for array, copy in zip(arrays, copies, strict=True):
        assert not np.shares_memory(array, copy)
        np.testing.assert_array_equal(copy, array)


def test_a_lone_view_is_copied_without_the_rest():
    copy = whole_copy(np.zeros(10_000)[:3])[0]
    assert copy.base is None or copy.base.size == 3


class WithBias:
    def __init__(self, cut=lambda x: x[1:]):
        self.x = np.ones(2)
        self.body = cut(self.x)

    def __call__(self, observation):
        self.body[:] = observation
        return self.x


class Viewed(Coins):
    def __init__(self):
        super().__init__()
        self.state = np.zeros(2)
        self.clock = self.state[:1]

    def step(self, action):
        self.clock[:], *rest = super().step(action)
        return self.state[:1], *rest


def test_views_stay_views():
    with no_warnings():
        steps, _ = rolled(task_of(Viewed(), features=WithBias()), steps=3)
    assert steps["x"][:3].tolist() == [[1, 0], [1, 1], [1, 2]]


def test_shared_memory_counts_in_the_key():
    linked, parted = WithBias(), WithBias(lambda x: x[1:].copy())
    assert len({stream_of(task_of(Coins(), features=f)).key for f in (linked, parted)}) == 2


def test_a_table_that_numbers_by_its_own_length():
    numbers = collections.defaultdict()
    numbers.default_factory = numbers.__len__
    steps, _ = rolled(task_of(Coins(), features=lambda o: np.eye(3)[numbers[o[0]]]), steps=3)
    assert sorted(steps["x"][:3].argmax(axis=1)) == [0, 1, 2]
    assert not numbers


class Settings(dict):
    def __init__(self, **values):
        super().__init__(values)
        self.__dict__ = self


class WithSettings(Coins):
    def __init__(self):
        super().__init__()
        self.settings = Settings(draw=0)

    def draw(self):
        self.settings["draw"] = self.np_random.random()
        return self.settings.draw


class WithProxy(Coins):
    def __init__(self):
        super().__init__()
        self.time, self.itself = 0, weakref.proxy(self)

    def draw(self):
        return self.itself.time / 3


@pytest.mark.parametrize("kind", [WithSettings, WithProxy])
def test_an_environment_whose_copy_loses_a_link_is_refused(kind):
    env = kind()
    with pytest.raises(InputError, match="acts differently once it is copied"):
        task_of(env)
    assert env._np_random is None, "the user's own was never reset"


def test_a_function_whose_copy_loses_a_link_is_refused():
    held = Settings(x=0.0)

    def features(observation):
        held["x"] = observation[0]
        return [held.x]

    with pytest.raises(InputError, match="`features` acts differently once it is copied"):
        stream_of(task_of(Coins(), features=features))


def test_tasks_that_are_made_in_a_loop_get_a_warning():
    tasks = [task_of(Coins(), target=lambda o: [1 - p, p]) for p in (0.6, 0.9)]  # noqa: B023
    with pytest.warns(UserWarning, match="`target` acts differently than when the task was made"):
        stream_of(tasks[0])
    with no_warnings():
        stream_of(tasks[1])


def test_a_task_that_is_copied_rightly_is_played_in_three_forks(monkeypatch):
    forks, in_a_fork = [], copying.in_a_fork
    monkeypatch.setattr(copying, "in_a_fork", lambda *args: forks.append(args) or in_a_fork(*args))
    stream_of(task_of(Coins()))
    assert len(forks) == 3


def test_the_discount_counts_in_the_key():
    assert len({stream_of(task_of(Coins(), gamma=gamma)).key for gamma in (0.5, 1, 1)}) == 2


def test_a_fork_that_hangs_gets_a_warning(monkeypatch):
    monkeypatch.setattr(copying, "_MOST_SECONDS", 0.1)
    with pytest.warns(UserWarning, match="not compared"):
        task_of(Coins(), features=lambda o: time.sleep(60))
