"""Writes the one report on all the tasks, with its figures."""

from collections.abc import Iterator
from pathlib import Path

from offpolicy.figures.across import save_comparison
from offpolicy.pipeline.workbench import Workbench
from offpolicy.store.frames import read_frame


def write(name: str, top: Path, benches: Iterator[Workbench], draft: Path) -> None:
    save_comparison(read_frame(top / "comparison.parquet"), draft)
