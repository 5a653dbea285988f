"""An edit to any module that can change a file makes that file stale."""

import json
import shutil
import sys
from pathlib import Path

import pytest

from offpolicy.common import digests
from offpolicy.experiment.reading import read_experiment
from offpolicy.pipeline.study import Study

from support import ROOT, SMALL, command, write

PACKAGE = ROOT / "src/offpolicy"
# Runs a study in one thread, and notes each file of the package whose code a step runs.
TRACED = """
import json, sys
from pathlib import Path
import offpolicy
from offpolicy.experiment.collection import read_experiments
from offpolicy.pipeline.suite import Suite
from offpolicy.pipeline.worker import Worker

suite = Suite(read_experiments("study.yaml"), Path("out"))
plan, ran = suite.plan(1), {}
with suite.locked():
    suite.start(plan)
    for job in plan.jobs.values():
        __import__(f"offpolicy.pipeline.steps.{job.step}")
        files = ran.setdefault(job.step, set())
        sys.settrace(lambda frame, *_: files.add(frame.f_code.co_filename))
        Worker(suite.workspace).do(job.name)
        sys.settrace(None)
package = offpolicy.__file__.removesuffix("__init__.py")
inside = lambda files: [f.removeprefix(package) for f in files if f.startswith(package)]
print(json.dumps({step: inside(files) for step, files in ran.items()}))
"""
# What a job runs only to find its work and to put a finished file in place.
CARRIERS = {"pipeline/worker.py", "store/folder.py", "common/waiting.py", "common/parallel.py"}
STUDY = SMALL | {"measures": ["ve", "pbe"], "runs": 2, "steps": 50}


@pytest.fixture(scope="module")
def executed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("traced")
    write(folder / "study.yaml", STUDY)
    return json.loads(command("-c", TRACED, program=[sys.executable], cwd=folder).stdout)


@pytest.fixture
def identities(monkeypatch):
    """Gives what names each step's files, after an edit to a copy of the package."""
    copy = Path(shutil.copytree(PACKAGE, "offpolicy")).absolute()
    experiment = read_experiment(STUDY)
    monkeypatch.setattr(digests, "_PACKAGE", copy)

    def forget():
        for function in (digests._source, digests._imports, digests.source_digest):
            function.cache_clear()
        digests.logic_digest.cache_clear()

    def after_editing(name=None):
        if name:
            with (copy / name).open("a") as file:
                file.write("\nEDITED = True\n")
        digests.source_digest.cache_clear()
        digests.logic_digest.cache_clear()
        study = Study(experiment, Path("out"))
        return study.keys | {
            step: getattr(study.survey, step)[0].path for step in ("sweep", "rerun")
        }

    forget()
    yield after_editing
    forget()


def test_an_edit_to_any_code_that_a_step_runs_redoes_the_step(executed, identities):
    assert {"engine/dense/kernel.py", "engine/llvm/sampler.py", "tasks/mdp/model.py"} <= set(
        executed["sweep"]
    )
    before = identities()
    for name in sorted({name for names in executed.values() for name in names} - CARRIERS):
        after = identities(name)
        steps = [step for step, names in executed.items() if name in names]
        assert [step for step in steps if after[step] == before[step]] == [], name
        before = after


def test_an_edit_to_figures_or_statistics_simulates_nothing(identities):
    before = identities()
    for file in (*PACKAGE.glob("figures/*.py"), *PACKAGE.glob("report/*.py")):
        after = identities(file.relative_to(PACKAGE))
        assert [after[step] == before[step] for step in ("sweep", "rerun")] == [True, True], file


def test_a_sweep_job_loads_no_dataframe_and_draws_nothing():
    write("study.yaml", STUDY)
    script = TRACED.replace('Path("out"))', 'Path("out"), ["reduce"])').replace(
        "plan.jobs.values()", "plan.jobs_of(*plan.due)"
    )
    loaded = command("-c", f"{script}\nprint(*sys.modules)", program=[sys.executable]).stdout
    assert not {"pandas", "polars", "matplotlib", "scipy", "snakemake"} & set(loaded.split())
