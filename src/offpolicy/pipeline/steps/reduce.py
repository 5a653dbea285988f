"""Turns the shards into summary, runs, curves and best."""

from pathlib import Path

from offpolicy.pipeline.tables import reduce
from offpolicy.pipeline.workbench import Workbench


def write(bench: Workbench, draft: Path, cores: int) -> None:
    reduce(bench.experiment, bench.folder, bench.study.sweep, bench.study.rerun, draft)
