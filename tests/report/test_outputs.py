"""The files that the workflow declares are the files that the steps write."""

import importlib
import sys

import pytest

from offpolicy.experiment.reading import read_experiment
from offpolicy.pipeline.outputs import files_of, outline_of
from offpolicy.simulation.experience import Experience
from offpolicy.store.view import View

from support import SMALL, command, run

STUDIES = {
    "one instance": {"algorithms": {"td": {"alpha": 0.1, "lambda": 0.5}}},
    "too large to solve": {
        "task": {"name": "collision", "features": 4000},
        "steps": 5,
        "algorithms": {"td": {"alpha": 1e-4, "lambda": [0, 1]}},
    },
}


@pytest.mark.parametrize("study", STUDIES)
def test_declared_files_are_written(study, tmp_path):
    experiment = read_experiment(SMALL | STUDIES[study])
    results = run(SMALL | STUDIES[study])
    assert View(results.folder).outline == outline_of(experiment)
    for step in ("solve", "analyse", "draw", "report"):
        (draft := tmp_path / step).mkdir()
        module = importlib.import_module(f"offpolicy.pipeline.steps.{step}")
        module.write(results.folder, Experience(experiment), draft, 1)
        written = {str(file.relative_to(draft)) for file in draft.rglob("*.*")}
        assert written == set(files_of(step, experiment))


def test_declaring_files_loads_no_heavy_library():
    code = "import sys, offpolicy.pipeline.outputs, offpolicy.report.terminal; print(*sys.modules)"
    loaded = command("-c", code, program=[sys.executable]).stdout.split()
    assert not {"matplotlib", "scipy", "pandas", "polars"} & set(loaded)
