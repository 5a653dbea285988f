"""Cuts a label's runs into parts, so that even a single instance can spread over many jobs.

Means are pooled from the parts, so the cuts decide their last bit. They follow from the rule and
the sizes of the task and the runs alone: never from the grid, the machine or the number of jobs.
So the times below are frozen. They are no estimate of cost, which is in `costs.py`.
"""

from itertools import pairwise

from offpolicy.simulation.source import Source
from offpolicy.tracer.program import Program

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


def run_parts(source: Source, program: Program, runs: range) -> list[range]:
    """Returns the runs in consecutive parts, each of which gets shards of its own."""
    step = _step_seconds(source, program)
    blocks = runs[:: _LANES if step < _QUICK_SECONDS else 1]
    is_compiled = not (program.obstacle or source.is_too_wide_to_compile(program))
    if is_compiled and (program.user_rule or program.fixed):
        step *= _UNKNOWN_RULE
    one_run = source.schedule.steps * step + _seconds_in_python(source)
    worthwhile = int(len(runs) * one_run / _PART_SECONDS)
    count = max(1, min(worthwhile, len(blocks), MOST_PARTS))
    starts = [blocks[k * len(blocks) // count] for k in range(count)]
    return [range(*bounds) for bounds in pairwise([*starts, runs.stop])]


def _step_seconds(source: Source, program: Program) -> float:
    """Returns the nominal time of one step of one instance."""
    if source.is_too_wide_to_compile(program):
        numbers = sum(source.size**rank for rank in program.ranks.values())
        return _UNCOMPILED_SECONDS + numbers * _UNCOMPILED_SECONDS_PER_NUMBER
    updates = 1.0
    if source.model:
        updates = sum(float(target.active.mean()) for target in source.model.targets)
    if program.obstacle:
        return updates * _UNCOMPILED_SECONDS
    numbers = sum(source.touched_features**rank for rank in program.ranks.values())
    return updates * max(_LEAST_SECONDS, numbers * _SECONDS_PER_NUMBER)


def _seconds_in_python(source: Source) -> float:
    """Returns a run's nominal time outside the kernel, which `episodes` and users' measures add."""
    measuring = len(source.measures.custom) * source.schedule.evaluations * _MEASURE_SECONDS
    return measuring + (_ALONE_SECONDS if source.schedule.episodes or measuring else 0)
