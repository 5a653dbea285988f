"""Writes the one report on all the tasks, with its figures."""

from collections.abc import Iterator
from pathlib import Path

from offpolicy.figures.across_figures import save_across
from offpolicy.pipeline.workbench import Workbench
from offpolicy.report.across_page import write_overview
from offpolicy.store.across_tables import ComparisonView


def write(name: str, top: Path, benches: Iterator[Workbench], draft: Path, cores: int) -> None:
    view = ComparisonView(top)
    studies = [task.study for task in view.tasks]
    write_overview(name, view, save_across(top, draft), studies, draft)
