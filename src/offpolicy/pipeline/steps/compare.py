"""Compares the labels across the tasks."""

from collections.abc import Iterator
from pathlib import Path

from offpolicy.analysis.suite.comparing import named_views, write_comparison
from offpolicy.pipeline.workbench import Workbench


def write(name: str, top: Path, benches: Iterator[Workbench], draft: Path, cores: int) -> None:
    experiments = {bench.folder: bench.experiment for bench in benches}
    views = named_views(list(experiments))
    write_comparison(views, lambda view, _: experiments[view.folder], top, draft, cores)
