"""A rule that was imported by name does not go stale without a word."""

import importlib
import sys
import warnings
from pathlib import Path

import pytest

from offpolicy.common.errors import InputWarning
from offpolicy.experiment.reading import read_experiment

SOURCE = """import offpolicy
@offpolicy.algorithm
def rule(s, t, alpha): s.w += alpha * t.x
first = rule
@offpolicy.algorithm
def rule(s, t, alpha): s.w -= alpha * t.x
@offpolicy.algorithm
class Rule:
    def __call__(self, s, t, alpha): s.w += alpha * t.x
"""


def read(rule):
    read_experiment({"task": "boyan", "algorithms": {"m": {"algorithm": rule, "alpha": 1}}})


def test_a_rule_from_before_a_reload_is_warned_of(monkeypatch):
    Path("reloaded.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(Path.cwd())
    module = importlib.import_module("reloaded")
    try:
        old = [module.rule, module.Rule]
        importlib.reload(module)
        for rule in old:
            with pytest.warns(InputWarning, match=f"write reloaded.{rule.name}"):
                read(rule)
        with warnings.catch_warnings(action="error", category=InputWarning):
            for rule in (module.first, module.rule, module.Rule):
                read(rule)
    finally:
        del sys.modules["reloaded"]
