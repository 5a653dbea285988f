"""Solves the task exactly."""

from pathlib import Path

from offpolicy.analysis.solutions import write_solutions
from offpolicy.pipeline.workbench import Workbench
from offpolicy.store.view import View


def write(bench: Workbench, draft: Path, cores: int) -> None:
    write_solutions(View(bench.folder), bench.experience, draft)
