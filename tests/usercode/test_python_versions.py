"""What differs between the Pythons that we allow makes no difference to a user's code."""

import math
import sys
from pathlib import Path

import numpy as np
import pytest

import offpolicy
from offpolicy.cli.main import main
from offpolicy.experiment.reading import read_experiment

from support import run, table

pytestmark = pytest.mark.filterwarnings("ignore::offpolicy.common.errors.InputWarning")
# From Python 3.14 the same file is valid without that import.
POSTPONED = "from __future__ import annotations\n" if sys.version_info < (3, 14) else ""
ANNOTATED = f"""{POSTPONED}import dataclasses, functools, threading, typing
import numpy as np, offpolicy
if typing.TYPE_CHECKING:
    from offpolicy import State, Transition
    from nowhere import Number
UNUSED: Number = threading.Lock()

@dataclasses.dataclass(frozen=True)
class Settings:
    scale: Number = 1.0
class Pair(typing.NamedTuple):
    first: Number = 1.0
SETTINGS, PAIR = Settings(), Pair()

def one(n: Number = 1) -> np.NoSuchType:
    return n * SETTINGS.scale * PAIR.first
def passing(function: Number):
    @functools.wraps(function)
    def wrapper(*values: Number, **named: Number):
        return function(*values, **named)
    return wrapper

def plain(s: State, t: Transition, alpha: Number, *, scale: np.NoSuchType = 1.0) -> None:
    def error(w: Number) -> Number:
        return t.r + t.gamma_next * (w @ t.x_next) - w @ t.x
    s.w += alpha * scale * one() * t.rho * error(s.w) * t.x
wrapped = passing(plain)

@offpolicy.algorithm
@dataclasses.dataclass
class Counting:
    steps: Number = 0
    def __call__(self, s: State, t: Transition, alpha: Number) -> None:
        self.steps += 1
        plain(s, t, alpha)

def size(w: Number, task: Number) -> Number:
    return one() * np.abs(w).sum()
def policy(observation: Number) -> Number:
    return [0.5, 0, 0.5 * one()]
"""


def test_annotations_of_rules_and_measures_are_never_evaluated():
    Path("mine.py").write_text(ANNOTATED)
    mine = {name: {"algorithm": f"mine.py:{name}"} for name in ("plain", "wrapped", "Counting")}
    keys = {"task": "collision", "runs": 1, "steps": 100, "measures": ["ve", "mine.py:size"]}
    keys |= {"grid": {"alpha": 0.1}, "algorithms": {"td": {"lambda": 0}} | mine}
    errors = table(run(keys), "summary")["auc_mean"]
    np.testing.assert_allclose(errors, [errors[0]] * 4, rtol=1e-9)


def test_annotations_of_a_policy_are_never_evaluated():
    Path("mine.py").write_text(ANNOTATED)
    task = {"gymnasium": "MountainCar-v0", "gamma": 0.5, "features": {"tilings": 2, "tiles": 2}}
    task |= {"behaviour": "uniform", "target": "mine.py:policy"}
    experiment = read_experiment({"task": task, "algorithms": {"td": {"alpha": 1, "lambda": 0}}})
    assert set(experiment.data.head["pi"]) == {0, 0.5}


def test_an_annotated_rule_is_found_in_its_file():
    Path("mine.py").write_text(f"{POSTPONED}def rule(s: State, t: Transition): s.w += t.x / 9")
    assert main(["check", "mine.py"]) == 0


@pytest.mark.parametrize("function", [math.sqrt, math.log, math.log1p, math.acos, math.acosh])
def test_a_number_outside_a_function_s_domain_is_divergence(function):
    def rule(s, t, alpha):
        s.w += alpha * np.sort(t.x) * function(1.0 if t.step < 350 else -2.0)

    results = offpolicy.sweep(rule, alpha=0.001, runs=1, steps=400, progress=False)
    assert table(results, "summary")["diverged_runs"].tolist() == [1]
