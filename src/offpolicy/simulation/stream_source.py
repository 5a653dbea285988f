"""Gives the runs of a stream."""

import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from offpolicy.algorithms.random_numbers import random_key
from offpolicy.common.arrays import Array, Columns, Floats
from offpolicy.common.errors import InputError, warn
from offpolicy.engine.data.outcome_table import COLUMNS
from offpolicy.engine.data.streamed_run import StreamedRun
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.playback import Playback, StreamPlayback
from offpolicy.engine.sparse.splitting import is_never_sparse
from offpolicy.engine.uncompiled import working_bytes
from offpolicy.experiment.label import Label
from offpolicy.experiment.schedule import Schedule
from offpolicy.measures.catalogue import needing
from offpolicy.measures.chosen import ChosenMeasures
from offpolicy.measures.custom import CustomErrors
from offpolicy.measures.forms import LARGEST_ERROR, SampledMeasures, sampled_measures
from offpolicy.measures.measured import MeasuredStream
from offpolicy.simulation import stream_stretches
from offpolicy.simulation.source import (
    ASSUMED_LANES,
    NO_KERNEL,
    SPARSE,
    RunErrors,
    SlowRoute,
    Source,
    Steppers,
    TrialRun,
    Workload,
)
from offpolicy.simulation.stream_routes import Routes, routes_of
from offpolicy.tasks.streams.logged import LoggedStream
from offpolicy.tasks.streams.stand_in import StandIn
from offpolicy.tasks.streams.steps import WIDEST_DENSE
from offpolicy.tasks.streams.stream import Stream
from offpolicy.tracer.program import Program, instance_count

if TYPE_CHECKING:
    from offpolicy.engine.stepping import Stepper
    from offpolicy.simulation.stream_scoring import StreamScorer

_MOST_WHOLE_RUN_BYTES = 4e9
_STRETCHES_BYTES = 500_000_000  # The stretches in hand, the held-out steps and the measures' forms.
_SLOW_SECONDS = 1.0
_TOGETHER = 64  # Each shard reads the runs anew, so it takes at least this many instances.
# What a step spends on one number of an instance's state, in vector multiply-adds.
_OPERATIONS_IF_DENSE, _OPERATIONS_IF_LISTED = 0.5, 4
_PRODUCTS_PER_NUMBER = 30  # BLAS multiplies so many numbers while NumPy goes over one.


