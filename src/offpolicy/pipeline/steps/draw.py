"""Draws the figures from the tables."""

from pathlib import Path

from offpolicy.figures.gallery import save_figures
from offpolicy.papers.gallery import figures_of
from offpolicy.simulation.experience import Experience


def write(folder: Path, experience: Experience, draft: Path, cores: int) -> None:
    save_figures(figures_of(folder), draft / "figures", cores)
