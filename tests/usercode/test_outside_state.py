"""A rule is a function of its instance and its run, or it is refused before any job starts."""

from pathlib import Path

import pytest

import offpolicy

from support import run

pytestmark = pytest.mark.usefixtures("no_statistics")

HEAD = """import itertools, random, types
from collections import deque
import numpy as np, scipy.stats, offpolicy
import helper
memory, table, last = deque(maxlen=3), {}, np.zeros(6)
clock, rng, box = itertools.count(), np.random.default_rng(0), types.SimpleNamespace(n=0)
def counter():
    n = 0
    def tick():
        nonlocal n
        n += 1
    return tick
tick = counter()
class Shared:
    calls = 0
    def bump(self):
        self.calls += 1
bump = Shared().bump
def remember(x, seen=[]):
    seen.append(x)
def rule(s, t, alpha):
"""
HELPER = """log = []
def note(x):
    log.append(x)
def noise():
    import random
    return random.random()
"""
KEPT = [
    "memory.append(t)",
    "next(clock)",
    "table[0] = t.x",
    "last[:] = t.x",
    "box.n += 1",
    "global total; total = 1",
    "tick()",
    "bump()",
    "Shared.calls += 1",
    "helper.note(t)",
    "helper.log.append(t)",
    "rule.calls = 1",
]
DRAWN = [
    "np.random.randn()",
    "random.random()",
    "rng.normal()",
    "np.random.default_rng().normal()",
    "helper.noise()",
]
# The code does not show these, so they are found by what they do.
DISGUISED = ["remember(1)", "alias = table; alias[len(alias)] = 1", "alias = last; alias += t.x"]


def refusal(line, late, compiles):
    Path("helper.py").write_text(HELPER)
    update = "s.w += alpha * t.x" if compiles else "s.w += alpha * np.sort(t.x)"
    source = f"{HEAD}    {update}\n    if t.step >= {5000 * late}:\n        {line}\n"
    Path("mine.py").write_text(source)
    with pytest.raises(offpolicy.InputError, match=r"(mine|helper)\.py, line \d+") as caught:
        run(
            {"task": "collision", "algorithms": {"m": {"algorithm": "mine.py:rule", "alpha": 1}}},
            "out",
        )
    assert not list(Path().glob("out/shards/*"))
    return str(caught.value)


@pytest.mark.parametrize("compiles", [True, False])
@pytest.mark.parametrize("line", KEPT)
def test_state_that_acts_late(line, compiles):
    message = refusal(line, late=True, compiles=compiles)
    assert all(cure in message for cure in ("keeps state", "t.past", "class Mine"))


@pytest.mark.parametrize("compiles", [True, False])
@pytest.mark.parametrize("line", DRAWN)
def test_draws_that_come_late(line, compiles):
    assert "t.normal()" in refusal(line, late=True, compiles=compiles)


@pytest.mark.parametrize("compiles", [True, False])
@pytest.mark.parametrize("line", DISGUISED)
def test_state_under_another_name(line, compiles):
    assert "keeps state" in refusal(line, late=compiles, compiles=compiles)


@pytest.mark.parametrize("compiles", [True, False])
def test_a_library_s_draws(compiles):
    assert "t.normal()" in refusal("scipy.stats.norm.rvs()", late=compiles, compiles=compiles)


def test_a_refusal_leaves_the_caller_s_objects_alone():
    class Counter:
        def __init__(self):
            self.seen = []

        def __call__(self, s, t, alpha):
            seen = self.seen
            seen.append(t)
            s.w += alpha * t.x

    counter = Counter()
    for _ in range(2):
        with pytest.raises(offpolicy.InputError, match="keeps state"):
            offpolicy.sweep(offpolicy.algorithm(counter), alpha=1)
    assert counter.seen == []
