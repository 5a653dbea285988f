"""Writes the page, and the table of winners."""

from pathlib import Path

from offpolicy.report.page import write_report
from offpolicy.simulation.experience import Experience
from offpolicy.store.view import View


def write(folder: Path, experience: Experience, draft: Path, cores: int) -> None:
    write_report(View(folder), draft)
