"""The files that the workflow declares are the files that the steps write."""

import importlib
import sys
from types import SimpleNamespace

import pytest

from offpolicy.experiment.reading import read_experiment
from offpolicy.pipeline.outputs import files_of, outline_of
from offpolicy.simulation.kinds import source_of
from offpolicy.store.view import View

from support import SMALL, command, run

STUDIES = {
    "one instance": {"algorithms": {"td": {"alpha": 0.1, "lambda": 0.5}}},
    "every kind of figure": {
        "measures": ["ve", "pbe"],
        "grid": {"alpha": 0.01, "lambda": [0, 0.5, 1]},
        "algorithms": {"etd_beta": {"beta": [0, 1]}, "gtd": {"eta": [1, 2]}, "gtd2": {"eta": 1}}
        | {"tdrc": {"reg": [0.1, 1]}},
    },
    "too large to solve": {
        "task": {"name": "collision", "features": 2600},
        "steps": 5,
        "algorithms": {"td": {"alpha": 1e-4, "lambda": [0, 0.5, 1]}},
    },
}


@pytest.mark.parametrize("study", STUDIES)
def test_declared_files_are_written(study, tmp_path):
    experiment = read_experiment(SMALL | STUDIES[study])
    results = run(SMALL | STUDIES[study])
    assert View(results.folder).outline == outline_of(experiment)
    bench = SimpleNamespace(
        folder=results.folder, experiment=experiment, experience=source_of(experiment)
    )
    for step in ("solve", "analyse", "report"):
        (draft := tmp_path / step).mkdir()
        module = importlib.import_module(f"offpolicy.pipeline.steps.{step}")
        module.write(bench, draft, 1)
        written = {str(file.relative_to(draft)) for file in draft.rglob("*.*")}
        assert written == set(files_of(step, experiment))
    figures = {f"figures/{name}.{suffix}" for name in results.figures for suffix in ("png", "pdf")}
    assert figures == set(files_of("draw", experiment))
    assert all(results.figures.values()), "each has a panel"
    assert ("values" in results.figures) == (study != "too large to solve")


def test_forked_processes_draw_the_declared_files(tmp_path):
    keys = SMALL | STUDIES["one instance"]
    results = run(keys)
    code = (
        "import sys, pathlib, types, offpolicy.pipeline.steps.draw as draw;"
        "draw.write(types.SimpleNamespace(folder=pathlib.Path(sys.argv[1])), pathlib.Path(), 2)"
    )
    command("-c", code, results.folder, program=[sys.executable])
    written = {str(file.relative_to(tmp_path)) for file in tmp_path.glob("figures/*")}
    assert written == set(files_of("draw", read_experiment(keys)))


def test_declaring_files_loads_no_heavy_library():
    code = "import sys, offpolicy.pipeline.outputs, offpolicy.report.terminal; print(*sys.modules)"
    loaded = command("-c", code, program=[sys.executable]).stdout.split()
    assert not {"matplotlib", "scipy", "pandas", "polars"} & set(loaded)
