"""Simulates some instances for a moment, to tell what all their steps and runs will take.

Runs start very short, and grow until their steps take long enough to time. That tells the time of
a step from the time of setting up. If whole runs are still too quick, their number grows.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from offpolicy.common.arrays import Floats, Ints
from offpolicy.experiment.label import Label
from offpolicy.experiment.schedule import CURVE_BINS, Schedule

# A source imports these when it first simulates, which must not count as compiling.
from offpolicy.simulation import mdp_scoring, stream_scoring  # noqa: F401
from offpolicy.simulation.scores import simulate
from offpolicy.simulation.source import NO_KERNEL, SPARSE, Source
from offpolicy.tasks.streams.stream import HEAD_STEPS

_ENOUGH_SECONDS, _TOO_LONG_TO_REPEAT = 0.025, 0.7
_FIRST_STEPS, _MOST_FIRST_STEPS = 2, 10_000
_QUICK_SECONDS = 1e-6  # Of one instance, from one evaluation to the next.
_LEAST_GROWTH, _MOST_GROWTH = 2, 16


@dataclass(frozen=True)
class ProbedSeconds:
    """Holds the CPU time that some instances would take on some runs."""

    compiling: float
    making_runs: float  # This is 0 unless a job keeps the runs for its other shards.
    simulating: float


def probe(
    source: Source, label: Label, rows: Ints, runs: int, estimate: float, keeps_runs: bool
) -> ProbedSeconds:
    """Tells the time of these rows of a label on so many runs. `estimate` is for one run."""

    def timed(steps: int, runs: int) -> Floats:
        """Returns the seconds that it takes to make some runs, and then to simulate on them."""
        brief = source.for_timing(steps)
        start = time.process_time()
        if keeps_runs:
            brief.keep(range(runs))
        made = time.process_time()
        simulate(brief, label, rows, range(runs))
        return np.array([made - start, time.process_time() - made])

    kernels = source.kernels(label.program, label.parameters_at(rows))
    steps = source.schedule.steps
    few_steps = _fewest_steps(source.schedule, estimate / len(rows), SPARSE in kernels)
    few_runs = min(source.runs_together, runs)
    with_compiling, shortest = timed(few_steps, few_runs), timed(few_steps, few_runs)

    # Later steps of an uncompiled rule may take any time, and its estimate has sampled those.
    is_uncompiled = NO_KERNEL in kernels
    most_steps = min(steps, max(few_steps, HEAD_STEPS)) if is_uncompiled else steps
    sizes = range(few_steps, most_steps + 1)
    of_a_step = estimate * few_runs / steps
    whole = extrapolated(partial(timed, runs=few_runs), sizes, shortest, steps, of_a_step)
    if sizes[-1] == steps and whole.sum() < _ENOUGH_SECONDS:
        sizes = range(few_runs, runs + 1, few_runs)
        of_a_run = max(whole.sum() / few_runs, estimate)
        making, simulating = extrapolated(partial(timed, steps), sizes, whole, runs, of_a_run)
    else:
        making, simulating = whole * math.ceil(runs / few_runs)
    if is_uncompiled:
        simulating = max(simulating, runs * estimate)
    return ProbedSeconds(max(0, with_compiling[1] - shortest[1]), making, simulating)


def _fewest_steps(schedule: Schedule, one_instance: float, is_sparse: bool) -> int:
    """Returns the length of the shortest probe, past which the time should grow evenly."""
    if one_instance / schedule.evaluations < _QUICK_SECONDS:
        evaluations = CURVE_BINS  # Only these add points to the curve, each worth ten quick steps.
    elif is_sparse and schedule.steps < _MOST_FIRST_STEPS * schedule.evaluations:
        evaluations = 2  # Its weights are measured in batches, which takes two at least.
    else:
        return min(_FIRST_STEPS, schedule.steps)
    return schedule.steps * min(evaluations, schedule.evaluations) // schedule.evaluations


def extrapolated(
    timed: Callable[[int], Floats], sizes: range, at_first: Floats, goal: int, guess: float
) -> Floats:
    """Returns what `timed(goal)` would be, from some of the `sizes`, whose first took `at_first`.

    `guess` is the time that one more adds, and may be ten times too low.
    """
    if len(sizes) == 1:
        return at_first * goal / sizes[0]
    # The time of setting up varies, so a size must add at least as much to stand out.
    enough = max(_ENOUGH_SECONDS, at_first.sum())
    wanted = max(_LEAST_GROWTH * sizes[0], enough / (10 * guess))
    while True:
        size = sizes[min(int(wanted - sizes[0]) // sizes.step, len(sizes) - 1)]
        seconds = timed(size)
        is_last = size == sizes[-1]
        if (is_last or (seconds - at_first).sum() > enough) and seconds.sum() < _TOO_LONG_TO_REPEAT:
            seconds = np.minimum(seconds, timed(size))  # This size may have had its own kernel.
        added = np.maximum(seconds - at_first, 0)
        if is_last or added.sum() > enough:
            return np.asarray(seconds + added * (goal - size) / (size - sizes[0]))
        wanted = size * np.clip(1.5 * enough / max(added.sum(), 1e-9), _LEAST_GROWTH, _MOST_GROWTH)
