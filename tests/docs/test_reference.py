"""The reference has all that the code declares, and its examples run."""

import re
import runpy
from pathlib import Path

import pytest
import yaml
from generate import PAGES, up_to_date
from pages import blocks

import offpolicy
from offpolicy.common.errors import InputWarning
from offpolicy.experiment import reading
from offpolicy.experiment.collection import read_experiments
from offpolicy.experiment.reading import read_experiment
from offpolicy.papers.registry import all_study_figures, all_suite_figures
from offpolicy.tasks.gymnasium.environment_keys import ENVIRONMENT_KEYS
from offpolicy.tasks.logs import stream_keys
from offpolicy.tasks.mdp import description

from support import ROOT, SMALL, run, table

pytestmark = pytest.mark.filterwarnings("error::offpolicy.common.errors.InputWarning")
ALL_PAGES = [*PAGES, *(ROOT / x / "README.md" for x in ("examples", "results"))]


def text_of(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def anchors(page):
    """Returns what GitHub makes of a page's headings."""
    headings = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_page_is_up_to_date_and_its_links_lead_somewhere(page):
    text = text_of(page)
    assert text == up_to_date(text), "Run `make docs`."
    for link in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"]+)', text):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@pytest.mark.parametrize(
    ("page", "keys"),
    [
        ("experiments.md", reading.KEYS),
        ("tasks.md", description.KEYS),
        ("logs.md", stream_keys._KEYS),
        ("streams.md", ENVIRONMENT_KEYS),
    ],
)
def test_each_key_has_a_row(page, keys):
    first_cells = re.findall(r"^\| ([^|]*)", text_of(f"reference/{page}"), re.MULTILINE)
    assert [key for key in keys if f"`{key}`" not in "".join(first_cells)] == []


def test_the_gallery_has_each_figure_and_its_pictures_are_small():
    shown = re.findall(r'^`(\w+)\.plot\("(\w+)"\)`', text_of("gallery.md"), re.MULTILINE)
    assert {name for of, name in shown if of != "many"} == {x.name for x in all_study_figures()}
    assert {name for of, name in shown if of == "many"} == {x.name for x in all_suite_figures()}
    assert max(x.stat().st_size for x in ROOT.glob("docs/images/gallery/*")) < 60_000


def test_the_rules():
    names = {}
    exec("".join(blocks("reference/rules.md", "python")), names)
    results = offpolicy.sweep(names["emphatic"], alpha=2**-7, runs=1, steps=300)
    assert not table(results, "summary")["unstable"].any()
    with pytest.warns(InputWarning, match="MedianTD runs uncompiled"):
        results = offpolicy.sweep(names["MedianTD"], alpha=2**-7, runs=1, steps=300)
    assert not table(results, "summary")["unstable"].any()


def test_python():
    exec("".join(blocks("reference/python.md", "python")), {})
    assert Path("results/walks/comparison.parquet").exists()


def test_the_experiments():
    one, many = map(yaml.safe_load, blocks("reference/experiments.md", "yaml"))
    assert set(read_experiment(one).labels) == {"td", "gtd", "tdrc_tuned", "etd"}
    (listed,) = blocks("reference/experiments.md", "text")
    assert all(f" {folder}/" in listed for folder in read_experiments(many).by_folder)


def test_the_finite_environment():
    (keys,) = map(yaml.safe_load, blocks("reference/tasks.md", "yaml"))
    assert len(read_experiment(SMALL | keys).model.states) == 64


def test_the_questions_of_one_log():
    runpy.run_path(ROOT / "examples/robot_log.py")
    (keys,) = map(yaml.safe_load, blocks("reference/logs.md", "yaml"))
    assert len(read_experiments(keys).by_folder) == 4


def test_the_measure():
    Path("my_measures.py").write_text(blocks("reference/measures.md", "python")[0])
    Path("study.yaml").write_text(blocks("reference/measures.md", "yaml")[0])
    assert set(table(run("study.yaml"), "best")["measure"]) == {"worst_state"}


def test_the_stream():
    exec(blocks("reference/streams.md", "python")[0], names := {})
    assert len(table(names["results"], "summary")) == 5
