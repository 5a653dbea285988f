"""Programs written against a release keep working, and the results that it stored open."""

import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import offpolicy
from offpolicy.cli.main import main

from support import (
    ROOT,
    SMALL,
    assert_same_tables,
    command,
    fresh_tables,
    run,
    table,
    warm_command,
    write,
)

PROGRAMS = sorted(Path(__file__).parent.glob("release_*.py"))
STORED = sorted(ROOT.glob("tests/stored/format-*"))
# What was measured, as against what is concluded from it, which a later release may correct.
MEASURED = ("summary", "runs", "curves", "best", "exact", "values", "learned_values", "task")


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda program: program.stem)
def test_a_program_written_against_a_release(program):
    # The commands that a program starts are warm if it is.
    launch = warm_command if "subprocess" in program.read_text() else command
    launch(program, program=[sys.executable])


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.name)
def test_stored_results_open_plot_and_compare(folder):
    stored = offpolicy.load(folder)
    assert all(stored.table(name).num_rows for name in stored.tables)
    assert {"ranking", "sensitivity", "rerun", "values"} <= stored.figures.keys()
    for name in stored.figures:
        plt.close(stored.plot(name))
    run(folder / "resolved.yaml", "again")
    assert main(["compare", str(folder), "again", "--out", "both"]) == 0
    errors = table("both", "comparison").groupby("label")["error"]
    assert errors.count().tolist() == [2, 2]
    assert errors.min().tolist() == pytest.approx(errors.max().tolist(), rel=1e-9)


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.name)
def test_stored_results_run_again_in_place_to_the_same_numbers(folder):
    stored = offpolicy.load(folder)
    again = run(Path(shutil.copytree(folder, "copy"), "resolved.yaml"), "copy")
    for name in stored.tables:
        old, new = stored.table(name).to_pandas(), again.table(name).to_pandas()
        assert set(old) <= set(new)
        if name.removeprefix("rerun/") in MEASURED:
            pd.testing.assert_frame_equal(old, new[old.columns], rtol=1e-7)


def test_a_copy_of_the_snakefile_of_release_0_2_runs_a_study():
    """The docs invite users to add their own rules to it."""
    write("study.yaml", SMALL)
    snakefile = Path(__file__).with_name("release_0_2.smk")
    options = "--snakefile", snakefile, "-c2", "--configfile", "study.yaml", "--until", "reduce"
    warm_command(*options, program=[sys.executable, "-m", "snakemake"])
    assert_same_tables("results/study", fresh_tables(SMALL))
