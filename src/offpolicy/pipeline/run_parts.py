"""Cuts a label's runs into parts, so that even a single instance can spread over many jobs.

Means are pooled from the parts, so the cuts decide their last bit. They follow from the rule and
the sizes of the task and the runs alone: never from the grid, the machine or the number of jobs.
"""

from itertools import pairwise

from offpolicy.engine.sparse.splitting import is_never_sparse
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.tasks.mdp.model import feature_count
from offpolicy.tasks.streams.steps import WIDEST_DENSE

MOST_PARTS = 500
_PART_SECONDS = 0.5  # Of one instance, at least.
# Roughly what one instance's step takes: uncompiled, at the least, and for each number of state.
_UNCOMPILED_SECONDS, _LEAST_SECONDS, _SECONDS_PER_NUMBER = 3e-5, 1e-8, 5e-10
_UNCOMPILED_SECONDS_PER_NUMBER = 3e-9
_ALONE_SECONDS, _MEASURE_SECONDS = 5e-4, 3e-7
# A user's rule, or one with a count in its grid, may do this many times the work of its state.
_UNKNOWN_RULE = 10
# Runs that are this quick may fill the lanes of a vector, and are not parted from each other.
_LANES, _QUICK_SECONDS = 8, 1e-7


def run_parts(experiment: Experiment, label: Label, runs: range) -> list[range]:
    step = _step_seconds(experiment, label)
    blocks = runs[:: _LANES if step < _QUICK_SECONDS else 1]
    is_compiled = not (label.program.obstacle or _is_stepwise(experiment, label))
    if is_compiled and (label.program.user_rule or label.program.fixed):
        step *= _UNKNOWN_RULE
    one_run = experiment.steps * step + _beside_the_steps(experiment)
    worthwhile = int(len(runs) * one_run / _PART_SECONDS)
    count = max(1, min(worthwhile, len(blocks), MOST_PARTS))
    starts = [blocks[k * len(blocks) // count] for k in range(count)]
    return [range(*bounds) for bounds in pairwise([*starts, runs.stop])]


def _is_stepwise(experiment: Experiment, label: Label) -> bool:
    """Returns whether the rule runs uncompiled on a wide stream, whatever its grid."""
    stream = experiment.stream
    return bool(stream and stream.size > WIDEST_DENSE and is_never_sparse(label.program))


def _step_seconds(experiment: Experiment, label: Label) -> float:
    if stream := experiment.stream:
        if _is_stepwise(experiment, label):
            numbers = sum(stream.size**rank for rank in label.program.ranks.values())
            return _UNCOMPILED_SECONDS + numbers * _UNCOMPILED_SECONDS_PER_NUMBER
        size, updates = stream.active or stream.size, 1.0
    else:
        given = experiment.features
        size = feature_count(experiment.task.features if given is None else given)
        updates = sum(float(target.active.mean()) for target in experiment.task.targets)
    if label.program.obstacle:
        return updates * _UNCOMPILED_SECONDS
    numbers = sum(size**rank for rank in label.program.ranks.values())
    return updates * max(_LEAST_SECONDS, numbers * _SECONDS_PER_NUMBER)


def _beside_the_steps(experiment: Experiment) -> float:
    """Runs of `episodes`, and runs with a user's measure, go through Python one at a time."""
    measuring = len(experiment.custom_measures) * experiment.schedule.evaluations * _MEASURE_SECONDS
    return measuring + _ALONE_SECONDS * bool(experiment.schedule.episodes or measuring)
