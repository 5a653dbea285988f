"""The features and the trajectory of each run. All instances see the same ones."""

import numpy as np

from offpolicy.common.arrays import Bools, Floats, Ints
from offpolicy.engine.trajectory import Trajectory, record
from offpolicy.experiment.model import Experiment
from offpolicy.tasks.model import END, RandomFeatures
from offpolicy.tasks.run import Run
from offpolicy.tasks.streams.logged import LoggedStream

TRAJECTORY_CACHE_BYTES = 200 << 20
_FEATURES, _TRAJECTORY, _REWARD_NOISE = 0, 1, 7


def rerun_sources(experiment: Experiment) -> dict[str, str]:
    """Where the rerun's trajectories and features come from."""
    if experiment.stream:
        origin = "file" if isinstance(experiment.stream, LoggedStream) else "sampled"
        origin = origin if experiment.rerun_runs else "none"
        return {"rerun_trajectories": origin, "rerun_features": origin.replace("sampled", "fixed")}
    features, outcomes = experiment.features, experiment.outcomes
    if features is None:
        origin = "sampled" if isinstance(experiment.task.features, RandomFeatures) else "fixed"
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
        self.edges = experiment.schedule.edges
        self._trajectories: dict[int, list[Trajectory]] = {}
        self._cached_bytes = 0

    def _generator(self, run: int, stream: int) -> np.random.Generator:
        seeds = np.random.SeedSequence(self.experiment.seed, spawn_key=(run, stream))
        return np.random.Generator(np.random.PCG64(seeds))

    def features(self, run: int) -> Floats:
        given, task = self.experiment.features, self.experiment.task
        if given is not None:
            return given if given.ndim == 2 else given[run % len(given)]
        if not isinstance(task.features, RandomFeatures):
            return task.features
        return task.features.draw(len(task.states), self._generator(run, _FEATURES))

    def outcomes(self, run: int) -> Ints:
        experiment = self.experiment
        if experiment.outcomes is not None and run < len(experiment.outcomes):
            logged = experiment.outcomes[run]
            return logged[logged >= 0].astype(np.int64)
        from offpolicy.engine.sampler import sample_outcomes  # Planning needs no LLVM.

        task, steps, episodes = experiment.task, experiment.steps, experiment.schedule.episodes
        if not episodes:
            return sample_outcomes(task, steps, self._generator(run, _TRAJECTORY))
        # A longer run begins with the shorter one, so sample until one is long enough.
        while True:
            steps *= 2
            outcomes = sample_outcomes(task, steps, self._generator(run, _TRAJECTORY))
            if len(ends := np.flatnonzero(task.next_state[outcomes] == END)) >= episodes:
                return outcomes[: ends[episodes - 1] + 1]

    def _rewards(self, run: int, outcomes: Ints) -> Floats | None:
        logged, task = self.experiment.rewards, self.experiment.task
        if logged is not None and run < len(logged):
            return logged[run, : len(outcomes)]
        if not task.reward_noise:
            return None
        noise = self._generator(run, _REWARD_NOISE).standard_normal(len(outcomes))
        return task.targets[0].reward[outcomes] + task.reward_noise * noise

    def _cuts(self, run: int, steps: int) -> Bools | None:
        logged = self.experiment.cuts
        has_some = logged is not None and run < len(logged) and logged[run].any()
        return logged[run, :steps] if logged is not None and has_some else None

    def run(self, number: int) -> Run:
        outcomes = self.outcomes(number)
        return Run(
            self.features(number),
            outcomes,
            self.experiment.seed,
            number,
            rewards=self._rewards(number, outcomes),
            cuts=self._cuts(number, len(outcomes)),
        )

    def evaluated(self, run: Run) -> Ints | None:
        """The steps before which the error is taken, if that is not all of them."""
        schedule = self.experiment.schedule
        if not schedule.episodes:
            return None if schedule.every == 1 else np.arange(0, schedule.steps, schedule.every)
        ends = self.experiment.task.next_state[run.outcomes] == END
        return np.flatnonzero(ends if run.cuts is None else ends | run.cuts) + 1

    def trajectories(self, run: int) -> list[Trajectory]:
        if run in self._trajectories:
            return self._trajectories[run]
        task, measures = self.experiment.task, self.experiment.compiled_measures
        whole = self.run(run)
        trajectories = record(task, whole, measures, self.edges, self.evaluated(whole))
        self._cached_bytes += sum(
            a.nbytes for trajectory in trajectories for a in trajectory.arrays.values()
        )
        if self._cached_bytes < TRAJECTORY_CACHE_BYTES:
            self._trajectories[run] = trajectories
        return trajectories
