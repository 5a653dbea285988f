"""Runs many instances of one program through trajectories, on the dense kernel if it compiles."""

import numpy as np

from offpolicy.common.arrays import Columns, Floats
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.dense.runner import Runner
from offpolicy.engine.uncompiled import run_uncompiled, snapshots
from offpolicy.tracer.program import Program, instance_count


class DenseLearners:
    """Learns with each instance of a program. A parameter has one value for each instance."""

    def __init__(self, program: Program, parameters: Columns) -> None:
        self.program = program
        self.parameters = {name: np.asarray(parameters[name]) for name in program.parameters}
        self.count = instance_count(self.parameters)
        self._runners: dict[object, list[Runner]] = {}
        self._steps = 0.0  # Of all runs so far.

    def _run(self, trajectory: Trajectory, sums: Floats, weights: Floats | None = None) -> None:
        """Adds the errors to `sums`, and fills any `weights`, as `Runner.run` does."""
        if self.program.obstacle:
            for run in range(len(trajectory.runs)):
                self._run_uncompiled(trajectory.sliced(run, run + 1), sums[run], weights)
            return
        # The last few runs keep the kernel of the others, if it can take them.
        key = trajectory.layout, trajectory.fits_lanes, weights is None
        self._steps += len(trajectory.runs) * trajectory.edges[-1] / trajectory.target.evaluated
        if key not in self._runners or any(r.worth_until < self._steps for r in self._runners[key]):
            parts = self.program.parts(self.parameters)
            self._runners[key] = [Runner(*part, trajectory, self._steps) for part in parts]
        for runner in self._runners[key]:
            runner.run(trajectory, sums, weights)

    def _run_uncompiled(self, trajectory: Trajectory, sums: Floats, weights: Floats | None) -> None:
        """Does what `_run` does for one run, by calling the rule on NumPy arrays."""
        assert self.program.user_rule is not None
        for row in range(self.count):
            values = {name: column[row] for name, column in self.parameters.items()}
            if trajectory.layout.snapshots:
                assert weights is not None
                weights[row] = snapshots(self.program.user_rule.copy(), values, trajectory)
                continue
            instance_sums, last = run_uncompiled(self.program.user_rule.copy(), values, trajectory)
            sums[..., row] += instance_sums
            if weights is not None:
                weights[row] = last

    def sums_by_run(self, trajectories: list[Trajectory]) -> Floats:
        """Returns run × measure × segment × instance: the error, summed over each segment.

        There is a trajectory for each target, and the result is their mean. It is inf from the
        segment in which an instance diverges.
        """
        sums = self._zeros(trajectories[0])
        for trajectory in trajectories:
            self._run(trajectory, sums)
        return sums if len(trajectories) == 1 else sums / len(trajectories)

    def error_sums(self, trajectories: list[Trajectory]) -> Floats:
        """Returns measure × segment × instance: the sums of errors of a single run."""
        (sums,) = self.sums_by_run(trajectories)
        return np.asarray(sums)

    def final_weights(self, trajectory: Trajectory) -> Floats:
        """Returns instance × feature after one run's last step, with inf where they diverged."""
        sums = self._zeros(trajectory)
        weights = np.empty((self.count, trajectory.layout.size))
        self._run(trajectory, sums, weights)
        weights[np.isinf(sums[0, 0, -1])] = np.inf
        return weights

    def evaluated_weights(
        self, trajectory: Trajectory, variables: tuple[str, ...] = ("w",)
    ) -> Floats:
        """Returns instance × evaluation × number: these variables end to end, in one run."""
        with_snapshots = trajectory.with_snapshots(variables)
        numbers = sum(trajectory.layout.size ** self.program.ranks[name] for name in variables)
        weights = np.empty((self.count, len(with_snapshots.edges) - 1, numbers))
        self._run(with_snapshots, self._zeros(with_snapshots), weights)
        return weights

    def _zeros(self, trajectory: Trajectory) -> Floats:
        measures, segments = len(trajectory.layout.norms), len(trajectory.edges) - 1
        return np.zeros((len(trajectory.runs), measures, segments, self.count))
