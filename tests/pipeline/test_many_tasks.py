"""An experiment with `tasks`: each task's folder is what it would be alone."""

from pathlib import Path

import pytest

from offpolicy import InputError
from offpolicy.experiment.collection import read_experiments
from offpolicy.pipeline.suite import Suite

from support import SMALL, assert_same_tables, command, run, stamps, table, write

COMMON = {key: value for key, value in SMALL.items() if key != "task"}
TASKS = {
    "boyan": {"steps": 50, "grid": {"alpha": 0.1}},
    "hard": {"task": {"name": "collision", "turnaway": [0.5, 0.75]}, "algorithms": {"etd": None}},
}
ALONE = {
    "boyan": {"task": "boyan", "steps": 50, "grid": {"alpha": 0.1, "lambda": [0, 0.9]}},
    "hard-turnaway=0.5": {"task": "collision", "algorithms": "etd"},
    "hard-turnaway=0.75": {"task": {"name": "collision", "turnaway": 0.75}, "algorithms": "etd"},
}


def test_each_folder_is_what_it_would_be_alone_and_a_new_task_touches_none():
    command("run", write("study.yaml", COMMON | {"tasks": TASKS}), "--out", "out", "--no-figures")
    for folder, keys in ALONE.items():
        assert_same_tables(Path("out", folder), run(COMMON | keys))

    before = {folder: stamps(Path("out", folder), "**/*.*") for folder in ALONE}
    more = COMMON | {"tasks": TASKS | {"baird": None}}
    command("run", write("study.yaml", more), "--out", "out", "--no-figures")
    assert before == {folder: stamps(Path("out", folder), "**/*.*") for folder in ALONE}
    assert_same_tables("out/baird", run(COMMON | {"task": "baird"}))


def test_the_record_repeats_all_tasks_without_the_user_s_files():
    Path("mine.py").write_text("def rule(s, t, alpha):\n    s.w += alpha * (t.r - s.w @ t.x) * t.x")
    own = {"grid": {"alpha": 0.01}, "algorithms": {"mine": {"algorithm": "mine.py:rule"}}}
    run(COMMON | own | {"tasks": ["boyan", "baird"]}, "out")
    Path("mine.py").unlink()
    run("out/resolved.yaml", "again")
    for folder in ("boyan", "baird"):
        assert_same_tables(f"out/{folder}", f"again/{folder}")


def test_the_top_folder_follows_the_file():
    run(SMALL, "out")
    run(COMMON | {"tasks": ["boyan", "baird"]}, "out")
    assert not [*Path("out").glob("summary.*"), *Path("out").glob("shards/*")]
    run(COMMON | {"tasks": ["boyan"]}, "out")
    assert set(table("out", "comparison")["task"]) == {"boyan"}
    assert_same_tables(run(SMALL, "out"), run(SMALL))
    assert not Path("out/comparison.parquet").exists()


def test_a_hundred_tasks_are_no_more_jobs_than_one():
    family = {"name": "random_mdp", "states": 5, "seed": list(range(100))}
    suite = Suite(read_experiments(COMMON | {"tasks": [family]}), Path("out"))
    assert len(suite.studies) == 100
    assert len(suite.plan(2).jobs) == len(suite.steps) + 2
    assert len(suite.plan(None).jobs) == len(suite.steps)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tasks": ["boyan"], "task": "baird"}, "not both"),
        ({"tasks": []}, "from 1 to"),
        ({"tasks": ["boyan", "Boyan"]}, "share the folder"),
        ({"tasks": {"logs": "boyan"}}, "cannot be a folder"),
        ({"tasks": {"a": {"task": "boyan", "tasks": ["baird"]}}}, "cannot be nested"),
        ({"tasks": {"a": {"task": "boyan", "stpes": 3}}}, "tasks.a.stpes: unknown key"),
        ({"tasks": {"boyan": {"stpes": 3}}}, "Did you mean 'steps'"),
        ({"tasks": {"a": {"steps": 3}}}, "unknown task 'a'"),
        ({"tasks": [{"name": "collision", "length": []}]}, "empty list"),
        ({"tasks": [{"name": "collision", "length": [2] * 40, "gamma": [1] * 40}]}, "1,600 tasks"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        read_experiments(COMMON | keys)


def test_a_label_cannot_lead_out_of_the_folder():
    (folder,) = read_experiments(COMMON | {"tasks": {"../up": "boyan"}}).by_folder
    assert Path("out", folder).resolve().parent == Path("out").resolve()
