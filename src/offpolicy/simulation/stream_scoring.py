"""Takes instances through a stream's run, each by its route, and sums their errors."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from offpolicy.common.arrays import Bools, Columns, Floats
from offpolicy.engine.data.streamed_run import StreamedRun
from offpolicy.engine.data.stretches import reach
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.dense.learners import DenseLearners
from offpolicy.engine.playback import StreamPlayback
from offpolicy.engine.sparse.learners import SparseLearners
from offpolicy.engine.stepping import SparseStepper
from offpolicy.engine.uncompiled import inf_once_diverged, run_uncompiled
from offpolicy.experiment.label import Label
from offpolicy.measures.custom import CustomErrors
from offpolicy.simulation.custom_scoring import CustomScorer
from offpolicy.simulation.source import RunErrors, errors_after_one_update
from offpolicy.simulation.stream_routes import routes_of
from offpolicy.tasks.streams.stream import Stream


class StreamScorer:
    """Scores the instances of a label that have these parameters, in runs of `steps` steps."""

    def __init__(self, stream: Stream, steps: int, label: Label, parameters: Columns) -> None:
        self.size, self.active = stream.size, stream.active
        self.label = label
        self.parameters = parameters
        self.routes = routes_of(stream, steps, label.program, parameters)
        self.sparse = self.dense = None
        if self.routes.sparse.any():
            sparse = self._parameters_of(self.routes.sparse)
            self.sparse = SparseLearners(label.program, sparse, stream.size, stream.active)
        if self.routes.in_memory.any():
            self.dense = DenseLearners(label.program, self._parameters_of(self.routes.in_memory))
            self.custom_scorer = CustomScorer(label.program, self.dense.parameters)

    def _parameters_of(self, chosen: Bools) -> Columns:
        return {name: values[chosen] for name, values in self.parameters.items()}

    def error_sums(
        self, run: StreamedRun, whole: Callable[[], Trajectory], custom: CustomErrors | None
    ) -> Floats:
        """Returns 1 × measure × segment × instance, for the run's measures and then the user's.

        `whole` gives the same run in memory.
        """
        routes = self.routes
        measures = len(run.measures.names) + (len(custom.measures) if custom else 0)
        sums = np.empty((1, measures, len(run.edges) - 1, len(routes.sparse)))
        if self.sparse:
            sums[0][..., routes.sparse] = self.sparse.error_sums(run, custom)
        if self.dense:
            in_memory = self.dense.error_sums([whole()])
            if custom:
                of_custom = self.custom_scorer.error_sums(whole(), custom)
                in_memory = inf_once_diverged(np.concatenate([in_memory, of_custom]))
            sums[0][..., routes.in_memory] = in_memory
        for row in np.flatnonzero(routes.stepwise).tolist():
            sums[0][..., row], _ = self._stepwise(row, run, custom)
        return sums

    def last_weights(self, run: StreamedRun, whole: Callable[[], Trajectory]) -> Floats:
        """Returns the weights of the one instance after the run, by the route that scores it."""
        if self.dense:
            return self.dense.final_weights(whole())[0]
        if self.sparse:
            stepper = SparseStepper(
                self.label.program, self.parameters, run, self.size, self.active
            )
            return stepper.last_state()["w"]
        return self._stepwise(0, run, None)[1]

    def _stepwise(
        self, row: int, run: StreamedRun, custom: CustomErrors | None
    ) -> tuple[Floats, Floats]:
        """Runs one instance uncompiled, and returns its sums of errors and its last weights."""
        values = {name: column[row] for name, column in self.parameters.items()}
        farthest = max(map(reach, self.label.program.graphs.values()), default=math.inf)
        playback = StreamPlayback(run, self.size, farthest)
        return run_uncompiled(self.label.written_rule(), values, playback, custom=custom)


def errors_in_run(
    run: StreamedRun,
    custom: CustomErrors | None,
    hold_whole: Callable[[StreamedRun], Trajectory],
    scorer: StreamScorer,
    not_learning: StreamScorer | None,
) -> RunErrors:
    """Returns one run's errors, by its own measures and then the user's."""
    whole = cache(lambda: hold_whole(run))
    rule_start = None
    if not_learning:
        update = run.first_update_without_reward()
        rule_start = errors_after_one_update(
            lambda: not_learning.error_sums(
                update, lambda: whole().first_update_without_reward(), custom
            )
        )
    first_weights = run.first_weights(scorer.size)[run.measures.columns]
    initial = run.measures.errors(first_weights[np.newaxis]).T
    if custom:
        initial = np.hstack([initial, [custom.initial_errors()]])
    sums = scorer.error_sums(run, whole, custom)
    return RunErrors(sums, initial, rule_start, run.measures.return_facts())
