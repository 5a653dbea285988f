"""The code in the docs and in examples/ runs."""

import re
import runpy
import shlex
import shutil
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import yaml

import offpolicy
from offpolicy.common.errors import InputWarning
from offpolicy.experiment.collection import read_experiments
from offpolicy.experiment.reading import read_experiment

from support import ROOT, SMALL, run, table, warm_command

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "examples/README.md"]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE
    )


def test_the_tutorial():
    rule, *notebook = blocks("docs/tutorial.md", "python")
    (study,) = blocks("docs/tutorial.md", "yaml")
    Path("my_rules.py").write_text(rule)
    Path("mine.yaml").write_text(study)
    for line in "".join(blocks("docs/tutorial.md", "sh")).splitlines():
        program, *arguments = shlex.split(line, comments=True)
        assert program == "offpolicy"
        if arguments == ["run", "my_rules.py"]:  # It takes a minute, so test_installed.py runs it.
            arguments[0] = "plan"
        warm_command(*arguments)
    assert "Normalised TD" in Path("results/mine/report.html").read_text()
    with warnings.catch_warnings(action="error", category=InputWarning):
        exec("".join([rule, *notebook]), {})


def test_the_tables_of_the_algorithms_page():
    example, _ = blocks("docs/algorithms.md", "python")
    exec(f"import numpy as np, offpolicy\n{example}", names := {})
    with warnings.catch_warnings(action="error", category=InputWarning):
        results = offpolicy.sweep(names["emphatic"], alpha=2**-7, runs=1, steps=300)
    assert not table(results, "summary")["unstable"].any()


def test_the_class_of_the_algorithms_page():
    _, example = blocks("docs/algorithms.md", "python")
    exec(f"import collections, numpy as np, offpolicy\n{example}", names := {})
    with pytest.warns(InputWarning, match="MedianTD runs uncompiled"):
        results = offpolicy.sweep(names["MedianTD"], alpha=2**-7, runs=1, steps=300)
    assert not table(results, "summary")["unstable"].any()


def test_the_readme_reads_results(capsys):
    run(SMALL, "results/collision")
    exec(blocks("README.md", "python")[0], {})
    assert "gtd" in capsys.readouterr().out


def test_the_api_page():
    exec("".join(blocks("docs/python.md", "python")), {})
    assert Path("results/notebook/best.parquet").exists()


def test_the_page_on_figures_for_a_paper():
    run(SMALL | {"algorithms": ["td", "etd", "tdrc"]}, "results/quick")
    (example,) = blocks("docs/paper.md", "python")
    with matplotlib.rc_context():
        exec(example, {})
    assert len([line for line in example.splitlines() if line]) < 10
    assert b"/Type3" not in Path("figure.pdf").read_bytes()


def test_the_yaml_of_the_reference_pages():
    Path("task.yaml").write_text(blocks("docs/tasks.md", "yaml")[-1])
    assert read_experiment(SMALL | {"task": "task.yaml"}).model.values.any()
    Path("study.yaml").write_text(blocks("docs/experiments.md", "yaml")[0])
    assert read_experiment("study.yaml").instances > 0
    Path("many.yaml").write_text(blocks("docs/many-tasks.md", "yaml")[0])
    listed = blocks("docs/many-tasks.md", "text")[0]
    assert all(f" {folder}/" in listed for folder in read_experiments("many.yaml").by_folder)


@pytest.mark.parametrize("name", ["adaptive", "true_online", "own_task"])
def test_example_experiments(name):
    best = table(run(ROOT / f"examples/{name}.yaml"), "best")
    assert not best["rerun_unstable"].any()


def test_the_example_of_sensors():
    example = ROOT / "examples/sensors.py"
    assert len(example.read_text().splitlines()) < 15
    results = runpy.run_path(example)["results"]
    # The angle's steps are normal, so the discounted light to come is a geometric series.
    turn = np.exp(0.1j - 0.05**2 / 2)
    true = 10 + (np.array([-1j, 1j]) * turn / (1 - 0.9 * turn)).real
    np.testing.assert_allclose(results.predict([[1, -1], [1, 1]], "td"), true, atol=0.5)

    # The page on logs has the same study, and one with many questions.
    one, many = map(yaml.safe_load, blocks("docs/logs.md", "yaml"))
    assert read_experiment(one).instances == len(table(results, "summary"))
    exec(blocks("docs/logs.md", "python")[0], {})
    assert len(read_experiments(many).by_folder) == 4


def test_the_example_notebook():
    runpy.run_path(shutil.copy(ROOT / "examples/notebook.py", "."))
    assert Path("ring.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_page_on_measures():
    Path("my_measures.py").write_text(blocks("docs/measures.md", "python")[0])
    Path("study.yaml").write_text(blocks("docs/measures.md", "yaml")[0])
    assert set(table(run("study.yaml"), "best")["measure"]) == {"worst_state"}


@pytest.mark.filterwarnings("error::offpolicy.common.errors.InputWarning")
def test_the_page_on_streams():
    exec(blocks("docs/streams.md", "python")[0], {})
