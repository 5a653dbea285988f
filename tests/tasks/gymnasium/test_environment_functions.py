"""Policies and features that keep state, or write into arrays, on environments with no table."""

import functools
import itertools
import sys

import gymnasium
import numpy as np
import pytest
from environment_support import Coins, rolled, stream_of, task_of
from scipy import sparse

from offpolicy import InputError


class Scatter(Coins):
    """Observes a uniform number, in an array that it reuses."""

    def prepare(self, seed):
        self.shown = np.zeros(1)

    def step(self, action):
        self.shown[0] = self.np_random.random()
        return self.shown, *super().step(action)[1:]


def cell(observation):
    return int(observation[0] * 40)


def in_an_object():
    class Table:
        def __init__(self):
            self.seen = {}

        def __call__(self, observation):
            seen = self.seen
            return [seen.setdefault(cell(observation), len(seen))]

        def __getstate__(self):
            return {"seen": {}}

    return Table()


def in_a_class():
    class Table:
        seen = {}  # noqa: RUF012

    return lambda o: [Table.seen.setdefault(cell(o), len(Table.seen))]


def in_closures():
    count = 0

    def grow():
        nonlocal count
        count += 1

    def coder(observation, seen={}):  # noqa: B006
        if seen.setdefault(cell(observation), count) == count:
            grow()
        return [seen[cell(observation)]]

    return coder


def in_a_cache():
    @functools.cache
    def number(key):
        return number.cache_info().currsize

    return lambda o: [number(cell(o))]


def in_a_library():
    def coder(observation):
        seen = vars(sys).setdefault("tiles_seen", {})
        return [seen.setdefault(cell(observation), len(seen))]

    return coder


def numbers_of(files):
    steps, states = files
    return np.concatenate([steps["active"], steps["active_next"], states["active"]]).ravel()


@pytest.mark.parametrize("make", [in_an_object, in_a_class, in_closures, in_a_cache, in_a_library])
def test_tiles_that_are_numbered_as_they_are_met_have_one_numbering(make, monkeypatch):
    def numbers(function, cores):
        monkeypatch.setattr(sys, "tiles_seen", {}, raising=False)
        task = task_of(Scatter(), features={"active": function, "count": 40})
        return numbers_of(rolled(task, cores, steps=400))

    fixed, met = numbers(lambda o: [cell(o)], 1), numbers(make(), 2)
    assert len(set(zip(fixed, met, strict=True))) == len(set(fixed)) == len(set(met)) == 41
    if make is in_a_cache:
        assert np.array_equal(met, numbers(make(), 1))


class Changing:
    """Gives `other` on some calls, all of them long after a trial has ended."""

    def __init__(self, usual, other, calls):
        self.usual, self.other, self.calls, self.counts = usual, other, calls, [0]

    def __call__(self, observation):
        counts = self.counts
        counts[0] += 1
        return self.other if counts[0] in self.calls else self.usual


@pytest.mark.parametrize(
    "keys",
    [
        {"features": Changing([1], [2], range(1500, 10**9))},
        {"features": Changing([1], [2], range(1501, 1502))},
        {"target": Changing([0.5, 0.5], [0.4, 0.6], range(1500, 10**9))},
    ],
)
def test_an_answer_that_changes_late_is_refused(keys):
    task = task_of(Coins(), **keys)
    stream_of(task)
    with pytest.raises(InputError, match="must depend on the observation alone"):
        rolled(task, steps=1000)


def test_running_statistics_and_rare_draws_are_refused_before_any_job():
    seen, generator = [], np.random.default_rng(0)
    with pytest.raises(InputError, match="`features` gives two answers"):
        stream_of(task_of(Scatter(), features=lambda o: seen.append(o) or o - np.mean(seen)))
    with pytest.raises(InputError, match="draw random numbers"):
        stream_of(task_of(Coins(), target=lambda o: int(generator.random() < 1e-9)))


def test_a_wrapper_that_numbers_what_it_meets_is_not_valued():
    class Endless(Scatter):
        def step(self, action):
            return *super().step(action)[:2], False, False, {}

    class Numbering(gymnasium.ObservationWrapper):
        def __init__(self, env):
            super().__init__(env)
            self.seen = {}

        def observation(self, observation):
            return np.array([self.seen.setdefault(cell(observation), len(self.seen))])

    with pytest.raises(InputError, match="numbers what it meets"):
        rolled(task_of(Numbering(Endless()), gamma=0.1))


def test_a_function_that_reads_the_environment_itself_is_refused():
    env = Coins()
    env.reset()
    stream_of(task_of(env, features=lambda o: o / env.observation_space.high))
    with pytest.raises(InputError, match="reads the state of an environment"):
        stream_of(task_of(env, features=lambda o: [env.time]))


def test_no_array_is_shared_with_a_function_or_the_caller():
    result, behaviour = np.zeros(2), np.array([0.3, 0.7])

    def spoiling(observation):
        result[:] = observation[0], 1 - observation[0]
        observation[:] = 9
        return result

    def clean(observation):
        return [observation[0], 1 - observation[0]]

    task = task_of(Scatter(), behaviour=behaviour, target=spoiling, features=spoiling)
    behaviour[:] = 0.5
    expected = rolled(task_of(Scatter(), behaviour=[0.3, 0.7], target=clean, features=clean))
    assert all(itertools.starmap(np.array_equal, zip(rolled(task), expected, strict=True)))

    def as_matrix(observation):
        return sparse.csr_matrix(clean(observation))

    row = sparse.csr_matrix([0.3, 0.7])
    found = rolled(task_of(Scatter(), behaviour=row, target=as_matrix, features=as_matrix))
    assert all(itertools.starmap(np.array_equal, zip(found, expected, strict=True)))


def test_an_index_that_is_listed_twice_counts_once():
    task = task_of(Coins(), features={"active": lambda o: [2, int(o[0]), 5], "count": 6})
    with pytest.warns(UserWarning, match="twice.* counts once"):
        steps, _ = rolled(task, steps=3)
    assert steps["active"][:3].tolist() == [[0, 2, 5], [1, 2, 5], [2, 5, -1]]
    flags = {"active": lambda o: np.eye(3, dtype=int)[int(o[0])], "count": 3}
    with pytest.raises(InputError, match="only 0s and 1s"):
        stream_of(task_of(Coins(), features=flags))
