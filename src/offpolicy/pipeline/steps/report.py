"""Writes the page, and the table of winners."""

from pathlib import Path

from offpolicy.papers.registry import figures_of
from offpolicy.pipeline.workbench import Workbench
from offpolicy.report.page import write_report
from offpolicy.store.view import View


def write(bench: Workbench, draft: Path, cores: int) -> None:
    view = View(bench.folder)
    write_report(view, [bench.folder / entry.png for entry in figures_of(view.outline)], draft)
