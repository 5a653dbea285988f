"""Lists the papers, and finds a study's paper and figures. It loads no Matplotlib or pandas."""

from typing import Any

from offpolicy.experiment.experiment import Experiment
from offpolicy.figures.entries import STUDY_FIGURES, SUITE_FIGURES, AnyOutline, FigureEntry
from offpolicy.papers import collision, mountain_car, touati, two_loops
from offpolicy.papers.paper import Paper
from offpolicy.store.outline import Outline, SuiteOutline

PAPERS = [collision.PAPER, mountain_car.PAPER, touati.PAPER, two_loops.PAPER]


def paper_of(experiment: Experiment) -> Paper | None:
    """Returns the paper whose study the experiment repeats, if there is one."""
    return next((paper for paper in PAPERS if paper.recognises(experiment)), None)


def paper_cited(citation: str) -> Paper | None:
    return next((paper for paper in PAPERS if paper.citation == citation), None)


def all_study_figures() -> list[FigureEntry[Outline]]:
    return STUDY_FIGURES + [entry for paper in PAPERS for entry in paper.study_figures]


def all_suite_figures() -> list[FigureEntry[SuiteOutline]]:
    return SUITE_FIGURES + [entry for paper in PAPERS for entry in paper.suite_figures]


def figures_of(outline: Outline | SuiteOutline) -> list[FigureEntry[Any]]:
    """Returns the figures that a study or a comparison across tasks has, in the report's order."""
    if isinstance(outline, Outline):
        return _applying(all_study_figures(), outline)
    return _applying(all_suite_figures(), outline)


def _applying(
    entries: list[FigureEntry[AnyOutline]], outline: AnyOutline
) -> list[FigureEntry[Any]]:
    """Returns the entries that apply. A later one takes the place of an earlier one of its name."""
    by_name = {entry.name: entry for entry in entries if entry.applies(outline)}
    return list(by_name.values())
