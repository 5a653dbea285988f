"""Reads a logged stream in batches: once to check it, and again to copy it into a result folder."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array
from offpolicy.common.digests import digest
from offpolicy.common.errors import InputError, InputWarning
from offpolicy.common.text import plain_name
from offpolicy.tasks.logs.evaluation_file import read_evaluations
from offpolicy.tasks.logs.next_rows import completed_batches
from offpolicy.tasks.logs.step_batches import StepBatch, StepReader, as_type
from offpolicy.tasks.logs.stream_episodes import Corrections, corrections_of
from offpolicy.tasks.logs.stream_keys import LogKeys
from offpolicy.tasks.logs.stream_stops import StopFinder
from offpolicy.tasks.logs.stream_survey import Survey, digests_of
from offpolicy.tasks.run_column import RunName, rows_by_code
from offpolicy.tasks.streams.coding import Coding
from offpolicy.tasks.streams.logged import Signal, as_learned
from offpolicy.tasks.streams.steps import (
    create_steps,
    feature_fields,
    fill_value,
    is_steps_file,
    reward_field,
    step_type,
    with_rewards,
    writing_steps,
)
from offpolicy.tasks.streams.stream import Evaluation


class LogFile:
    """Checks every row of a logged stream, and keeps only what is needed to plan its runs.

    A step's position counts the steps of all earlier runs, and those before it in its own.
    """

    def __init__(self, keys: LogKeys) -> None:
        self.keys = keys
        self.path = keys.path
        # A result folder's copy has been corrected already, and must repeat its study as it is.
        self.is_our_copy = isinstance(keys.source, Path) and is_steps_file(keys.source)
        self._corrections = Corrections()
        reader = StepReader(keys, self.is_our_copy, reads_time=True)
        stops = StopFinder(reader)
        survey = self._survey(reader, None if self.is_our_copy else stops)
        self._corrections = corrections_of(stops)
        if self._corrections:
            del survey, stops  # They hold a batch each.
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                survey = self._survey(reader := StepReader(keys, self.is_our_copy))
        survey.warn_of_gaps()
        survey.warn_of_sampled_next_features(self.path)

        self.runs: dict[RunName, int] = reader.names.in_order() or {0: 0}  # Each run's code.
        self.lengths = np.array([survey.lengths[code] for code in self.runs.values()])
        self.run_starts = np.cumsum(self.lengths) - self.lengths
        self.breaks = survey.breaks(dict(zip(self.runs.values(), self.run_starts, strict=True)))
        self.survey = survey
        self.has_only_ratios = reader.has_only_ratios
        self.evaluations: list[Evaluation] = []
        if keys.evaluation:
            state = [] if self.is_our_copy else keys.state
            self.evaluations = read_evaluations(
                keys.evaluation, state, reader.features, self.path, list(self.runs)
            )
        self.size, self.active = reader.features.size, reader.features.active  # Before any coding.
        self.codings: dict[str, Any] = {}  # What `logged_coding` has found, for all the questions.

    def _batches(self, reader: StepReader, stops: StopFinder | None = None) -> Iterator[StepBatch]:
        """Yields the file's steps, checked and corrected. `stops` sees them uncorrected."""
        for batch in completed_batches(reader):
            if stops:
                stops.add(batch)
            if self._corrections:
                batch = batch.take(self._corrections.apply(batch.steps, batch.rows))
            x_next = batch.steps[feature_fields(batch.steps.dtype)[1]]
            # Where an episode ends, logs often have the reset state as the next state.
            x_next[batch.steps["gamma"] == 0] = fill_value(x_next)
            if len(batch.rows):
                yield batch

    def _survey(self, reader: StepReader, stops: StopFinder | None = None) -> Survey:
        survey = Survey(self.keys.action_values)
        for batch in self._batches(reader, stops):
            survey.add(batch)
        if not survey.digests:
            raise InputError(f"{self.path}: has no step with a next state. Record more.")
        return survey

    @cached_property
    def questions(self) -> list["LogQuestion"]:
        """Returns a question for each pair of a reward and a discount that the task lists."""
        rewards = range(max(1, len(self.keys.rewards)))
        gammas: list[float | None] = [*self.keys.gammas] or [None]
        return [LogQuestion(self, *pair) for pair in itertools.product(rewards, gammas)]

    @cached_property
    def is_shared_copy(self) -> bool:
        """Says whether the log is a result folder's copy with the rewards of several questions."""
        if not self.is_our_copy or self.keys.is_cumulant:
            return False
        return reward_field(0) in np.load(self.path, mmap_mode="r").dtype.names

    def stored(self, batch: StepBatch) -> Array:
        """Returns a batch's steps as they are copied, for all of the log's questions."""
        dtype = step_type(self.size, self.active)
        question, *others = self.questions
        if not others:
            return as_learned(as_type(batch.steps, dtype), Signal(gamma=question.gamma), None)
        steps = as_type(batch.steps, with_rewards(dtype, batch.rewards.shape[1]))
        for number, rewards in enumerate(batch.rewards.T):
            steps[reward_field(number)] = rewards
        return steps

    def placed_steps(self) -> Iterator[tuple[int, Array]]:
        """Reads the log again. Yields stored steps of one run at a time, with their position."""
        numbers = {code: number for number, code in enumerate(self.runs.values())}
        positions, digests = self.run_starts.copy(), iter(self.survey.digests)
        changed = InputError(
            f"{self.path}: changed while it was read. Run again once it is complete."
        )
        for batch in _quietly(self._batches(StepReader(self.keys, self.is_our_copy))):
            if next(digests, None) != digests_of(batch):
                raise changed
            steps = self.stored(batch)
            for code, rows in rows_by_code(steps["run"]).items():
                of_run = steps[rows]
                of_run["run"] = run = numbers[code]
                yield int(positions[run]), of_run
                positions[run] += len(rows)
        if next(digests, None):
            raise changed

    def copy_steps(self, file: Path) -> None:
        """Writes the steps to a `.npy` file, one run after another, numbered from 0."""
        create_steps(file, self.stored(self.survey.head).dtype, int(self.lengths.sum()))
        with writing_steps(file) as writer:
            for position, steps in self.placed_steps():
                writer.write(position, steps)


