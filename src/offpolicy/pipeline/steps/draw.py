"""Draws the figures from the tables."""

from pathlib import Path

from offpolicy.figures.gallery import save_figures
from offpolicy.papers.gallery import figures_of
from offpolicy.pipeline.workbench import Workbench


def write(bench: Workbench, draft: Path, cores: int) -> None:
    save_figures(figures_of(bench.folder), draft / "figures", cores)
