"""Reading a stored folder runs none of the code that it holds or names, unless the user says so."""

import pickle
import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import yaml

import offpolicy
from offpolicy.cli.main import main
from offpolicy.common.trust import running_no_stored_code

from support import run, table, write

CAR = {"gymnasium": "MountainCar-v0", "gamma": 0.9, "behaviour": "uniform", "target": "uniform"}
CAR |= {"features": {"tilings": 2, "tiles": 2}}
FUNCTION = "(the Python function f)"
# What each folder's record is given in place of its own keys.
RUN_ON_TRUST = {
    "algorithm": {"algorithms": {"td": [{"algorithm": "x.py:f", "alpha": 1}]}},
    "measure": {"measures": ["ve", "x.py:f"]},
    "pickled_rule": {"algorithms": {"td": [{"algorithm": FUNCTION, "alpha": 1}]}},
    "pickled_measure": {"measures": ["ve", FUNCTION]},
    "features": {"task": CAR | {"features": "x.py:f"}},
    "active": {"task": CAR | {"features": {"active": "x.py:f", "count": 3}}},
    "behaviour": {"task": CAR | {"behaviour": "x.py:f"}},
    "target": {"task": CAR | {"target": "x.py:f"}},
    "task_file": {"task": "task.yaml"},
    "gymnasium": {"task": CAR | {"gymnasium": "named_by_an_id:Nothing-v0"}},
}
NEVER_RUN = {
    "select_by": {"select_by": "x.py:f"},
    "tasks": {"tasks": {"car": CAR | {"features": "x.py:f"}}},
    "npy_features": {"features": "pickled.npy"},
    "npy_stream": {"task": {"stream": "pickled.npy"}},
}


class Marking:
    """Writes a file when it is unpickled."""

    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return Path.touch, (self.marker,)


def planted(name, keys):
    """Returns a copy of `clean` with these keys. All the code in it writes markers/name."""
    folder, marker = Path(shutil.copytree("clean", name)), Path("markers", name).absolute()
    record = yaml.safe_load((folder / "resolved.yaml").read_text())
    write(folder / "resolved.yaml", record | keys | {"name": name})
    write(folder / "task.yaml", CAR | {"features": "x.py:f"})
    for file in ("x.py", "named_by_an_id.py"):
        (folder / file).write_text(f"open({str(marker)!r}, 'w').close()")
    np.save(folder / "pickled.npy", np.array([Marking(marker)]))
    functions = folder / f".offpolicy/functions.{sys.implementation.cache_tag}.pickle"
    functions.write_bytes(pickle.dumps(Marking(marker)))
    return name


def markers():
    return {file.name for file in Path("markers").iterdir()}


def study(task, alpha, out):
    """The two tasks share one setting, which wins on neither, so `compare` has to simulate it."""
    algorithms = {"td": {"alpha": [0.001, alpha], "lambda": 0}}
    return run({"task": task, "runs": 2, "steps": 200, "algorithms": algorithms}, out)


@pytest.fixture
def folders(monkeypatch):
    Path("markers").mkdir()
    study("boyan", 0.1, "other")
    study("collision", 0.02, "clean")
    names = [planted(name, keys) for name, keys in (RUN_ON_TRUST | NEVER_RUN).items()]
    monkeypatch.syspath_prepend("gymnasium")
    yield names
    sys.modules.pop("named_by_an_id", None)


def test_compare_runs_stored_code_only_on_trust(folders):
    assert main(["compare", "other", *folders, "--out", "out"]) == 0
    assert markers() == set()
    assert "add --trust" in table("out", "statistics/one_setting")["obstacle"][0]
    assert main(["compare", "other", *folders, "--out", "out", "--trust"]) == 0
    assert markers() == set(RUN_ON_TRUST)


def test_of_the_results_only_a_trajectory_runs_stored_code(folders):
    for folder in folders:
        results = offpolicy.load(folder)
        assert all(results.table(name).num_columns for name in results.tables)
        assert "values" in results.figures
        plt.close(results.plot("values"))
    assert markers() == set()
    for results in map(offpolicy.load, folders):
        with pytest.raises(offpolicy.InputError):
            results.trajectory(results.table("best")["instance"][0].as_py())
    assert markers() == set(RUN_ON_TRUST)


def test_built_in_rules_need_no_trust():
    for results in (study("boyan", 0.1, "other"), study("collision", 0.02, "clean")):
        with running_no_stored_code():
            assert results.trajectory(results.table("best")["instance"][0].as_py()).num_rows == 201
