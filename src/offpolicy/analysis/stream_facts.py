"""Writes the table `stream`, which says what a stream's errors were measured on."""

from pathlib import Path

import numpy as np

from offpolicy.measures.catalogue import needing
from offpolicy.simulation.stream_source import StreamSource
from offpolicy.store.statistics import StreamFacts, write_rows


def write_stream_facts(source: StreamSource, draft: Path) -> None:
    """Writes the table's one row, with the evaluation states of the first run."""
    stream = source.stream
    states, stderr = 0, 0.0
    if needing("values", source.measures.names):
        evaluation = stream.evaluation(0)
        states = len(evaluation.values)
        stderr = float(np.sqrt(evaluation.shares @ evaluation.stderrs**2))
    every = source.schedule.every
    facts = StreamFacts(stream.size, stream.active, every, stream.held_out, states, stderr)
    write_rows(draft, StreamFacts, [facts])
