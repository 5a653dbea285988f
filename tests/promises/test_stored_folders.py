"""The folders that release 0.2 stored open, plot, compare and run again, through public names."""

import runpy
import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import offpolicy

from support import warm_command

STORED = Path(__file__).parents[1] / "stored" / "release-0.2"
# Each folder has one study, or one for each of its tasks.
STUDIES = {
    "log": ["log"],
    "gymnasium": ["gymnasium"],
    "many": ["many/walk-states=3", "many/walk-states=5"],
    "own": ["own"],
    "pickled": ["pickled"],
}
# These were measured. The others are conclusions, which a later release may correct.
MEASURED = {"summary", "runs", "curves", "best", "exact", "values", "learned_values", "task"}
MEASURED |= {"stream", "comparison"}
CAN_UNPICKLE = sys.implementation.cache_tag == "cpython-311"

pytestmark = pytest.mark.filterwarnings("ignore:median runs uncompiled")
each_folder = pytest.mark.parametrize("name", STUDIES)


@pytest.fixture(autouse=True)
def _copies(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)


def stored(folder, table):
    return pd.read_parquet(STORED / folder / f"{table}.parquet")


def stored_tables(folder):
    top = STORED / folder
    files = [*top.glob("*.parquet"), *top.glob("rerun/*.parquet"), *top.glob("statistics/*")]
    assert len(files) >= 8
    return [file.relative_to(top).with_suffix("").as_posix() for file in files]


def with_its_tasks(name):
    return sorted({name, *STUDIES[name]})


@each_folder
def test_every_table_opens_whole(name):
    for folder in with_its_tasks(name):
        results = offpolicy.load(folder)
        for table in stored_tables(folder):
            assert table in results.tables
            raw = pq.ParquetFile(STORED / folder / f"{table}.parquet").read()
            opened = results.table(table).select(raw.column_names)
            assert opened.schema.types == raw.schema.types
            pd.testing.assert_frame_equal(opened.to_pandas(), raw.to_pandas(), check_exact=True)


@pytest.mark.parametrize(
    ("folder", "figures"),
    [
        ("log", "sensitivity learning_curves rerun"),
        ("gymnasium", "sensitivity learning_curves rerun"),
        ("many", "aggregate comparison families improvement profiles one_setting"),
        ("many/walk-states=3", "sensitivity ranking task values learned_values"),
        ("own", "sensitivity ranking other_measure"),
        ("pickled", "sensitivity ranking other_measure"),
    ],
)
def test_every_figure_is_drawn(folder, figures):
    results = offpolicy.load(folder)
    assert set(figures.split()) <= results.figures.keys()
    for name in results.figures:
        figure = results.plot(name)
        assert any(axes.has_data() for axes in figure.axes), name
        plt.close(figure)


@each_folder
def test_trajectories_agree_with_the_stored_scores(name):
    if name == "pickled" and not CAN_UNPICKLE:
        pytest.skip("The pickle holds the bytecode of Python 3.11.")
    measures = {"ve": ""} | ({"worst": "worst_"} if name in ("own", "pickled") else {})
    for folder in STUDIES[name]:
        results = offpolicy.load(folder)
        runs = pd.concat([stored(folder, "runs"), stored(folder, "rerun/runs")])
        assert set(runs["run"]) == {0, 1, 2, 3}
        for row in runs.itertuples():
            path = results.trajectory(row.instance, row.run)
            for measure, prefix in measures.items():
                errors = path[measure].to_numpy()[:-1]
                expected = getattr(row, f"{prefix}auc"), getattr(row, f"{prefix}final")
                np.testing.assert_allclose([errors.mean(), errors[-2:].mean()], expected, rtol=1e-9)


def compare(*words):
    warm_command("compare", *words, "--out", "compared")
    return offpolicy.load("compared")


def test_all_folders_compare_with_their_stored_errors():
    compared = compare(*STUDIES).table("comparison").to_pandas()
    studies = {
        folder.replace("many/walk-", "walk, "): folder
        for folders in STUDIES.values()
        for folder in folders
    }
    assert set(compared["study"]) == studies.keys()
    for study, folder in studies.items():
        best = stored(folder, "best").query("criterion == 'auc'").set_index("label")
        errors = compared[compared["study"] == study].set_index("label")["error"]
        assert errors.to_dict() == pytest.approx(best["rerun_auc_mean"].to_dict(), rel=1e-9)


@pytest.mark.skipif(not CAN_UNPICKLE, reason="The pickle holds the bytecode of Python 3.11.")
def test_a_trusted_comparison_runs_the_stored_code():
    # The one setting that all three share won in neither stored folder, so they must simulate it.
    experiment = runpy.run_path("write.py")["PICKLED"]
    median = experiment["algorithms"]["median"] | {"alpha": 2**-5}
    keys = {"name": "new", "grid": None, "algorithms": {"median": median}}
    best = offpolicy.run(experiment | keys, "new", progress=False).table("best").to_pandas()
    expected = best.query("criterion == 'auc'")["rerun_auc_mean"].item()
    for name in ("own", "pickled"):
        assert 2**-5 not in stored(name, "best").query("label == 'median'")["alpha"].tolist()
    compared = compare("own", "pickled", "new", "--trust").table("statistics/by_task").to_pandas()
    errors = compared.query("label == 'median'")["one_setting_error"].tolist()
    assert errors == pytest.approx([expected] * 3, rel=1e-9)


@each_folder
@pytest.mark.parametrize("in_place", [False, True])
def test_a_folder_runs_again_to_the_same_numbers(name, in_place):
    # A record cannot name a function, so its owner gives the same experiment again.
    is_pickled = name == "pickled"
    experiment = runpy.run_path("write.py")["PICKLED"] if is_pickled else f"{name}/resolved.yaml"
    top = offpolicy.run(experiment, name if in_place else "again", progress=False).folder
    for folder in with_its_tasks(name):
        again = offpolicy.load(top / Path(folder).relative_to(name))
        for table in stored_tables(folder):
            new, old = again.table(table).to_pandas(), stored(folder, table)
            assert set(old) <= set(new)
            if (name, table) == ("gymnasium", "best"):
                # The record reads what was rolled out from a file, and these two say so.
                old = old.drop(columns=["rerun_trajectories", "rerun_features"])
            if table.removeprefix("rerun/") in MEASURED:
                pd.testing.assert_frame_equal(new[old.columns], old, rtol=1e-9, atol=1e-12)
