"""Rolls out a Gymnasium environment once for all instances, and values its evaluation states."""

from pathlib import Path

from offpolicy.pipeline.workbench import Workbench
from offpolicy.tasks.streams.rolled_out import RolledOut


def write(bench: Workbench, draft: Path, cores: int) -> None:
    stream = bench.experiment.stream
    assert isinstance(stream, RolledOut)
    stream.roll_out(draft, cores)
