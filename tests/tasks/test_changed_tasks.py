"""Changing one number of a built-in task, and taking a task from a Python file."""

from pathlib import Path

import numpy as np
import pytest

import offpolicy
from offpolicy.common.errors import InputWarning
from offpolicy.experiment.collection import read_experiments
from offpolicy.experiment.reading import read_experiment
from offpolicy.tasks.mdp.builtin import TASKS
from offpolicy.tasks.task import builtin_task

from support import assert_same_tables, fresh_tables, table

TD = {"td": {"alpha": 0.01, "lambda": 0}}
FILE = """
import numpy as np
import offpolicy

def make(gamma=0.5):
    from neighbour import REWARDS

    keys = {"start": 0, "behaviour": "uniform", "target": "uniform", "features": "tabular"}
    return offpolicy.Task.from_arrays(np.full((2, 1, 2), 0.5), REWARDS, gamma=gamma, **keys)

ready = make(0.9)
number = 3

def broken():
    return 1 / 0
"""


@pytest.mark.parametrize("name", TASKS)
def test_every_task_takes_a_discount_and_initial_weights(name):
    model = builtin_task(name, gamma=0.25, initial_weights=3)
    assert {model.targets[0].discount.max(), *model.initial_weights} == {0.25, 3}
    assert not model.average_reward


def test_a_changed_task_repeats_from_its_record():
    task = {"name": "boyan", "gamma": 0.5, "initial_weights": np.array([-6, -6, -5, 0])}
    results = fresh_tables({"task": task, "runs": 2, "steps": 50, "algorithms": TD})
    assert_same_tables(results, fresh_tables(results.folder / "resolved.yaml"))
    assert results.trajectory("td")["w"][0].as_py() == [-6, -6, -5, 0]
    assert builtin_task("boyan", gamma=0.5).values[0, 2] == -3 + 0.5 * (-2 + 0) / 2


def test_other_features_on_baird():
    with pytest.warns(InputWarning, match="every weight starts at 1"):
        assert builtin_task("baird", features="tabular").initial_weights.tolist() == [1] * 7
    given = builtin_task("baird", features="tabular", initial_weights=list(range(7)))
    assert given.initial_weights.tolist() == list(range(7))
    with pytest.raises(offpolicy.InputError, match=r"initial_weights: has 2 items. Give 8"):
        builtin_task("baird", initial_weights=[1, 2])


def test_a_list_of_discounts_is_a_family_and_a_list_of_weights_is_not():
    task = {"name": "boyan", "gamma": [0.9, 1], "initial_weights": [1, 2, 3, 4]}
    studies = read_experiments({"tasks": [task], "algorithms": TD}).by_folder
    assert list(studies) == ["boyan-gamma=0.9", "boyan-gamma=1"]


@pytest.fixture
def files():
    Path("inputs").mkdir()
    Path("inputs/mine.py").write_text(FILE)
    Path("inputs/neighbour.py").write_text("REWARDS = [1, 1]")


@pytest.mark.usefixtures("files")
def test_a_task_or_a_function_in_a_python_file():
    Path("inputs/study.yaml").write_text(
        "tasks: [mine.py:make, mine.py:ready]\nalgorithms: {td: {alpha: 0.1, lambda: 0}}"
    )
    studies = read_experiments("inputs/study.yaml").by_folder
    values = {name: study.model.values[0, 0] for name, study in studies.items()}
    assert values == pytest.approx({"make": 2, "ready": 10})

    # The record has the task itself, so it needs the file no more.
    results = fresh_tables({"task": "inputs/mine.py", "runs": 2, "steps": 9, "algorithms": TD})
    Path("inputs/mine.py").unlink()
    assert_same_tables(results, fresh_tables(results.folder / "resolved.yaml"))
    assert table(results, "curves")["mean"][0] == pytest.approx(10)


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("redy", "has no task 'redy'.* 'ready'"),
        ("number", "number gives a value of type int"),
        ("broken", r"mine.py, line 15.*ZeroDivisionError"),
    ],
)
def test_what_is_no_task_is_refused(name, message):
    with pytest.raises(offpolicy.InputError, match=message):
        read_experiment({"task": f"inputs/mine.py:{name}", "algorithms": TD})
