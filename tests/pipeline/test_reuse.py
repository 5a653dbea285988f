"""After an edit, the steps take what still holds from their old files, and nothing else."""

import shutil
from collections import Counter
from contextlib import chdir
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

from offpolicy.analysis import study_statistics
from offpolicy.analysis.exact.fixed_points import Solver
from offpolicy.analysis.suite import one_setting
from offpolicy.experiment.collection import read_experiments
from offpolicy.figures.drawing import Drawing, Panel
from offpolicy.figures.fingerprint import fingerprint
from offpolicy.launch.local import Threads, run_locally
from offpolicy.launch.session import Session
from offpolicy.pipeline.suite import Suite

from support import run, write

ALPHAS = [2.0**-k for k in range(1, 9)]
STUDY = {
    "algorithms": {"td": None, "gtd": {"eta": [0.25, 4]}, "mine": {"algorithm": "mine.py:mine"}},
    "grid": {"alpha": ALPHAS, "lambda": [0, 0.9]},
    "runs": 4,
    "steps": 600,
}
RACE = STUDY | {"tasks": {"collision": "collision", "walk": "random_walk"}}
RULE = """import offpolicy

@offpolicy.algorithm()
def mine(s, t, alpha):
    s.w += {} * alpha * t.rho * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * t.x
"""


def set_rule(factor):
    Path("mine.py").write_text(RULE.format(factor))


def run_up_to(step, experiment, redo=()):
    suite = Suite(read_experiments(write("experiment.yaml", experiment)), Path("out"), [step])
    suite.survey(redo)
    session = Session(suite, shows_progress=False)
    session.plan = suite.plan(1)
    run_locally(session, Threads(session))


def tables(folder):
    files = (file for file in Path(folder).rglob("*.parquet") if "shards" not in file.parts)
    return {f.relative_to(folder): f.read_bytes() for f in files if ".offpolicy" not in f.parts}


@pytest.fixture
def worked_on(monkeypatch):
    """Counts, by label, the work of each kind that can be reused."""
    counts = {kind: Counter() for kind in ("statistics", "fixed points", "one setting")}

    def count(kind, owner, name, label_of):
        original = getattr(owner, name)

        def counting(*arguments):
            counts[kind][label_of(arguments[1])] += 1
            return original(*arguments)

        monkeypatch.setattr(owner, name, counting)

    count("statistics", study_statistics, "_winner", lambda winner: winner.label)
    count("fixed points", Solver, "solve", str)
    count("one setting", one_setting, "_rerun", str)
    return counts


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("race")):
        set_rule(1)
        run(RACE, "out")
        return Path.cwd()


@pytest.fixture
def race(finished):
    shutil.copytree(finished, ".", dirs_exist_ok=True)


def test_an_edit_to_a_rule_redoes_nothing_of_the_baselines(race, worked_on):
    set_rule(0.3)
    run(RACE, "out")
    assert {label for counts in worked_on.values() for label in counts} == {"mine"}
    run(RACE, "fresh")
    assert all(counts.keys() & {"td", "gtd"} for counts in worked_on.values())
    assert tables("out") == tables("fresh")
    assert not list(Path("out").rglob("outdated"))


@pytest.mark.parametrize(
    "change",
    [
        {"criterion": "final"},
        {"grid": {"alpha": ALPHAS[2:], "lambda": [0, 0.9]}},
        {"tasks": {"collision": "random_walk", "walk": "collision"}},
        {"algorithms": {"gtd": {"eta": [0.25, 4]}, "td": {"algorithm": "etd"}}},
        {"rerun_runs": 5},
    ],
    ids=lambda change: next(iter(change)),
)
def test_other_changes_give_what_a_fresh_folder_has(race, change):
    run(RACE | change, "out")
    run(RACE | change, "fresh")
    assert tables("out") == tables("fresh")


def test_an_old_table_that_was_changed_is_not_trusted(race, worked_on):
    shutil.copy("out/walk/statistics/winners.parquet", "out/collision/statistics")
    set_rule(0.3)
    run(RACE, "out")
    assert worked_on["statistics"]["td"] == 4  # Two λ and two criteria, on that task alone.


def test_a_forced_step_reuses_nothing(race, worked_on):
    set_rule(0.3)
    run_up_to("analyse", RACE, redo=["analyse"])
    assert worked_on["statistics"]["td"] == 8


def test_only_the_figures_that_an_edit_changes_are_drawn_again(monkeypatch):
    def save(drawing, folder, name):
        folder.mkdir(exist_ok=True)
        drawn.add(name)
        for suffix in ("png", "pdf"):
            (folder / f"{name}.{suffix}").write_text(name)

    def draw(**changes):
        drawn.clear()
        run_up_to("draw", STUDY | {"task": "collision"} | changes)
        return set(drawn)

    drawn = set()
    monkeypatch.setattr(Drawing, "save", save)
    set_rule(1)
    every = draw()
    set_rule(0.3)
    assert every - draw() >= {"task", "values", "gradient_eta"}
    assert drawn >= {"ranking", "sensitivity", "learning_curves", "waterfall"}
    assert {file.stem for file in Path("out/figures").glob("*.pdf")} == every
    assert every - draw(seed=1) == {"task"}


def show(data, ax):
    ax.plot(data["y"])


def test_a_fingerprint_sees_every_number_and_refuses_what_it_cannot_see():
    def drawing(data):
        return Drawing("caption", [Panel("", partial(show, data))])

    data = pd.DataFrame({"y": [0.1] * 1000})
    changed = data.copy()
    changed.loc[500, "y"] += 1e-16
    same = fingerprint(drawing(data))
    assert same is not None
    assert same == fingerprint(drawing(data.copy()))
    assert same != fingerprint(drawing(changed))
    assert same != fingerprint(replace(drawing(data), caption="other"))
    assert fingerprint(drawing(Path("data.csv"))) is None
    assert fingerprint(Drawing("", [Panel("", lambda ax: show(data, ax))])) is None
