"""Writes the table `stream`, which says what a stream's errors were measured on."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from offpolicy.measures.catalogue import needing
from offpolicy.measures.returns import over_runs
from offpolicy.simulation.stream_source import StreamSource
from offpolicy.store.best import Best
from offpolicy.store.statistics import StreamFacts, write_rows


def write_stream_facts(best: Best, source: StreamSource, draft: Path) -> None:
    """Writes the table's one row, with the evaluation states of the first run."""
    stream = source.stream
    states, stderr = 0, 0.0
    if needing("values", source.measures.names):
        evaluation = stream.evaluation(0)
        states = len(evaluation.values)
        stderr = float(np.sqrt(evaluation.shares @ evaluation.stderrs**2))
    every = source.schedule.every
    facts = StreamFacts(stream.size, stream.active, every, stream.held_out, states, stderr)
    facts = replace(facts, on_policy=stream.is_on_policy, outside_box=stream.outside_box)
    if best.returns:
        counted, effective, _, floor = over_runs(best.returns)
        facts = replace(facts, returns=counted, effective_returns=effective, return_floor=floor)
    write_rows(draft, StreamFacts, [facts])
