"""The features and the trajectory of each run. All instances see the same ones."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.engine.data.outcome_table import row_kind
from offpolicy.engine.data.trajectory import Trajectory, trajectories_of_runs
from offpolicy.experiment.experiment import Experiment
from offpolicy.tasks.mdp.model import END, RandomFeatures
from offpolicy.tasks.mdp.runs import Run, Runs, Steps
from offpolicy.tasks.streams.logged import LoggedStream

STRETCH = 1 << 18  # A longer run is held this many steps at a time.
# Of a batch of runs: as much as the cache holds, or more to give each lane a run.
_BATCH_BYTES, LARGEST_BATCH_BYTES = 2 << 20, 32 << 20
TRAJECTORY_CACHE_BYTES = 200 << 20
_WIDEST_REGISTER = 8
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
    """A run depends on the seed and its own number alone, so more runs leave it as it is.

    Planning needs no LLVM, so what is compiled is imported only when it is used.
    """

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self.edges = experiment.schedule.edges
        self._batches: dict[range, list[list[Trajectory]]] = {}
        self._cached_bytes = 0

    def _generator(self, run: int, purpose: int) -> np.random.Generator:
        seeds = np.random.SeedSequence(self.experiment.seed, spawn_key=(run, purpose))
        return np.random.Generator(np.random.PCG64(seeds))

    def features(self, run: int) -> Floats:
        given, task = self.experiment.features, self.experiment.task
        if given is not None:
            return given if given.ndim == 2 else given[run % len(given)]
        if not isinstance(task.features, RandomFeatures):
            return task.features
        return task.features.draw(len(task.states), self._generator(run, _FEATURES))

    @property
    def has_fixed_features(self) -> bool:
        given, family = self.experiment.features, self.experiment.task.features
        return not isinstance(family, RandomFeatures) if given is None else given.ndim == 2

    def feature_sets(self, runs: range) -> Floats:
        """Run × state × feature, with a single run if the features are fixed."""
        experiment, family = self.experiment, self.experiment.task.features
        if self.has_fixed_features:
            return self.features(0)[np.newaxis]
        given = experiment.features is not None
        if given or not isinstance(family, RandomFeatures) or family.kind == "random_normal":
            return np.array([self.features(run) for run in runs])
        from offpolicy.engine.llvm.generators import Generators

        shape = len(experiment.task.states), family.count
        return family.from_uniform(Generators(experiment.seed, runs, _FEATURES).random(shape))

    def _is_logged(self, run: int) -> bool:
        return self.experiment.outcomes is not None and run < len(self.experiment.outcomes)

    def _has_rewards(self, run: int) -> bool:
        logged = self.experiment.rewards is not None and self._is_logged(run)
        return logged or bool(self.experiment.task.reward_noise)

    def _outcomes(self, runs: Ints) -> Callable[[slice], Array]:
        """Gives run × step for each span of steps in turn."""
        logged = self.experiment.outcomes
        if logged is not None and self._is_logged(runs[0]):
            return lambda span: logged[runs, span].astype(np.int32)
        from offpolicy.engine.llvm.generators import Generators
        from offpolicy.engine.llvm.sampler import Sampler

        generators = Generators(self.experiment.seed, runs, _TRAJECTORY)
        sampler = Sampler(self.experiment.task, generators)
        return lambda span: sampler.sample(span.stop - span.start)

    def _rewards(self, runs: Ints) -> Callable[[slice, Array], Floats | None]:
        """The same for rewards, given the span's outcomes."""
        logged, task = self.experiment.rewards, self.experiment.task
        if logged is not None and self._is_logged(runs[0]):
            return lambda span, _: logged[runs, span]
        if not task.reward_noise:
            return lambda *_: None
        generators = [self._generator(run, _REWARD_NOISE) for run in runs.tolist()]

        def noisy(_: slice, outcomes: Array) -> Floats:
            noise = [generator.standard_normal(outcomes.shape[1]) for generator in generators]
            return task.targets[0].reward[outcomes] + task.reward_noise * np.array(noise)

        return noisy

    def _steps(self, runs: Ints, length: int) -> Iterator[Steps]:
        """Of these runs, `length` steps at a time. With `episodes` there is one run."""
        experiment, schedule = self.experiment, self.experiment.schedule
        outcomes_of, rewards_of = self._outcomes(runs), self._rewards(runs)
        logged_cuts = experiment.cuts if self._is_logged(runs[0]) else None
        done, episodes_left, is_last = 0, schedule.episodes or 0, False
        while not is_last:
            stop = done + length if schedule.episodes else min(done + length, schedule.steps)
            outcomes = outcomes_of(slice(done, stop))
            evaluated: Ints | None
            if schedule.episodes:
                ends = experiment.task.next_state[outcomes[0]] == END
                ends |= False if logged_cuts is None else logged_cuts[runs[0], done:stop]
                evaluated = np.flatnonzero(ends)[:episodes_left] + 1
                episodes_left -= len(evaluated)
                is_last = not episodes_left
                stop = done + int(evaluated[-1]) if is_last else stop
                outcomes = outcomes[:, : stop - done]
            else:
                every, is_last = schedule.every, stop == schedule.steps
                evaluated = None if every == 1 else np.arange(-done % every, stop - done, every)
            span, done = slice(done, stop), stop
            cuts = None if logged_cuts is None else logged_cuts[runs, span]
            yield Steps(outcomes, rewards_of(span, outcomes), cuts, evaluated, is_last)

    def _whole(self, run: int) -> Steps:
        """`episodes` may take more steps than expected, so it is sampled until it fits."""
        length = 2 * self.experiment.steps
        while not (steps := next(self._steps(np.array([run]), length))).is_last:
            length *= 2
        return steps

    def _reader(self, numbers: range) -> Callable[[Ints], Iterable[Steps]]:
        """Short runs are held. Long ones are sampled again whenever they are read."""
        if self.experiment.steps > STRETCH:
            return lambda positions: self._steps(numbers.start + positions, STRETCH)
        if self.experiment.schedule.episodes:
            by_run = [self._whole(number) for number in numbers]
            return lambda positions: [by_run[positions.item()]]
        together = next(self._steps(np.array(numbers), STRETCH))
        return lambda positions: [together.of(positions)]

    def runs(self, numbers: range) -> Runs:
        """They are all logged, or all sampled."""
        experiment, schedule = self.experiment, self.experiment.schedule
        return Runs(
            self.feature_sets(numbers),
            experiment.seed,
            numbers,
            self._reader(numbers),
            in_step=not schedule.episodes,
            is_long=schedule.steps > STRETCH,
            skips=bool(schedule.episodes) or schedule.every > 1,
            evaluated=schedule.evaluations / schedule.steps,
            has_rewards=self._has_rewards(numbers.start),
            has_cuts=experiment.cuts is not None and self._is_logged(numbers.start),
        )

    def run(self, number: int) -> Run:
        """Held whole."""
        steps = self._whole(number)
        rewards = None if steps.rewards is None else steps.rewards[0]
        cuts = steps.cuts[0] if steps.cuts is not None and steps.cuts.any() else None
        outcomes = steps.outcomes[0].astype(np.int64)
        whole = Run(self.features(number), outcomes, self.experiment.seed, number, rewards, cuts)
        return whole.first(int(np.sum(outcomes >= 0)))

    def length(self, run: int) -> int:
        if not self.experiment.schedule.episodes:
            return self.experiment.steps
        pieces = self._steps(np.array([run]), min(2 * self.experiment.steps, STRETCH))
        return sum(steps.outcomes.shape[1] for steps in pieces)

    def outcomes(self, run: int) -> Ints:
        return self.run(run).outcomes

    @property
    def step_bytes(self) -> int:
        rows = 2 * len(self.experiment.task.state) + 1
        return np.dtype(row_kind(rows)).itemsize + 8 * self._has_rewards(0)

    @cached_property
    def run_bytes(self) -> int:
        """What a batch holds for each of its runs."""
        experiment, (states, size) = self.experiment, self.features(0).shape
        forms = len(experiment.task.targets) * len(experiment.compiled_measures)
        features = 0 if self.has_fixed_features else 8 * (forms + 2) * size * max(states, size)
        steps = 0 if experiment.steps > STRETCH else experiment.steps
        return 1000 + features + steps * self.step_bytes

    def batches(self, runs: range) -> Iterator[list[Trajectory]]:
        """The runs in order, some at a time, as a trajectory for each target."""
        size = _WIDEST_REGISTER * max(1, _BATCH_BYTES // self.run_bytes // _WIDEST_REGISTER)
        size = max(1, min(size, LARGEST_BATCH_BYTES // self.run_bytes))
        logged = 0 if self.experiment.outcomes is None else len(self.experiment.outcomes)
        cuts = sorted({*runs[::size], runs.stop, *([logged] if logged in runs else [])})
        for first, stop in pairwise(cuts):
            yield from self._batch(range(first, stop))

    def _batch(self, runs: range) -> list[list[Trajectory]]:
        if runs in self._batches:
            return self._batches[runs]
        task, measures = self.experiment.task, self.experiment.compiled_measures
        batch = trajectories_of_runs(task, self.runs(runs), measures, self.edges)
        self._cached_bytes += len(runs) * self.run_bytes
        if self._cached_bytes < TRAJECTORY_CACHE_BYTES:
            self._batches[runs] = batch
        return batch

    def trajectories(self, run: int) -> list[Trajectory]:
        return next(self.batches(range(run, run + 1)))