def _quietly(batches: Iterator[StepBatch]) -> Iterator[StepBatch]:
    """Yields the batches without the warnings of their reading, which the user has had."""
    while True:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            batch = next(batches, None)
        if batch is None:
            return
        yield batch


@dataclass(frozen=True, eq=False)
class LogQuestion:
    """Holds one task on a log: which of its rewards is predicted, and with what discount."""

    log: LogFile
    reward: int
    gamma: float | None  # None if the log's own column gives it.

    @property
    def name(self) -> str:
        return self.log.keys.name

    @property
    def told_apart(self) -> list[str]:
        """Returns the words that tell this question from the log's others."""
        keys = self.log.keys
        values = {"gamma": f"{self.gamma:.12g}" if keys.gammas else ""}
        values[keys.reward_key] = keys.rewards[self.reward] if keys.rewards else ""
        return [f"{key}={values[key]}" for key in keys.listed]

    @property
    def signal(self) -> Signal | None:
        """Says how to read a copy that questions share. A lone question's copy needs nothing."""
        rewards = self.log.keys.rewards
        if self.log.is_shared_copy:
            return Signal(plain_name(rewards[self.reward]) if rewards else "reward", self.gamma)
        return Signal(reward_field(self.reward), self.gamma) if self.log.questions[1:] else None

    def head(self, coding: Coding | None) -> Array:
        """Returns the first steps of one run, as rules see them."""
        batch = self.log.survey.head
        steps = as_type(batch.steps, step_type(self.log.size, self.log.active)).copy()
        steps["reward"] = batch.rewards[:, self.reward]
        return as_learned(steps, Signal(gamma=self.gamma), coding)

    @property
    def contents(self) -> str:
        """Returns a digest of this question's steps, which no other question changes."""
        digests = [(batch[0], batch[1 + self.reward]) for batch in self.log.survey.digests]
        of_pairs = ["of pairs"] if self.log.keys.action_values else []
        return digest(digests, list(self.log.runs.values()), self.gamma, *of_pairs)
