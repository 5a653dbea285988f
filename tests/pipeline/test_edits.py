"""After any change, a folder is what a fresh one would be, and no finished work is redone."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from offpolicy.experiment.collection import read_experiments
from offpolicy.pipeline.suite import Suite
from offpolicy.simulation import scores as simulation

from support import (
    ROOT,
    SMALL,
    assert_same_tables,
    command,
    fresh_tables,
    run,
    stamps,
    table,
    write,
)


@pytest.fixture
def simulated(monkeypatch):
    """The sweep's instances, as they are simulated."""
    instances, simulate = [], simulation.simulate

    def counting(source, label, rows, runs):
        instances.extend(label.ids[rows].tolist() if runs.start == 0 else [])
        return simulate(source, label, rows, runs)

    monkeypatch.setattr(simulation, "simulate", counting)
    return instances


def grid(**values):
    return {"grid": SMALL["grid"] | values}


@pytest.mark.parametrize(
    ("change", "new_instances"),
    [
        ({"seed": 1}, 18),
        ({"steps": 401}, 18),
        ({"runs": 4}, 18),
        ({"task": {"name": "collision", "gamma": 0.8}}, 18),
        ({"measures": ["ve", "pbe"], "select_by": "pbe"}, 18),
        (grid(alpha=[2**-7, 2**-5, 2**-4, 1]), 6),
        (grid(alpha=[2**-7, 1]), 0),
        (grid(**{"lambda": [0.5, 0.9]}), 9),
        ({"algorithms": {"td": None}}, 0),
        ({"algorithms": SMALL["algorithms"] | {"etd": None}}, 6),
        ({"algorithms": {"td": {"algorithm": "etd"}}}, 6),
        ({"name": "other"}, 0),
    ],
)
@pytest.mark.usefixtures("no_statistics")
def test_a_change(change, new_instances, simulated):
    first = fresh_tables(SMALL)
    run(SMALL, "out")
    own = [
        Path("out", name)
        for name in ("notes.txt", "figures/mine.png", "shards/_notes.txt", "rerun/mine.csv")
    ]
    for path in own:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    simulated.clear()
    run(SMALL | change, "out")
    assert len(simulated) == new_instances
    assert_same_tables("out", fresh_tables(SMALL | change))
    for prefix in ("", "rerun/"):
        held = pd.read_parquet(f"out/{prefix}shards")["instance"]
        assert sorted(held) == sorted(table("out", f"{prefix}summary")["instance"])

    simulated.clear()
    assert_same_tables(run(SMALL, "out"), first)
    assert not simulated, "going back should find the old work"
    assert all(path.read_text() == "mine" for path in own)


def test_adding_an_algorithm_leaves_the_other_shards_alone():
    before = stamps(run(SMALL, "out").folder, "**/shards/*")
    run(SMALL | {"algorithms": SMALL["algorithms"] | {"etd": None}}, "out")
    assert before.items() < stamps("out", "**/shards/*").items()


def test_key_order_and_comments_change_nothing():
    run(write("study.yaml", SMALL), "out")
    before = stamps("out", "**/*.parquet")
    Path("study.yaml").write_text(
        "algorithms: {GTD: {eta: [64, 1]}, td: }  # reordered\n"
        "grid: {lambda: [0.9, 0], alpha: [1, 2^-4, 2^-7]}\nsteps: 4e2\nruns: 3\ntask: collision"
    )
    assert not Suite(read_experiments("study.yaml"), Path("out"), ["solve", "analyse"]).due
    assert stamps(run("study.yaml", "out").folder, "**/*.parquet") == before


def test_an_input_file_counts_by_its_content(simulated):
    features, study = np.eye(8)[:, :6], SMALL | {"features": "features.npy"}
    np.save("features.npy", features)
    run(study, "out")
    np.save("features.npy", features.astype(np.int8))
    run(study, "out")
    assert len(simulated) == 18
    np.save("features.npy", features[::-1])
    assert_same_tables(run(study, "out"), fresh_tables(study))


def test_stale_figures_do_not_outlive_a_change():
    study = SMALL | {"algorithms": "td", "grid": {"alpha": 0.1, "lambda": 0}}  # It has few figures.
    run(study, "out", figures=True)
    assert Path("out/report.html").exists()
    run(study | {"seed": 1}, "out")
    assert not [*Path("out").glob("figures/*"), *Path("out").glob("report.html")]


@pytest.mark.parametrize(
    ("file", "old", "new", "redone"),
    [
        ("algorithms/rules.py", "- reg * s.v", "- 2 * s.v", "gtd"),
        ("simulation/scores.py", "/ self.final_evaluations", "/ 7", "gtd td"),
        # It moves no draw of these runs, so the shards are kept.
        ("engine/llvm/sampler.py", "np.ceil(", "np.floor(", ""),
        ("engine/dense/kernel.py", "    def flush(", "    # A comment.\n    def flush(", ""),
        ("figures/style.py", "#CC3311", "#CC3312", ""),
    ],
)
@pytest.mark.usefixtures("no_statistics")
def test_an_edit_to_the_package(file, old, new, redone):
    run(write("study.yaml", SMALL), "out")
    path = Path(shutil.copytree(ROOT / "src/offpolicy", "offpolicy")) / file
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    before = stamps("out")
    script = "import offpolicy.cli.main as cli; print(cli.__file__); raise SystemExit(cli.main())"
    words = "run", "study.yaml", "--out", "out", "--no-figures"
    said = command("-c", script, *words, program=[sys.executable]).stdout
    assert said.startswith(str(Path.cwd()))
    new = (name for name, stamp in stamps("out").items() if stamp not in before.values())
    changed = {name.partition("-")[0] for name in new}
    assert changed == set(redone.split())
