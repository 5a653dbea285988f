"""Draws the figures from the tables."""

from pathlib import Path

from offpolicy.figures.gallery import save_figures
from offpolicy.simulation.experience import Experience


def write(folder: Path, experience: Experience, draft: Path, cores: int) -> None:
    save_figures(folder, draft / "figures", 0, 1)
