"""Cuts a label's runs into parts, so that even a single instance can spread over many jobs.

Means are pooled from the parts, so the cuts decide their last bit. They follow from the rule and
the sizes of the task and the runs alone: never from the grid, the machine or the number of jobs.
"""

from itertools import pairwise

from offpolicy.experiment.label import Label
from offpolicy.experiment.model import Experiment
from offpolicy.tasks.model import feature_count

MOST_PARTS = 500
_PART_SECONDS = 0.5  # Of one instance, at least.
# Roughly what one instance's step takes: uncompiled, at the least, and for each number of state.
_UNCOMPILED_SECONDS, _LEAST_SECONDS, _SECONDS_PER_NUMBER = 3e-5, 1e-8, 5e-10
# Runs that are this quick may fill the lanes of a vector, and are not parted from each other.
_LANES, _QUICK_SECONDS = 8, 1e-7


def run_parts(experiment: Experiment, label: Label, runs: range) -> list[range]:
    step = _step_seconds(experiment, label)
    blocks = runs[:: _LANES if step < _QUICK_SECONDS else 1]
    worthwhile = int(len(runs) * experiment.steps * step / _PART_SECONDS)
    count = max(1, min(worthwhile, len(blocks), MOST_PARTS))
    starts = [blocks[k * len(blocks) // count] for k in range(count)]
    return [range(*bounds) for bounds in pairwise([*starts, runs.stop])]


def _step_seconds(experiment: Experiment, label: Label) -> float:
    if label.program.obstacle:
        return _UNCOMPILED_SECONDS
    if stream := experiment.stream:
        size = stream.active or stream.size
    else:
        given = experiment.features
        size = feature_count(experiment.task.features if given is None else given)
    numbers = sum(size**rank for rank in label.program.ranks.values())
    return max(_LEAST_SECONDS, numbers * _SECONDS_PER_NUMBER)
