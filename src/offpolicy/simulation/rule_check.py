"""Chooses the instances and the updates on which a user's kernel is compared with NumPy."""

from collections.abc import Sequence

import numpy as np

from offpolicy.common.arrays import Columns
from offpolicy.engine.data.chunked_run import ChunkedRun
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.step_check import StepCheck
from offpolicy.engine.stepping import DenseStepper, SparseStepper, Stepper
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.simulation.mdp_source import Experience
from offpolicy.simulation.stream_scoring import goes_stepwise, takes_chunks
from offpolicy.simulation.stream_source import StreamExperience
from offpolicy.tracer.graph import ordered

# The best instance is compared on this many updates, and the others on a tenth as many together.
MOST_UPDATES = 20_000
_SHARE_OF_THE_OTHERS = 0.1
# The others must be simulated up to their windows, which may take this many steps in all.
_MOST_STEPS_OF_THE_OTHERS = 2_000_000
# A slow rule is compared on fewer updates. The estimate is fixed, so every machine does the same.
_MOST_SECONDS = 1.5
_SECONDS_PER_NODE, _SECONDS_PER_ELEMENT, _SECONDS_PER_STORED_NUMBER = 5e-7, 2e-9, 4e-8


class CheckedRun:
    """One run, in the forms that the kernels take. A stream's is made dense only if need be."""

    def __init__(
        self,
        experiment: Experiment,
        trajectories: list[Trajectory],
        chunked: ChunkedRun | None = None,
    ) -> None:
        self.experiment, self.trajectories, self.chunked = experiment, trajectories, chunked

    def compare(self, label: Label, row: int, share: float = 1) -> float:
        """Compares a share of one instance's updates, as `StepCheck.run` does."""
        assert label.program.user_rule is not None
        parameters = label.parameters_at(np.array([row]))
        values = {name: column.item() for name, column in parameters.items()}
        algorithm = label.program.user_rule.copy()
        checks = (StepCheck(algorithm, values, each) for each in self._steppers(label, parameters))
        return max((check.run(share) for check in checks), default=0)

    def _steppers(self, label: Label, parameters: Columns) -> list[Stepper]:
        """Returns one for each target, with the kernel that the instance runs on, if it has one."""
        experiment, program = self.experiment, label.program
        if self.chunked and (stream := experiment.stream):
            if goes_stepwise(experiment, program, parameters).any():
                return []
            if takes_chunks(experiment, program, parameters).any():
                return [
                    SparseStepper(program, parameters, self.chunked, stream.size, stream.active)
                ]
            if not self.trajectories:
                self.trajectories = [StreamExperience(experiment).whole(self.chunked)]
        return [DenseStepper(program, parameters, each) for each in self.trajectories]


def check_to_the_end(experience: Experience, label: Label, rows: Sequence[int], run: int) -> float:
    """Compares some instances with NumPy up to a run's last step, or raises a Mismatch.

    The first of `rows` gets most of the effort. Returns the largest gap, as `StepCheck.run` does.
    """
    experiment = experience.experiment
    if experiment.stream:
        checked = CheckedRun(experiment, [], StreamExperience(experiment).in_chunks(run))
        size, updates = experiment.stream.size, float(experiment.steps)
    else:
        task, checked = experiment.task, CheckedRun(experiment, experience.trajectories(run))
        size = checked.trajectories[0].layout.size
        updates = experiment.steps * round(
            sum(task.mu[each.active].sum() for each in task.targets), 6
        )

    seconds = _seconds_an_update(label, size)
    share = min(MOST_UPDATES, _MOST_SECONDS / seconds) / updates
    gaps = [checked.compare(label, rows[0], share)]
    # Each of the others has a window at the end at least, so a slow rule can afford few.
    others = rows[
        1 : 1 + int(min(_MOST_STEPS_OF_THE_OTHERS / updates, _MOST_SECONDS / seconds / 500))
    ]
    gaps += [
        checked.compare(label, row, share * _SHARE_OF_THE_OTHERS / len(others)) for row in others
    ]
    return max(gaps)


def _seconds_an_update(label: Label, size: int) -> float:
    """Returns roughly what it takes to compare one update of the label's slowest kernel."""
    by_graph = (ordered(graph.updates.values()) for graph in label.program.graphs.values())
    on_numpy = max(
        sum(_SECONDS_PER_NODE + _SECONDS_PER_ELEMENT * size**node.rank for node in nodes)
        for nodes in by_graph
    )
    numbers = sum(size**rank for rank in label.program.ranks.values())
    return on_numpy + _SECONDS_PER_STORED_NUMBER * numbers
