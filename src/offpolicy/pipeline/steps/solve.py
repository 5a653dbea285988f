"""Solves the task exactly."""

from pathlib import Path

from offpolicy.analysis.solutions import write_solutions
from offpolicy.simulation.experience import Experience
from offpolicy.store.view import View


def write(folder: Path, experience: Experience, draft: Path, cores: int) -> None:
    write_solutions(View(folder), experience, draft)
