"""An experiment with `tasks`: each task's folder is what it would be alone."""

from pathlib import Path

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import offpolicy
from offpolicy import InputError
from offpolicy.experiment.collection import _folders, read_experiments
from offpolicy.inputs.entry import Entry
from offpolicy.pipeline.suite import Suite

from support import (
    SMALL,
    assert_same_tables,
    fresh_tables,
    run,
    stamps,
    table,
    warm_command,
    write,
)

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
    warm_command(
        "run", write("study.yaml", COMMON | {"tasks": TASKS}), "--out", "out", "--no-figures"
    )
    for folder, keys in ALONE.items():
        assert_same_tables(Path("out", folder), fresh_tables(COMMON | keys))

    before = {folder: stamps(Path("out", folder), "**/*.*") for folder in ALONE}
    more = COMMON | {"tasks": TASKS | {"baird": None}}
    warm_command("run", write("study.yaml", more), "--out", "out", "--no-figures")
    assert before == {folder: stamps(Path("out", folder), "**/*.*") for folder in ALONE}
    assert_same_tables("out/baird", fresh_tables(COMMON | {"task": "baird"}))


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
    assert_same_tables(run(SMALL, "out"), fresh_tables(SMALL))
    assert not Path("out/comparison.parquet").exists()


def test_a_hundred_tasks_share_a_few_jobs():
    family = {"name": "random_mdp", "states": 5, "seed": list(range(100))}
    suite = Suite(read_experiments(COMMON | {"tasks": [family]}), Path("out"))
    assert len(suite.studies) == 100
    assert len(suite.plan(2).jobs) == len(suite.steps) + 2
    assert len(suite.plan(None).jobs) == len(suite.steps) + 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tasks": ["boyan"], "task": "baird"}, "not both"),
        ({"tasks": []}, "from 1 to"),
        ({"tasks": ["boyan", "boyan"]}, "two tasks have the label 'boyan'"),
        ({"tasks": {"a": {"task": "boyan", "chunks": 2}}}, "Move it to the top"),
        ({"tasks": ["boyan"], "chunks": 0}, "chunks: '0' is out of range"),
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


@given(st.lists(st.text(min_size=1).filter(str.strip), min_size=1, max_size=4, unique_by=str.strip))
@example(["logs", "a.csv", "A/b", "a_B", " .", "é" * 300, "é" * 301])
@settings(max_examples=30)
def test_any_labels_get_folders_of_their_own(labels):
    places = [(label, Entry(None, "study.yaml")) for label in labels]
    folders = _folders(places)
    assert len({folder.casefold() for folder in folders}) == len(labels)
    for folder in folders:
        assert Path("out", folder).resolve().parent == Path("out").resolve()
        assert folder not in ("logs", "a.csv", ".offpolicy")
        assert len(folder.encode()) <= 255


def test_labels_with_snakemake_s_own_signs_run_through_it():
    labels = ["Boyan $V_{pi}$", "boyan <new>", "~logs", "logs"]
    keys = COMMON | {"steps": 50, "algorithms": "td"}
    write("study.yaml", keys | {"tasks": {label: {"task": "boyan"} for label in labels}})
    warm_command("run", "study.yaml", "--out", "out", "--no-figures", "--retries", "0")
    results, alone = offpolicy.load("out"), run(keys | {"task": "boyan"})
    assert sorted(results) == sorted(labels)
    for label in labels:
        assert_same_tables(results[label], alone)


def test_snakemake_compares_no_more_inputs_for_more_tasks():
    def inputs(count):
        family = {"name": "random_mdp", "states": 5, "seed": list(range(count))}
        write("study.yaml", COMMON | {"tasks": [family], "chunks": 1})
        printed = warm_command("run", "study.yaml", "--dry-run", "-j1").stdout
        assert "Forced execution" not in printed
        return [line.count(",") for line in printed.splitlines() if "input:" in line]

    assert sorted(inputs(2)) == sorted(inputs(20))
