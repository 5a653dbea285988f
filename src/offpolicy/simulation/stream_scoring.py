"""Sends each instance through a stream's runs by the way that suits it.

That is the sparse kernel, in chunks; or the dense one, with the whole run in memory; or, where the
features are too many for that, the rule as it is written, *stepwise*.
"""

import math
from collections.abc import Iterator
from importlib import import_module

import numpy as np

from offpolicy.algorithms.contract import Algorithm
from offpolicy.common.arrays import Array, Bools, Columns, Floats
from offpolicy.common.errors import InputError, warn
from offpolicy.engine.data.chunked_run import ChunkedRun
from offpolicy.engine.data.stretches import reach
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.dense.learners import DenseLearners
from offpolicy.engine.playback import StreamPlayback
from offpolicy.engine.sparse.learners import SparseLearners
from offpolicy.engine.sparse.splitting import sparse_obstacles
from offpolicy.engine.uncompiled import run_uncompiled
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.simulation.stream_source import StreamExperience
from offpolicy.tasks.streams.steps import WIDEST_DENSE
from offpolicy.tracer.graph import ordered
from offpolicy.tracer.program import Program, instance_count
from offpolicy.usercode.dependencies import Reach


def _wants_chunks(experiment: Experiment) -> bool:
    stream = experiment.stream
    assert stream is not None
    return bool(stream.active and stream.is_wide) or stream.is_long(experiment.steps)


def obstacles(experiment: Experiment, program: Program, parameters: Columns) -> Array:
    """Returns what keeps each instance from the sparse kernel, or else the empty text."""
    assert experiment.stream is not None
    return sparse_obstacles(program, parameters, bool(experiment.stream.active))


def takes_chunks(experiment: Experiment, program: Program, parameters: Columns) -> Bools:
    """Returns whether each instance goes through the sparse kernel."""
    if not _wants_chunks(experiment):
        return np.zeros(instance_count(parameters), bool)
    return obstacles(experiment, program, parameters) == ""


def goes_stepwise(experiment: Experiment, program: Program, parameters: Columns) -> Bools:
    """Returns whether each instance runs uncompiled, on features made dense a step at a time."""
    if experiment.stream is None or experiment.stream.size <= WIDEST_DENSE:
        return np.zeros(instance_count(parameters), bool)
    return ~takes_chunks(experiment, program, parameters)


def written_rule(label: Label) -> Algorithm:
    """Returns the label's rule, to be run on NumPy."""
    if label.program.user_rule:
        return label.program.user_rule.copy()
    # A shard's name covers the label's graph. An import statement would add every other rule.
    return getattr(import_module("offpolicy.algorithms.rules"), label.algorithm)


def _held_whole(experiment: Experiment) -> Iterator[str]:
    """Each label that would do better in chunks, with what keeps it from that."""
    for label in experiment.labels.values() if _wants_chunks(experiment) else ():
        if obstacle := max(obstacles(experiment, label.program, label.parameters)):
            yield f"{label.name} {obstacle}"


def refuse_unfit_rules(experiment: Experiment) -> None:
    stream = experiment.stream
    assert stream is not None
    for label in experiment.labels.values():
        if _draws_again(label.program):
            raise InputError(
                f"{label.name} draws a second transition from a state (`t.again`, or `double`), "
                f"which needs a model. {stream.name} is a stream: remove it, or use a finite task."
            )


def warn_of_whole_runs(experiment: Experiment) -> None:
    stream = experiment.stream
    assert stream is not None
    if stream.size > WIDEST_DENSE or not stream.is_long(experiment.steps):
        return
    for problem in _held_whole(experiment):
        warn(
            f"{problem}, so it holds each run in memory with dense features: up to "
            f"{stream.whole_run_bytes(experiment.steps) / 1e9:,.1f} GB a process."
        )


def _draws_again(program: Program) -> bool:
    if program.obstacle and program.user_rule:
        return any(
            "again" in f.__code__.co_names for f in Reach(program.user_rule.copy()).functions
        )
    nodes = (node for graph in program.graphs.values() for node in ordered(graph.updates.values()))
    return any(node.op == "redraw" for node in nodes)


class StreamSweep:
    """Runs the instances of a label that have these parameters."""

    def __init__(self, experiment: Experiment, label: Label, parameters: Columns) -> None:
        self.experience, self.label = StreamExperience(experiment), label
        self.parameters = parameters
        stream, program = self.experience.stream, label.program
        self.chunked = takes_chunks(experiment, program, parameters)
        self.stepwise = goes_stepwise(experiment, program, parameters)
        self.held = ~(self.chunked | self.stepwise)
        self.sparse = self.whole = None
        if self.chunked.any():
            self.sparse = SparseLearners(
                program, self._of(self.chunked), stream.size, stream.active
            )
        if self.held.any():
            self.whole = DenseLearners(program, self._of(self.held))

    def _of(self, chosen: Bools) -> Columns:
        return {name: values[chosen] for name, values in self.parameters.items()}

    def trajectories(self, run: ChunkedRun) -> list[Trajectory]:
        """Returns the whole run in memory, if any instance needs that."""
        return [self.experience.whole(run)] if self.whole else []

    def error_sums(self, run: ChunkedRun, trajectories: list[Trajectory]) -> Floats:
        """Returns a run's sums by measure, segment and instance, as a `DenseLearners` does."""
        sums = np.empty((len(run.measures.names), len(run.edges) - 1, len(self.chunked)))
        if self.sparse:
            sums[..., self.chunked] = self.sparse.error_sums(run)
        if self.whole:
            sums[..., self.held] = self.whole.error_sums(trajectories)
        for row in np.flatnonzero(self.stepwise):
            values = {name: column[row] for name, column in self.parameters.items()}
            farthest = max(map(reach, self.label.program.graphs.values()), default=math.inf)
            playback = StreamPlayback(run, self.experience.stream.size, farthest)
            sums[..., row], _ = run_uncompiled(written_rule(self.label), values, playback)
        return sums
