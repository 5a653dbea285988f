"""Sends each instance through a stream's runs by the kernel that suits it."""

from collections.abc import Iterator

import numpy as np

from offpolicy.common.arrays import Array, Bools, Columns, Floats, Ints
from offpolicy.common.errors import InputError, warn
from offpolicy.engine.sparse_rule import sparse_obstacles
from offpolicy.engine.sparse_sweep import SparseSweep
from offpolicy.engine.sweep import Sweep
from offpolicy.engine.trajectory import Trajectory
from offpolicy.experiment.label import Label
from offpolicy.experiment.model import Experiment
from offpolicy.simulation.streams import StreamExperience
from offpolicy.tasks.streams.steps import WIDEST_DENSE
from offpolicy.tracer.graph import ordered
from offpolicy.tracer.program import Program, instance_count
from offpolicy.tracer.reach import Reach


def _wants_chunks(experiment: Experiment) -> bool:
    stream = experiment.stream
    assert stream is not None
    return bool(stream.active and stream.is_wide) or stream.is_long(experiment.steps)


def _obstacles(experiment: Experiment, program: Program, parameters: Columns) -> Array:
    assert experiment.stream is not None
    return sparse_obstacles(program, parameters, bool(experiment.stream.active))


def takes_chunks(experiment: Experiment, program: Program, parameters: Columns) -> Bools:
    """By instance. The others have the whole run in memory, with dense features."""
    if not _wants_chunks(experiment):
        return np.zeros(instance_count(parameters), bool)
    return _obstacles(experiment, program, parameters) == ""


def _held_whole(experiment: Experiment) -> Iterator[str]:
    """Each label that would do better in chunks, with what keeps it from that."""
    for label in experiment.labels.values() if _wants_chunks(experiment) else ():
        if obstacle := max(_obstacles(experiment, label.program, label.parameters)):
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
    for problem in _held_whole(experiment) if stream.size > WIDEST_DENSE else ():
        raise InputError(
            f"{problem}, so it needs dense features, and the {stream.size:,} of {stream.name} are "
            f"past the limit of {WIDEST_DENSE:,} for that. Remove it, or use fewer features."
        )


def warn_of_whole_runs(experiment: Experiment) -> None:
    stream = experiment.stream
    assert stream is not None
    for problem in _held_whole(experiment) if stream.is_long(experiment.steps) else ():
        warn(
            f"{problem}, so it holds each run in memory with dense features: up to "
            f"{stream.whole_run_bytes(experiment.steps) / 1e9:,.1f} GB a process."
        )


def _draws_again(program: Program) -> bool:
    if program.obstacle and program.own:
        return any("again" in f.__code__.co_names for f in Reach(program.own.copy()).functions)
    nodes = (node for graph in program.graphs.values() for node in ordered(graph.updates.values()))
    return any(node.op == "redraw" for node in nodes)


def tried_in_chunks(
    experiment: Experiment, program: Program, parameters: Columns
) -> tuple[Bools, Floats]:
    """Which instances take chunks, and their errors at each step of the trial."""
    experience, chunked = (
        StreamExperience(experiment),
        takes_chunks(experiment, program, parameters),
    )
    if not chunked.any():
        return chunked, np.zeros(0)
    stream, own = experience.stream, {name: values[chunked] for name, values in parameters.items()}
    sweep = SparseSweep(program, own, stream.size, stream.active)
    return chunked, sweep.error_sums(experience.trial_run)[0].T


class StreamSweep:
    def __init__(self, experiment: Experiment, label: Label, rows: Ints) -> None:
        self.experience = StreamExperience(experiment)
        self.chunked = takes_chunks(experiment, label.program, label.parameters_at(rows))
        stream, program = self.experience.stream, label.program
        self.sparse = self.whole = None
        if self.chunked.any():
            parameters = label.parameters_at(rows[self.chunked])
            self.sparse = SparseSweep(program, parameters, stream.size, stream.active)
        if not self.chunked.all():
            self.whole = Sweep(program, label.parameters_at(rows[~self.chunked]))

    def scored(self, number: int) -> tuple[Floats, Floats, list[Trajectory]]:
        """A run's sums as a `Sweep` gives them, its errors at step 0, and any trajectory."""
        run, trajectories = self.experience.in_chunks(number), []
        sums = np.empty((len(run.yardstick.measures), len(run.edges) - 1, len(self.chunked)))
        if self.sparse:
            sums[..., self.chunked] = self.sparse.error_sums(run)
        if self.whole:
            trajectories.append(self.experience.whole(run))
            sums[..., ~self.chunked] = self.whole.error_sums(trajectories)
        return (
            sums,
            run.yardstick.errors(np.zeros((1, len(run.yardstick.columns))))[:, 0],
            trajectories,
        )
