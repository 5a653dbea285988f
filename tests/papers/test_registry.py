"""One entry adds a paper with its figures, to the planner, the steps and the pages alike."""

import sys

from offpolicy.common.digests import imported_by
from offpolicy.experiment.reading import read_experiment
from offpolicy.figures.drawing import Drawing, Panel
from offpolicy.figures.entries import FigureEntry
from offpolicy.papers import registry
from offpolicy.papers.paper import Paper
from offpolicy.papers.verdicts import Finding
from offpolicy.pipeline.step_table import STEPS

from support import SMALL, run, table

STUDY = SMALL | {"algorithms": {"td": {"alpha": 0.01, "lambda": 0}}}


def label_count(view):
    return Drawing("How many labels.", [Panel("", lambda ax: ax.bar(0, len(view.labels)))])


def test_a_paper_adds_its_claims_and_figures(monkeypatch):
    entry = FigureEntry("label_count", lambda: sys.modules[__name__], "How many are there?")
    claim = Finding("labels", 1, 0, "holds").row("There is a label")
    paper = Paper("A paper", lambda _: True, lambda view, _: [claim], [entry], [entry])
    monkeypatch.setattr(registry, "PAPERS", [paper])

    experiment = read_experiment(STUDY)
    assert "statistics/claims.parquet" in STEPS["analyse"].files(experiment)
    assert "figures/label_count.pdf" in STEPS["draw"].files(experiment)
    assert "figures/label_count.pdf" in STEPS["overview"].files(experiment)

    keys = {key: value for key, value in STUDY.items() if key != "task"}
    top = run(keys | {"tasks": ["boyan"]}, "out", figures=True).folder
    assert table(top / "boyan", "statistics/claims")["claim"].tolist() == ["There is a label"]
    for folder in (top, top / "boyan"):
        assert (folder / "figures/label_count.pdf").is_file()
        page = (folder / "report.html").read_text()
        assert "How many labels." in page
        assert "How many are there?" in page


def test_the_digests_of_the_drawing_steps_cover_each_figure_s_code():
    by_step = {"draw": registry.all_study_figures(), "overview": registry.all_suite_figures()}
    for step, entries in by_step.items():
        covered = set(map(str, imported_by(f"offpolicy.pipeline.steps.{step}")))
        assert {entry.load_module().__file__ for entry in entries} <= covered
