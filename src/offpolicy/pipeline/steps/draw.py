"""Draws the figures from the tables."""

from pathlib import Path

from offpolicy.papers.gallery import figures_of
from offpolicy.simulation.experience import Experience


def write(folder: Path, experience: Experience, draft: Path, cores: int) -> None:
    for name, figure in figures_of(folder).items():
        figure.save(draft / "figures", name)
