"""A rule depends on the environment variables that it reads, and takes no other to a job."""

import os
import pickle
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from offpolicy.common.errors import InputWarning
from offpolicy.experiment.reading import read_experiment

from support import run

pytestmark = [
    pytest.mark.filterwarnings("ignore::offpolicy.common.errors.InputWarning"),
    pytest.mark.usefixtures("no_statistics"),
]
SECRET = "not-for-any-file"
HEAD = """import os, helper
from os import environ, getenv
NAME, get = "SCALE", os.environ.get
"""
HELPER = """import os
from os import environ
AT_THE_TOP, TOKEN = os.getenv("SCALE", "1"), os.environ["TOKEN"]
def scale(): return environ.get("SCALE", 1)
"""
NAMED = [
    'os.environ.get("SCALE")',
    'os.environ.get("SCALE", default=str(1 if t else 0))',
    'os.environ["SCALE"]',
    'os.getenv("SCALE", "1")',
    'environ["SCALE"]',
    "getenv(NAME)",
    "get(NAME, 1)",
    '2 if "SCALE" in os.environ else 1',
    'os.path.basename(os.environ["SCALE"])',
    'helper.environ["SCALE"]',
    "helper.scale()",
    "helper.AT_THE_TOP",
]
UNNAMED = [
    'os.environ.get("SCA" + NAME[3:])',
    "environ[NAME.upper()]",
    'dict(environ)["SCALE"]',
    '(lambda name: getenv(name))("SCALE")',
    'os.environb[b"SCALE"]',
    'os.path.expandvars("$SCALE")',
]


@pytest.fixture(autouse=True)
def _environment(monkeypatch):
    monkeypatch.setenv("SCALE", "2")
    monkeypatch.setenv("TOKEN", SECRET)
    Path("elsewhere").mkdir()
    Path("elsewhere/helper.py").write_text(HELPER)
    monkeypatch.syspath_prepend("elsewhere")
    yield
    sys.modules.pop("helper", None)


def program(read, compiles=False, head=HEAD, first="pass"):
    sys.modules.pop("helper", None)
    update = f"s.w += alpha * float({read})" if compiles else f"s.w[0] += float({read})"
    guard = "" if compiles else "\n    try: pass\n    except KeyError: pass"
    Path("mine.py").write_text(f"{head}def rule(s, t, alpha):\n    {first}\n    {update}{guard}\n")
    algorithms = {"m": {"algorithm": "mine.py:rule", "alpha": 1}}
    return read_experiment({"task": "collision", "algorithms": algorithms}).labels["m"].program


@pytest.mark.parametrize("read", NAMED)
def test_only_the_variable_counts_and_a_job_gets_its_value(read, monkeypatch):
    first = program(read)
    plan = pickle.dumps(first)
    assert SECRET.encode() not in plan
    monkeypatch.setenv("UNRELATED", "1")
    assert program(read).digest == first.digest
    monkeypatch.delenv("SCALE")
    assert program(read).digest != first.digest
    state = SimpleNamespace(w=[0])
    pickle.loads(plan).user_rule.copy()(state, None, 1)
    assert state.w == [2]
    assert "SCALE" not in os.environ


def test_a_variable_that_was_not_set_is_not_set_in_a_job(monkeypatch):
    monkeypatch.delenv("SCALE")
    rule, state = program('os.getenv("SCALE", 5)').user_rule, SimpleNamespace(w=[0])
    monkeypatch.setenv("SCALE", "2")
    rule.copy()(state, None, 1)
    assert state.w == [5]


@pytest.mark.parametrize(
    ("read", "more"),
    [*((read, {}) for read in UNNAMED), ('os.getenv("SCALE")', {"first": "import os"})],
)
def test_any_other_reading_counts_every_variable_and_says_so(read, more, monkeypatch):
    compiled = program(read, compiles=True, **more)
    with pytest.warns(InputWarning, match=r"mine\.py, line \d+: .*which environment variable"):
        uncompiled = program(read, **more)
    assert SECRET.encode() not in pickle.dumps([compiled, uncompiled])
    monkeypatch.setenv("UNRELATED", "1")
    assert program(read, compiles=True, **more).digest == compiled.digest
    monkeypatch.setenv("SCALE", "3")
    assert program(read, compiles=True, **more).digest != compiled.digest
    before = program(read, **more).digest
    monkeypatch.setenv("SCALE", "4")
    assert program(read, **more).digest != before


def test_a_stored_function_keeps_its_variable(monkeypatch):
    def rule(s, t, alpha):
        s.w[0] += alpha * float(os.environ["SCALE"])

    algorithms = {"m": {"algorithm": rule, "alpha": 1}}
    results = run({"task": "collision", "runs": 1, "steps": 3, "algorithms": algorithms}, "out")
    monkeypatch.setenv("SCALE", "3")
    weights = results.trajectory(results.table("best")["instance"][0].as_py())["w"].to_pylist()
    assert [w[0] for w in weights] == [0, 2, 4, 6]
    files = [file for file in Path("out").rglob("*") if file.is_file()]
    assert not any(SECRET.encode() in file.read_bytes() for file in files)
