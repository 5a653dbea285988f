"""Rolls out a Gymnasium environment once for all instances, and values its evaluation states."""

from pathlib import Path

from offpolicy.pipeline.workbench import Workbench
from offpolicy.tasks.gymnasium.rolled_out import RolledOut
from offpolicy.tasks.gymnasium.rolling_out import roll_out


def write(bench: Workbench, draft: Path, cores: int) -> None:
    stream = bench.experiment.stream
    assert isinstance(stream, RolledOut)
    roll_out(stream, draft, cores)
