"""Runs many instances of one program through some runs' trajectories, compiled if it can be."""

import numpy as np

from offpolicy.common.arrays import Columns, Floats
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.dense.runner import Runner
from offpolicy.engine.uncompiled import run_uncompiled, snapshots
from offpolicy.tracer.program import Program, instance_count


class DenseLearners:
    """A program with an array of values for each parameter, one for each instance."""

    def __init__(self, program: Program, parameters: Columns) -> None:
        self.program = program
        self.parameters = {name: np.asarray(parameters[name]) for name in program.parameters}
        self.count = instance_count(self.parameters)
        self._runners: dict[object, list[Runner]] = {}

    def _run(self, trajectory: Trajectory, sums: Floats, weights: Floats | None = None) -> None:
        """Adds to `sums`, and fills one run's `weights`: the last, or else all the snapshots."""
        if self.program.obstacle:
            for run in range(len(trajectory.runs)):
                self._run_uncompiled(trajectory.of(run, run + 1), sums[run], weights)
            return
        # The last few runs keep the kernel of the others, if it can take them.
        key = trajectory.layout, trajectory.fits_lanes, weights is None
        if key not in self._runners:
            parts = self.program.parts(self.parameters)
            self._runners[key] = [Runner(*part, trajectory) for part in parts]
        for runner in self._runners[key]:
            runner.run(trajectory, sums, weights)

    def _run_uncompiled(self, trajectory: Trajectory, sums: Floats, weights: Floats | None) -> None:
        assert self.program.user_rule is not None
        for row in range(self.count):
            values = {name: column[row] for name, column in self.parameters.items()}
            if trajectory.layout.snapshots:
                assert weights is not None
                weights[row] = snapshots(self.program.user_rule.copy(), values, trajectory)
                continue
            own_sums, last = run_uncompiled(self.program.user_rule.copy(), values, trajectory)
            sums[..., row] += own_sums
            if weights is not None:
                weights[row] = last

    def sums_by_run(self, trajectories: list[Trajectory]) -> Floats:
        """Run × measure × segment × instance: the error, summed over the segment's steps.

        It is the mean over the trajectories' targets, and inf from the segment where it diverges.
        """
        sums = self._zeros(trajectories[0])
        for trajectory in trajectories:
            self._run(trajectory, sums)
        return sums if len(trajectories) == 1 else sums / len(trajectories)

    def error_sums(self, trajectories: list[Trajectory]) -> Floats:
        """The same for one run."""
        (sums,) = self.sums_by_run(trajectories)
        return np.asarray(sums)

    def final_weights(self, trajectory: Trajectory) -> Floats:
        """Instance × feature, after one run's last step. Diverged instances have inf."""
        sums = self._zeros(trajectory)
        weights = np.empty((self.count, trajectory.layout.size))
        self._run(trajectory, sums, weights)
        weights[np.isinf(sums[0, 0, -1])] = np.inf
        return weights

    def evaluated_weights(self, trajectory: Trajectory) -> Floats:
        """Instance × evaluation × feature: one run's weights whenever the error is taken."""
        stepped = trajectory.with_snapshots()
        weights = np.empty((self.count, len(stepped.edges) - 1, stepped.layout.size))
        self._run(stepped, self._zeros(stepped), weights)
        return weights

    def _zeros(self, trajectory: Trajectory) -> Floats:
        measures, segments = len(trajectory.layout.norms), len(trajectory.edges) - 1
        return np.zeros((len(trajectory.runs), measures, segments, self.count))
