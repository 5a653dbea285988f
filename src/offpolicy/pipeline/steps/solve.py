"""Solves the task exactly. Of a stream, it notes what was measured."""

from pathlib import Path

from offpolicy.analysis.exact.solutions import write_solutions
from offpolicy.analysis.stream_facts import write_stream_facts
from offpolicy.pipeline.workbench import Workbench
from offpolicy.store.best import Best


def write(bench: Workbench, draft: Path, cores: int) -> None:
    if bench.experiment.stream:
        write_stream_facts(bench.experiment, draft)
    else:
        write_solutions(Best(bench.folder), bench.experience, draft)
