"""Cuts a stream's run into stretches with their times of evaluation, or holds it whole."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from offpolicy.common.arrays import Array, Ints
from offpolicy.common.stoppable import raise_if_stopped
from offpolicy.engine.data.streamed_run import StreamedRun, step_table
from offpolicy.engine.data.stretches import stretches_of
from offpolicy.engine.data.trajectory import TargetData, Trajectory, build_trajectories
from offpolicy.experiment.schedule import Schedule
from offpolicy.measures.forms import SampledMeasures, sampled_measures
from offpolicy.tasks.mdp.runs import Steps
from offpolicy.tasks.streams.steps import WIDEST_DENSE, ends_episode, feature_fields, unpaired
from offpolicy.tasks.streams.stream import Evaluation, Stream
from offpolicy.tracer.program import Program

_TRIAL_NUMBERS = 5_000_000


def learned_stretches(stream: Stream, schedule: Schedule, run: int) -> Iterator[tuple[Array, Ints]]:
    """Yields each stretch of steps to learn from, and the places in it where the error is taken."""
    for learned, evaluated, spare in _split_stretches(stream, schedule, run):
        if len(learned):
            yield learned, evaluated
        if len(spare):
            return


def held_out_steps(stream: Stream, schedule: Schedule, run: int) -> Array | None:
    """Returns the steps after a run's last on which its error is estimated, if there are any."""
    if not stream.held_out:
        return None
    later: Iterator[Array]
    if schedule.episodes:
        later = (spare for _, _, spare in _split_stretches(stream, schedule, run))
    else:
        later = stream.stretches_after(run, schedule.steps)
    stretches = []
    for spare in later:
        stretches.append(unpaired(spare).copy())
        if sum(map(len, stretches)) >= stream.held_out:
            break
    return np.concatenate(stretches)[: stream.held_out]


def _split_stretches(
    stream: Stream, schedule: Schedule, run: int
) -> Iterator[tuple[Array, Ints, Array]]:
    """Yields each stretch's steps to learn from, their times of evaluation, and its later steps."""
    steps_done = episodes_done = 0
    for steps in stream.stretches(run):
        raise_if_stopped()
        if schedule.episodes:
            left = schedule.episodes - episodes_done
            evaluated = np.flatnonzero(ends_episode(steps))[:left] + 1
            episodes_done += len(evaluated)
            count = len(steps) if len(evaluated) < left else int(evaluated.max(initial=0))
        else:
            count = min(len(steps), schedule.steps - steps_done)
            evaluated = np.arange(-steps_done % schedule.every, count, schedule.every)
        steps_done += count
        yield steps[:count], evaluated, steps[count:]


def made_up_measure(stream: Stream, states: int) -> SampledMeasures:
    """Returns the error against a value of 1 in the stream's first few states."""
    x = stream.head[feature_fields(stream.dtype)[0]][:states]
    ones = np.ones(len(x))
    return sampled_measures(("ve",), stream.size, Evaluation(x, ones, ones, ones), None)


def trial_run(stream: Stream, program: Program, study_steps: int) -> StreamedRun:
    """Returns the stream's first steps, with a made-up error that any change of weights moves."""
    # A step with a wide matrix is slow, and no kernel will be compared with it.
    rank = max(program.ranks.values()) if stream.size > WIDEST_DENSE else 1
    steps = stream.head[: max(4, _TRIAL_NUMBERS // stream.size**rank)]
    measures = made_up_measure(stream, len(steps))
    edges = np.arange(len(steps) + 1)
    constants = np.array([1.0, 2.0, study_steps])
    stretches = [(steps, edges[:-1])]
    return StreamedRun(lambda: stretches, measures, edges, constants, 0, stream.initial_weights)


def held_whole(run: StreamedRun, size: int, skips: bool) -> Trajectory:
    """Returns a run with dense features. If it `skips`, the error is not taken at every step."""
    stretches, evaluated, first = [], [], 0
    for steps, places in run.stretches():
        stretches.append(steps)
        evaluated.append(first + places)
        first += len(steps)
    times = np.concatenate(evaluated) if skips else None
    return _trajectory(np.concatenate(stretches), run, size, times)


def held_whole_with_every_error(run: StreamedRun, size: int) -> Trajectory:
    """Returns a run with dense features, whose error is taken at every step, as one segment."""
    steps = np.concatenate([steps for steps, _ in run.stretches()])
    return _trajectory(steps, replace(run, edges=np.array([0, len(steps)])), size, None)


def _trajectory(steps: Array, run: StreamedRun, size: int, evaluated: Ints | None) -> Trajectory:
    """Returns steps as a finite task's trajectory, in which each step is an outcome of its own."""
    count = len(steps)
    table, features = step_table(steps, run.constants, size)
    whole = Steps(np.arange(count)[np.newaxis], None, None, evaluated, is_last=True)
    target = TargetData(
        table,
        stretches=lambda _: stretches_of([whole], None, count),
        random_key=lambda _: run.random_key,
        make_forms=lambda _: [(m[None], y[None]) for m, y in run.measures.dense_forms(size)],
        off_target=bool(np.any(steps["pi"] == 0)),
        evaluated=run.edges[-1] / count,
        skips=evaluated is not None,
    )
    start = run.first_weights(size)
    series = build_trajectories([target], 1, features[None], start, run.measures.names, run.edges)
    return series[0][0]
