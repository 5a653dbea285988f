"""The files that the workflow declares are the files that the steps write."""

import importlib
import sys

import pytest

from offpolicy.experiment.reading import read_experiment
from offpolicy.pipeline.assignment import Assignment
from offpolicy.pipeline.outputs import of_draw, outline_of
from offpolicy.pipeline.plan import Plan, StudyPlan, WorkItem, module_of
from offpolicy.pipeline.step_table import STEPS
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
    plan = Plan("study", {".": StudyPlan(experiment, [], [])}, {}, (), 1)
    for step in ("solve", "analyse", "report"):
        (draft := tmp_path / step).mkdir()
        assignment = Assignment(plan, WorkItem(step, ".", 0, 0, []), results.folder, draft, 1)
        importlib.import_module(module_of(step)).write(assignment)
        written = {str(file.relative_to(draft)) for file in draft.rglob("*.*")}
        assert written == set(STEPS[step].files(experiment))
    figures = {f"figures/{name}.{suffix}" for name in results.figures for suffix in ("png", "pdf")}
    assert figures == set(of_draw(experiment))
    assert all(results.figures.values()), "each has a panel"
    assert ("values" in results.figures) == (study != "too large to solve")


def test_forked_processes_draw_the_declared_files(tmp_path):
    keys = SMALL | STUDIES["one instance"]
    results = run(keys)
    code = (
        "import sys, pathlib, types, offpolicy.pipeline.steps.draw as draw;"
        "folder, draft = pathlib.Path(sys.argv[1]), pathlib.Path();"
        "draw.write(types.SimpleNamespace(folder=folder, draft=draft, cores=2, reuse=None))"
    )
    command("-c", code, results.folder, program=[sys.executable])
    written = {str(file.relative_to(tmp_path)) for file in tmp_path.glob("figures/*")}
    assert written == set(of_draw(read_experiment(keys)))


def test_declaring_files_and_printing_the_answer_load_no_heavy_library():
    code = (
        "import sys, pathlib, offpolicy.pipeline.outputs, offpolicy.report.folder_answer as answer;"
        "answer.shown(pathlib.Path(sys.argv[1])); print(*sys.modules)"
    )
    results = run(SMALL)
    loaded = command("-c", code, results.folder, program=[sys.executable]).stdout.split()
    assert not {"matplotlib", "scipy", "pandas", "polars"} & set(loaded)
