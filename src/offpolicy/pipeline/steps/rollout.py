"""Rolls out a Gymnasium environment once for all instances, and values its evaluation states."""

from pathlib import Path

from offpolicy.pipeline.workbench import Workbench
from offpolicy.tasks.streams.rolled_out import RolledOut
from offpolicy.tasks.streams.rollout import roll_out
from offpolicy.tracer.own_rule import reach_of


def write(bench: Workbench, draft: Path, cores: int) -> None:
    stream = bench.experiment.stream
    assert isinstance(stream, RolledOut)
    roll_out(stream, draft, cores, snapshot=lambda value: reach_of(value).digest)
