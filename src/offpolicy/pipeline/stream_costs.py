"""Estimates of time and memory where the task is a stream."""

import numpy as np

from offpolicy.common.arrays import Columns
from offpolicy.engine.data.outcome_table import COLUMNS
from offpolicy.engine.uncompiled import working_bytes
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.pipeline.costs import SECONDS_PER_OPERATION, Costs, Work
from offpolicy.simulation.stream_scoring import goes_stepwise, takes_chunks
from offpolicy.tasks.gymnasium.rolled_out import RolledOut
from offpolicy.tasks.logs.stream_log import LogFile
from offpolicy.tasks.streams.steps import WIDEST_DENSE
from offpolicy.tasks.streams.stream import Stream

# Each shard reads the runs anew, so it takes at least this many instances.
_TOGETHER = 64
_LANES = 8
_SECONDS_TO_READ_A_STEP = 2e-7
_SECONDS_FOR_AN_ACTIVE_FEATURE = 5e-10  # Of one vector, in one instance's step.
_SECONDS_FOR_A_DENSE_NUMBER = 1e-10
_SECONDS_TO_MEASURE = 1e-5
_SECONDS_FOR_A_HELD_OUT_FEATURE = 1e-8
_SECONDS_TO_ROLL_OUT_A_STEP = 3e-5
_STEPS_IN_A_ROLLOUT = 100
_CHUNKED_MEGABYTES = 750


def costs_of(experiment: Experiment) -> Costs:
    return StreamCosts(experiment) if experiment.stream else Costs(experiment)


def rollout_seconds(stream: RolledOut) -> float:
    steps = stream.runs * stream.length + stream.states * stream.rollouts * _STEPS_IN_A_ROLLOUT
    return steps * _SECONDS_TO_ROLL_OUT_A_STEP


def stream_bytes(experiment: Experiment) -> int:
    """Of the steps that the result folder keeps."""
    stream, log = experiment.stream, experiment.task_description
    if isinstance(stream, RolledOut):
        return stream.runs * stream.length * stream.dtype.itemsize
    return int(log.lengths.sum()) * log.head.itemsize if isinstance(log, LogFile) else 0


def _seconds_to_measure(stream: Stream) -> float:
    if not stream.held_out:
        return _SECONDS_TO_MEASURE
    if stream.size > WIDEST_DENSE:  # Each evaluation goes over the held-out steps.
        return stream.held_out * stream.active * _SECONDS_FOR_A_HELD_OUT_FEATURE
    return _SECONDS_TO_MEASURE + stream.size**2 * _SECONDS_FOR_A_DENSE_NUMBER


class StreamCosts(Costs):
    def packing(self, label: Label, parameters: Columns) -> Work:
        experiment, program = self.experiment, label.program
        stream = experiment.stream
        assert stream is not None
        chunked = takes_chunks(experiment, program, parameters)
        vectors = len(program.ranks) * (stream.active or stream.size)
        numbers = sum(stream.size**rank for rank in program.ranks.values())
        uncompiled = bool(program.obstacle) or goes_stepwise(experiment, program, parameters).any()
        whole = program.seconds if uncompiled else numbers * _SECONDS_FOR_A_DENSE_NUMBER
        # The wider the state, the less of it is in the cache.
        sparse = vectors * _SECONDS_FOR_AN_ACTIVE_FEATURE * max(1, stream.size / 1024) ** 0.25
        seconds = np.where(chunked, sparse, whole).sum()
        if chunked.any():
            seconds += (-chunked.sum() % _LANES) * sparse  # Empty lanes cost as much.
        if stream.is_wide:
            share = experiment.schedule.evaluations / experiment.steps
            seconds += len(chunked) * share * _seconds_to_measure(stream)
        tiles = np.split(np.arange(len(chunked)), range(_TOGETHER, len(chunked), _TOGETHER))
        seconds += len(tiles) * _SECONDS_TO_READ_A_STEP
        return Work(seconds / SECONDS_PER_OPERATION, [np.arange(1)] if uncompiled else tiles)

    def simulation_seconds(self, packing: Work) -> float:
        return packing.cost * self.experiment.runs * self.experiment.steps * SECONDS_PER_OPERATION

    def megabytes(self, instances: int) -> int:
        experiment, held = self.experiment, 8 * instances * self.instance_bytes
        stream = experiment.stream
        assert stream is not None
        dense = [
            label.program.ranks
            for label in experiment.labels.values()
            if not takes_chunks(experiment, label.program, label.parameters).all()
        ]
        if dense and stream.size > WIDEST_DENSE:
            held += max(working_bytes(ranks, stream.size) for ranks in dense)
            # A rule may look back to any step.
            held += experiment.steps * (stream.dtype.itemsize + 8 * len(COLUMNS))
        elif dense:
            rank = max(max(ranks.values()) for ranks in dense)
            held += stream.whole_run_bytes(experiment.steps) + 1024 * stream.size**rank
        return _CHUNKED_MEGABYTES + held // 10**6
