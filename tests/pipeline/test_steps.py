"""A step is one row of the table, and one module."""

import shutil
import sys
from pathlib import Path

import pytest

from offpolicy.pipeline.step_table import STEPS

from support import ROOT, SMALL, command, write

ROW = """
STEPS["count"] = Step(
    "count", "Count the rows.", "count", ("reduce",), "study", files=lambda _: ["count.txt"]
)
"""
MODULE = """
import pyarrow.parquet as pq

def write(assignment):
    rows = pq.read_metadata(assignment.folder / "summary.parquet").num_rows
    (assignment.draft / "count.txt").write_text(str(rows))
"""


def test_each_step_comes_after_those_that_it_needs():
    names = list(STEPS)
    for position, step in enumerate(STEPS.values()):
        assert set(step.needs) <= set(names[:position]), step.name


def test_a_new_row_and_its_module_are_a_rule_of_the_workflow(monkeypatch):
    for name in ("src", "workflow"):
        shutil.copytree(ROOT / name, Path("clone", name))
    shutil.copy(ROOT / "Snakefile", "clone")
    pipeline = Path("clone/src/offpolicy/pipeline")
    with (pipeline / "step_table.py").open("a") as table:
        table.write(ROW)
    (pipeline / "steps/count.py").write_text(MODULE)
    monkeypatch.setenv("PYTHONPATH", str(Path("clone/src").absolute()))

    write("study.yaml", SMALL)
    command("run", "study.yaml", "--out", "out", "--until", "count")
    assert Path("out/count.txt").read_text() == "18"


@pytest.mark.parametrize("task", ["collision", {"name": "mountain_car", "tiles": 20}], ids=str)
def test_planning_built_in_rules_loads_no_llvm(task):
    write("study.yaml", SMALL | {"task": task})
    script = (
        "import sys, pathlib, offpolicy.api, offpolicy.launch.driver\n"
        "from offpolicy.experiment.collection import read_experiments\n"
        "from offpolicy.pipeline.suite import Suite\n"
        "assert Suite(read_experiments('study.yaml'), pathlib.Path('out')).plan(2).due\n"
        "print(*sys.modules)"
    )
    loaded = command("-c", script, program=[sys.executable]).stdout.split()
    assert "offpolicy.pipeline.costs" in loaded
    assert "llvmlite" not in loaded
