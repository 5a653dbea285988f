"""Takes instances through a finite task's runs, and sums their errors by every chosen measure."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from offpolicy.common.arrays import Columns, Floats
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.dense.learners import DenseLearners
from offpolicy.engine.uncompiled import inf_once_diverged
from offpolicy.measures.chosen import ChosenMeasures
from offpolicy.measures.custom import CustomErrors
from offpolicy.simulation.custom_scoring import CustomScorer
from offpolicy.simulation.source import ASSUMED_LANES, RunErrors, errors_after_one_update
from offpolicy.tracer.program import Program, instance_count

_SUMS_AT_ONCE = 200_000  # They stay in the cache while their moments are taken.
# Instances that are this few gain by having runs in the lanes, which takes eight runs.
_FEW_INSTANCES = 256


class MdpScorer:
    """Scores some instances. Kernels take the built-in measures, and Python the user's."""

    def __init__(
        self,
        measures: ChosenMeasures,
        custom_errors: Callable[[int, Floats], CustomErrors],
        program: Program,
        parameters: Columns,
    ) -> None:
        """`custom_errors` gives the user's measures for a target and a run's features."""
        self.measures = measures
        self.custom_errors = custom_errors
        self.parameters = parameters
        self.learners = DenseLearners(program, parameters)
        self.custom_scorer = CustomScorer(program, parameters)

    def runs_at_once(self, segments: int) -> int:
        """Returns how many runs to simulate together, so that their sums stay in the cache."""
        instances = instance_count(self.parameters)
        runs = _SUMS_AT_ONCE // (len(self.measures.names) * segments * instances)
        if instances <= _FEW_INSTANCES:
            return max(runs - runs % ASSUMED_LANES, ASSUMED_LANES)
        return max(runs, 1)

    def error_sums(self, trajectories: list[Trajectory]) -> Floats:
        """Returns run × measure × segment × instance, as the mean over the targets.

        All measures are inf from the segment where one is not finite.
        """
        if not self.measures.custom:
            return self.learners.sums_by_run(trajectories)
        by_run = []
        for run in self._one_run_at_a_time(trajectories):
            by_target = [self.custom_scorer.error_sums(*target) for target in run]
            by_run.append(np.mean(by_target, axis=0))
        sums = np.array(by_run)
        if self.measures.built_in:
            sums = np.concatenate([self.learners.sums_by_run(trajectories), sums], axis=1)
        return np.array([inf_once_diverged(of_one_run) for of_one_run in sums])

    def initial_errors(self, trajectories: list[Trajectory]) -> Floats:
        """Returns run × measure: the errors of the task's initial weights."""
        errors = np.mean([trajectory.initial_errors for trajectory in trajectories], axis=0)
        if not self.measures.custom:
            return errors
        by_run = []
        for run in self._one_run_at_a_time(trajectories):
            by_run.append(np.mean([custom.initial_errors() for _, custom in run], axis=0))
        return np.hstack([errors[:, : len(self.measures.built_in)], by_run])

    def _one_run_at_a_time(
        self, trajectories: list[Trajectory]
    ) -> Iterator[list[tuple[Trajectory, CustomErrors]]]:
        """Yields each run as every target's trajectory, with the user's measures on that."""
        for run in range(len(trajectories[0].runs)):
            alone = [trajectory.sliced(run, run + 1) for trajectory in trajectories]
            yield [(t, self.custom_errors(k, t.features[:-1])) for k, t in enumerate(alone)]


def errors_by_batch(
    batches: Iterable[list[Trajectory]], scorer: MdpScorer, not_learning: MdpScorer | None
) -> Iterator[RunErrors]:
    """Yields the errors of some runs at a time, as `Source.errors` does."""
    for batch in batches:
        size = scorer.runs_at_once(len(batch[0].edges))
        for first in range(0, len(batch[0].runs), size):
            runs = [trajectory.sliced(first, first + size) for trajectory in batch]
            rule_start = None
            if not_learning:
                updates = [trajectory.first_update_without_reward() for trajectory in runs]
                rule_start = errors_after_one_update(partial(not_learning.error_sums, updates))
            yield RunErrors(scorer.error_sums(runs), scorer.initial_errors(runs), rule_start)
