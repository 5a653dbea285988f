"""Compares the labels across the tasks."""

from collections.abc import Iterator
from pathlib import Path

from offpolicy.analysis.across import compare_folders
from offpolicy.pipeline.workbench import Workbench
from offpolicy.store.frames import write_frame


def write(name: str, top: Path, benches: Iterator[Workbench], draft: Path) -> None:
    write_frame(draft / "comparison.parquet", compare_folders([bench.folder for bench in benches]))
