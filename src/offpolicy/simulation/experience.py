"""The features and the trajectory of each run. All instances see the same ones."""

import numpy as np

from offpolicy.common.arrays import Floats, Ints
from offpolicy.engine.trajectory import Trajectory, record
from offpolicy.experiment.model import Experiment
from offpolicy.tasks.model import RandomBinary
from offpolicy.tasks.run import Run

CURVE_BINS = 100
_FINAL_SHARE = 20  # `final` covers one step in this many, and at least one.
TRAJECTORY_CACHE_BYTES = 200 << 20
_FEATURES, _TRAJECTORY = 0, 1


def bin_edges(steps: int) -> Ints:
    bins = min(steps, CURVE_BINS)
    return np.arange(bins + 1) * steps // bins


def final_start(steps: int) -> int:
    return steps - max(1, steps // _FINAL_SHARE)


def rerun_sources(experiment: Experiment) -> dict[str, str]:
    """Where the rerun's trajectories and features come from."""
    features, outcomes = experiment.features, experiment.outcomes
    if features is None:
        origin = "sampled" if isinstance(experiment.task.features, RandomBinary) else "fixed"
    elif features.ndim == 3 and len(features) > experiment.runs:
        origin = "file"
    else:
        origin = "reused"
    recorded = outcomes is not None and len(outcomes) > experiment.runs
    return {"rerun_trajectories": "file" if recorded else "sampled", "rerun_features": origin}


class Experience:
    """A run depends on the seed and its own number alone, so more runs leave it as it is."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self.edges = np.union1d(bin_edges(experiment.steps), final_start(experiment.steps))
        self._trajectories: dict[int, list[Trajectory]] = {}
        self._cached_bytes = 0

    def _generator(self, run: int, stream: int) -> np.random.Generator:
        seeds = np.random.SeedSequence(self.experiment.seed, spawn_key=(run, stream))
        return np.random.Generator(np.random.PCG64(seeds))

    def features(self, run: int) -> Floats:
        given, task = self.experiment.features, self.experiment.task
        if given is not None:
            return given if given.ndim == 2 else given[run % len(given)]
        if not isinstance(task.features, RandomBinary):
            return task.features
        draws = self._generator(run, _FEATURES).random((len(task.states), task.features.count))
        return (draws.argsort(axis=1) < task.features.active).astype(float)

    def outcomes(self, run: int) -> Ints:
        experiment = self.experiment
        if experiment.outcomes is not None and run < len(experiment.outcomes):
            return experiment.outcomes[run].astype(np.int64)
        from offpolicy.engine.sampler import sample_outcomes  # Planning needs no LLVM.

        return sample_outcomes(experiment.task, experiment.steps, self._generator(run, _TRAJECTORY))

    def run(self, number: int) -> Run:
        return Run(self.features(number), self.outcomes(number), self.experiment.seed, number)

    def trajectories(self, run: int) -> list[Trajectory]:
        if run in self._trajectories:
            return self._trajectories[run]
        task, measures = self.experiment.task, self.experiment.measures
        trajectories = record(task, self.run(run), measures, self.edges)
        self._cached_bytes += sum(
            a.nbytes for trajectory in trajectories for a in trajectory.arrays.values()
        )
        if self._cached_bytes < TRAJECTORY_CACHE_BYTES:
            self._trajectories[run] = trajectories
        return trajectories