class StreamSource(Source):
    """Reads runs from a log or a simulator, in stretches, and keeps none."""

    model = None
    updates_per_step = 1.0

    def __init__(
        self, stream: Stream, schedule: Schedule, seed: int, measures: ChosenMeasures
    ) -> None:
        super().__init__(schedule, seed, measures)
        self.stream = stream
        self.size = stream.size
        self.touched_features = stream.active or stream.size
        # A source for timing takes its original's routes, and has one set of measures for all runs.
        self._routed_steps = schedule.steps
        self._common_measures: SampledMeasures | None = None
        self._valued = stream  # A user's measures see its evaluation states.

    def key(self, runs: int) -> str:
        return self.stream.key

    @property
    def code_key(self) -> str:
        return self.stream.code_key

    def routes(self, program: Program, parameters: Columns) -> Routes:
        return routes_of(self.stream, self._routed_steps, self._as_measured(program), parameters)

    def _as_measured(self, program: Program) -> Program:
        """Returns the program, with a note of the state that the user's measures read."""
        return replace(program, measured=tuple(self.measures.read_by_custom(program.ranks)))

    def for_timing(self, steps: int) -> "StreamSource":
        brief = self._brief(steps)
        brief._routed_steps = self._routed_steps
        brief._common_measures, _ = self._timed_measures
        return brief

    def _brief(self, steps: int) -> "StreamSource":
        # An episode may be too long to wait for, and its end changes only when errors are taken.
        every = self.schedule.every
        if self.schedule.episodes:
            every = max(2, self.schedule.steps // self.schedule.episodes)
        schedule = Schedule(steps, every=every, cut_from=self.schedule.study_steps)
        brief = StreamSource(self.stream.at_hand(steps), schedule, self.seed, self.measures)
        if isinstance(self.stream, LoggedStream):  # Its true values need no folder.
            brief._valued = self.stream
        return brief

    @cached_property
    def _timed_measures(self) -> tuple[SampledMeasures, float]:
        """Returns one run's measures, and the time that it takes to estimate them."""
        for _ in range(2):  # The first time may load libraries, which matters unless it is slow.
            start = time.process_time()
            measures = self._brief(1).in_stretches(0).measures
            measures.return_facts()
            seconds = time.process_time() - start
            if seconds > _SLOW_SECONDS:
                break
        return replace(measures, returns=None), seconds

    def set_up_seconds(self) -> float:
        return self._timed_measures[1]

    def hidden_costs(self, program: Program) -> list[str]:
        clauses = super().hidden_costs(program)
        if self.stream.is_stored:
            clauses.append("which features the stream's later steps use, and so what measures cost")
        return clauses

    def kernels(self, program: Program, parameters: Columns) -> Array:
        routes, in_memory = self.routes(program, parameters), super().kernels(program, parameters)
        return np.select([routes.sparse, routes.stepwise], [SPARSE, NO_KERNEL], in_memory)

    @cached_property
    def _constants(self) -> Floats:
        """Returns ABTD's ψ_0 and ψ_max, and the run's length."""
        lowest, highest = self.stream.max_pi_b_range()
        return np.array([1 / highest, 1 / lowest, self.schedule.study_steps])

    def in_stretches(self, run: int) -> StreamedRun:
        """Returns a run whose steps are read a stretch at a time, with its measures."""
        if self._common_measures:
            return self._in_stretches(run, self._common_measures)
        # A run needs one measure at least, and a user's has brought the states that √VE takes.
        stream, names = self.stream, self.measures.built_in or ("ve",)
        states = stream.evaluation(run) if needing("values", names) else None
        held_out = stream_stretches.held_out_steps(stream, self.schedule, run)
        measures = sampled_measures(names, self.size, states, held_out, stream.action_values)
        return self._in_stretches(run, measures)

    def _in_stretches(self, run: int, measures: SampledMeasures) -> StreamedRun:
        return StreamedRun(
            partial(stream_stretches.learned_stretches, self.stream, self.schedule, run),
            measures,
            self.schedule.edges,
            self._constants,
            random_key(self.seed, run, 0),
            self.stream.initial_weights,
        )

    def custom_errors(self, program: Program, run: int, target: int) -> CustomErrors:
        task = MeasuredStream(self._valued.evaluation(run), self.size)
        start = self.stream.initial_weights
        return CustomErrors(
            self.measures.custom,
            self.measures.read_by_custom(program.ranks),
            np.zeros(self.size) if start is None else start,
            lambda: task,
            has_made_up_values=isinstance(self._valued, StandIn),
        )

    def _example_errors(self, program: Program) -> CustomErrors:
        return self._brief(1).custom_errors(program, 0, 0)

    def held_whole(self, run: StreamedRun) -> Trajectory:
        return stream_stretches.held_whole(run, self.size, self.schedule.skips)

    def errors(
        self, label: Label, parameters: Columns, runs: range, not_learning: Columns | None
    ) -> Iterator[RunErrors]:
        from offpolicy.simulation.stream_scoring import errors_in_run

        scorer = self._scorer(label, parameters)
        start = None if not_learning is None else self._scorer(label, not_learning)
        for run in runs:
            custom = self.custom_errors(label.program, run, 0) if self.measures.custom else None
            errors = errors_in_run(self.in_stretches(run), custom, self.held_whole, scorer, start)
            yield errors.of_last(len(self.measures.names))

    def _scorer(self, label: Label, parameters: Columns) -> "StreamScorer":
        from offpolicy.simulation.stream_scoring import StreamScorer

        label = replace(label, program=self._as_measured(label.program))
        return StreamScorer(self.stream, self._routed_steps, label, parameters)

    def trial(self, program: Program) -> TrialRun:
        run = stream_stretches.trial_run(self.stream, program, self.schedule.study_steps)
        whole = stream_stretches.held_whole(run, self.size, skips=False)
        return TrialRun([whole], partial(self._steppers, run, lambda: whole))

    def _first_updates(self, program: Program) -> tuple[Playback, int]:
        run = stream_stretches.trial_run(self.stream, program, self.schedule.study_steps)
        return StreamPlayback(run, self.size), self.schedule.steps

    def steppers(self, run: int) -> Steppers:
        streamed = self.in_stretches(run)
        return partial(self._steppers, streamed, cache(lambda: self.held_whole(streamed)))

    def _steppers(
        self, run: StreamedRun, whole: Callable[[], Trajectory], program: Program, values: Columns
    ) -> list["Stepper"]:
        """Returns a stepper with the kernel that one instance runs on, if it has one."""
        from offpolicy.engine.stepping import DenseStepper, SparseStepper

        routes = self.routes(program, values)
        if routes.sparse.any():
            measured = self._as_measured(program)
            return [SparseStepper(measured, values, run, self.size, self.stream.active)]
        return [DenseStepper(program, values, whole())] if routes.in_memory.any() else []

    def last_weights(self, label: Label, parameters: Columns, run: int) -> Floats:
        # The study's measures may take longer to set up than the run takes.
        streamed = self._in_stretches(run, stream_stretches.made_up_measure(self.stream, 1))
        scorer = self._scorer(label, parameters)
        weights = scorer.last_weights(streamed, partial(self.held_whole, streamed))
        has_diverged = not np.abs(weights).max() < LARGEST_ERROR
        return np.full((1, self.size), np.inf) if has_diverged else weights[np.newaxis]

    def whole_run(self, run: int) -> dict[str, Trajectory]:
        needed = self.stream.whole_run_bytes(self.schedule.steps)
        if needed > _MOST_WHOLE_RUN_BYTES:
            raise InputError(
                f"trajectory: the run would take {needed / 1e9:,.0f} GB with dense features, past "
                f"the limit of {_MOST_WHOLE_RUN_BYTES / 1e9:.0f} GB. Use fewer `steps`."
            )
        return {
            "target": stream_stretches.held_whole_with_every_error(
                self.in_stretches(run), self.size
            )
        }

    def workload(self, program: Program, parameters: Columns, runs: int) -> Workload:
        stream, steps, instances = self.stream, self.schedule.steps, instance_count(parameters)
        routes = self.routes(program, parameters)
        sparse = int(routes.sparse.sum())
        uncompiled = instances - sparse if program.obstacle or routes.stepwise.any() else 0
        # Empty lanes cost as much as full ones.
        lanes = ASSUMED_LANES * -(-sparse // ASSUMED_LANES)
        per_step: float = lanes * len(program.ranks) * self.touched_features * _OPERATIONS_IF_LISTED
        numbers = sum(self.size**rank for rank in program.ranks.values())
        per_step += (instances - sparse - uncompiled) * numbers * _OPERATIONS_IF_DENSE

        evaluations = instances * self.schedule.evaluations if stream.is_wide else 0
        if self.size > WIDEST_DENSE:  # Each evaluation goes twice over x and x′ of those steps.
            per_evaluation = 4.0 * stream.held_out * self.touched_features * _OPERATIONS_IF_LISTED
        else:
            per_evaluation = self.size**2 * _OPERATIONS_IF_DENSE if stream.held_out else 0
        measuring = self._measuring_calls(program, self._measured_numbers)
        return Workload(
            operations=steps * per_step + evaluations * per_evaluation,
            data_bytes=steps * stream.dtype.itemsize / 2,  # Reading is quicker than sampling.
            python_calls=evaluations + instances * self.schedule.evaluations * measuring,
            uncompiled_updates=uncompiled * steps,
            together=1 if uncompiled else _TOGETHER,
        )

    @cached_property
    def _measured_numbers(self) -> float:
        """Returns roughly how many numbers a user's measure goes through at an evaluation."""
        if not self.measures.custom:
            return 0
        task = MeasuredStream(self._brief(1)._valued.evaluation(0), self.size)
        return len(task.values) + self.size + task.features.size / _PRODUCTS_PER_NUMBER

    def memory_bytes(self, labels: Collection[Label], runs: int) -> int:
        steps, most = self.schedule.steps, 0
        for label in labels:
            routes, ranks = self.routes(label.program, label.parameters), label.program.ranks
            if routes.stepwise.any():  # The rule may look back to any step.
                history = steps * (self.stream.dtype.itemsize + 8 * len(COLUMNS))
                most = max(most, history + working_bytes(ranks, self.size))
            elif routes.in_memory.any():
                state = 1024 * self.size ** max(ranks.values())
                most = max(most, self.stream.whole_run_bytes(steps) + state)
        return _STRETCHES_BYTES + most

    def is_too_wide_to_compile(self, program: Program) -> bool:
        return self.size > WIDEST_DENSE and is_never_sparse(self._as_measured(program))

    def refuse_unfit(self, label: Label) -> None:
        from offpolicy.simulation.stream_vetting import refuse_unfit

        refuse_unfit(self.stream, label)

    def slow_route(self, label: Label) -> SlowRoute | None:
        from offpolicy.simulation.stream_vetting import why_stepwise

        routes = self.routes(label.program, label.parameters)
        rows = np.flatnonzero(routes.stepwise)
        if not len(rows):
            return None
        reason = why_stepwise(label.program, routes)
        return SlowRoute(len(rows), reason, self.uncompiled_seconds(label, rows))

    def warn_of_memory(self, label: Label) -> None:
        steps = self.schedule.steps
        routes = self.routes(label.program, label.parameters)
        if routes.in_memory.any() and self.stream.is_long(steps):
            warn(
                f"{label.name} {routes.obstacle}, so it holds each run in memory with dense "
                f"features: up to {self.stream.whole_run_bytes(steps) / 1e9:,.1f} GB a process."
            )
