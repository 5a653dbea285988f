"""The table `stream`, which says what a stream's errors were measured on."""

from pathlib import Path

import numpy as np

from offpolicy.experiment.experiment import Experiment
from offpolicy.measures.catalogue import needing
from offpolicy.store.statistics import StreamFacts, write_rows


def write_stream_facts(experiment: Experiment, draft: Path) -> None:
    stream, states, stderr = experiment.stream, 0, 0.0
    assert stream is not None
    if needing("values", experiment.measures):
        evaluation = stream.evaluation(0)
        states = len(evaluation.values)
        stderr = float(np.sqrt(evaluation.shares @ evaluation.stderrs**2))
    every = experiment.schedule.every
    facts = StreamFacts(stream.size, stream.active, every, stream.held_out, states, stderr)
    write_rows(draft, StreamFacts, [facts])
