"""Works out the statistics."""

from pathlib import Path

from offpolicy.analysis.statistics import write_statistics
from offpolicy.simulation.experience import Experience
from offpolicy.store.view import View


def write(folder: Path, experience: Experience, draft: Path, cores: int) -> None:
    write_statistics(View(folder), experience, draft)
