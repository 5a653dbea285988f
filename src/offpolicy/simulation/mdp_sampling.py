"""Draws the features and the steps of a finite task's runs, or takes them from the user's files."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.experiment.experiment import MdpData
from offpolicy.experiment.schedule import Schedule
from offpolicy.tasks.mdp.model import END, RandomFeatures
from offpolicy.tasks.mdp.runs import Run, Runs, Steps

STRETCH = 1 << 18  # A longer run is held this many steps at a time.
# A run has a generator for each of these purposes.
_FEATURES, _TRAJECTORY, _REWARD_NOISE = 0, 1, 7


class MdpSampler:
    """Makes any run of a finite task from the seed and the run's number."""

    def __init__(self, data: MdpData, schedule: Schedule, seed: int) -> None:
        self.data = data
        self.model = data.model
        self.schedule = schedule
        self.seed = seed
        self.logged_runs = 0 if data.outcomes is None else len(data.outcomes)

    @property
    def is_long(self) -> bool:
        """Tells whether a run is too long to hold, and comes in stretches."""
        return self.schedule.steps > STRETCH

    def _generator(self, run: int, purpose: int) -> np.random.Generator:
        seeds = np.random.SeedSequence(self.seed, spawn_key=(run, purpose))
        return np.random.Generator(np.random.PCG64(seeds))

    @property
    def has_fixed_features(self) -> bool:
        """Tells whether all runs have the same features."""
        if self.data.features is None:
            return not isinstance(self.model.features, RandomFeatures)
        return self.data.features.ndim == 2

    def features(self, run: int) -> Floats:
        """Returns a run's features, as item × feature."""
        given = self.data.features
        if given is not None:
            return given if given.ndim == 2 else given[run % len(given)]
        if not isinstance(self.model.features, RandomFeatures):
            return self.model.features
        return self.model.features.draw(len(self.model.states), self._generator(run, _FEATURES))

    def feature_sets(self, runs: range) -> Floats:
        """Returns run × item × feature, with a single run if the features are fixed."""
        if self.has_fixed_features:
            return self.features(0)[np.newaxis]
        family = self.model.features
        is_given = self.data.features is not None
        if is_given or not isinstance(family, RandomFeatures) or family.kind == "random_normal":
            return np.array([self.features(run) for run in runs])
        from offpolicy.engine.llvm.generators import Generators

        shape = len(self.model.states), family.count
        return family.from_uniform(Generators(self.seed, runs, _FEATURES).random(shape))

    def has_noisy_rewards(self, run: int) -> bool:
        """Tells whether each step has a reward of its own, which its outcome does not decide."""
        are_logged = self.data.rewards is not None and run < self.logged_runs
        return are_logged or bool(self.model.reward_noise)

    def runs(self, numbers: range) -> Runs:
        """Returns consecutive runs, which must be all logged or all sampled."""
        schedule = self.schedule
        return Runs(
            self.feature_sets(numbers),
            self.seed,
            numbers,
            self._step_reader(numbers),
            in_step=not schedule.episodes,
            is_long=self.is_long,
            skips=schedule.skips,
            evaluated=schedule.evaluations / schedule.steps,
            has_rewards=self.has_noisy_rewards(numbers.start),
            has_truncations=self.data.truncations is not None and numbers.start < self.logged_runs,
            study_steps=schedule.study_steps,
        )

    def run(self, number: int) -> Run:
        """Returns one run with all of its steps in memory."""
        steps = self._all_steps(number)
        rewards = None if steps.rewards is None else steps.rewards[0]
        truncations = (
            steps.truncations[0]
            if steps.truncations is not None and steps.truncations.any()
            else None
        )
        outcomes = steps.outcomes[0].astype(np.int64)
        features, study_steps = self.features(number), self.schedule.study_steps
        run = Run(features, outcomes, self.seed, number, rewards, truncations, study_steps)
        return run.first(int(np.sum(outcomes >= 0)))

    def length(self, run: int) -> int:
        """Returns the number of steps in a run. With `episodes`, each run has its own."""
        if not self.schedule.episodes:
            return self.schedule.steps
        stretches = self._stretches(np.array([run]), min(2 * self.schedule.steps, STRETCH))
        return sum(steps.outcomes.shape[1] for steps in stretches)

    def _step_reader(self, numbers: range) -> Callable[[Ints], Iterable[Steps]]:
        """Returns a function that gives the steps of the runs at some positions in `numbers`.

        Short runs are held. Long ones are sampled again whenever they are read.
        """
        if self.is_long:
            return lambda positions: self._stretches(numbers.start + positions, STRETCH)
        if self.schedule.episodes:
            by_run = [self._all_steps(number) for number in numbers]
            return lambda positions: [by_run[positions.item()]]
        together = next(self._stretches(np.array(numbers), STRETCH))
        every_run = np.arange(len(numbers))
        return lambda positions: [
            together if np.array_equal(positions, every_run) else together.of(positions)
        ]

    def _all_steps(self, run: int) -> Steps:
        """Returns a run as one stretch. `episodes` may take more steps than expected."""
        length = 2 * self.schedule.steps
        while not (steps := next(self._stretches(np.array([run]), length))).is_last:
            length *= 2
        return steps

    def _stretches(self, runs: Ints, length: int) -> Iterator[Steps]:
        """Yields the runs' steps, `length` at a time. With `episodes` there is one run."""
        schedule = self.schedule
        outcomes_in = self._outcome_reader(runs)
        rewards_in = self._reward_reader(runs)
        logged_truncations = self.data.truncations if runs[0] < self.logged_runs else None
        episodes_left = schedule.episodes or 0
        start, is_last = 0, False
        while not is_last:
            evaluated: Ints | None = None
            if schedule.episodes:
                stop = start + length
                outcomes = outcomes_in(slice(start, stop))
                ends = self.model.next_state[outcomes[0]] == END
                if logged_truncations is not None:
                    ends |= logged_truncations[runs[0], start:stop]
                evaluated = np.flatnonzero(ends)[:episodes_left] + 1
                episodes_left -= len(evaluated)
                is_last = not episodes_left
                if is_last:
                    stop = start + int(evaluated[-1])
                    outcomes = outcomes[:, : stop - start]
            else:
                stop = min(start + length, schedule.steps)
                outcomes = outcomes_in(slice(start, stop))
                is_last = stop == schedule.steps
                if schedule.every > 1:
                    evaluated = np.arange(-start % schedule.every, stop - start, schedule.every)
            span = slice(start, stop)
            truncations = None if logged_truncations is None else logged_truncations[runs, span]
            yield Steps(outcomes, rewards_in(span, outcomes), truncations, evaluated, is_last)
            start = stop

    def _outcome_reader(self, runs: Ints) -> Callable[[slice], Array]:
        """Returns a function that gives run × step of outcomes, for each span of steps in turn."""
        logged = self.data.outcomes
        if logged is not None and runs[0] < self.logged_runs:
            return lambda span: logged[runs, span].astype(np.int32)
        from offpolicy.engine.llvm.generators import Generators
        from offpolicy.engine.llvm.sampler import Sampler

        sampler = Sampler(self.model, Generators(self.seed, runs, _TRAJECTORY))
        return lambda span: sampler.sample(span.stop - span.start)

    def _reward_reader(self, runs: Ints) -> Callable[[slice, Array], Floats | None]:
        """Returns a function that gives the noisy rewards of a span and its outcomes, or None."""
        logged, model = self.data.rewards, self.model
        if logged is not None and runs[0] < self.logged_runs:
            return lambda span, _: logged[runs, span]
        if not model.reward_noise:
            return lambda *_: None
        generators = [self._generator(run, _REWARD_NOISE) for run in runs.tolist()]

        def noisy_rewards(_: slice, outcomes: Array) -> Floats:
            noise = [generator.standard_normal(outcomes.shape[1]) for generator in generators]
            return model.targets[0].reward[outcomes] + model.reward_noise * np.array(noise)

        return noisy_rewards
