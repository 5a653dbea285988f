"""Writes the runs and the evaluation states of a Gymnasium environment into a result folder.

Each run and each state gets a fresh copy of the policies and the features, on any core. If these
turn out to keep state, as a tile coder does that numbers tiles as it meets them, one copy serves
all in a fixed order. All is then done again, and has to come out the same.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.common.digests import digest
from offpolicy.common.errors import InputError, warn
from offpolicy.common.parallel import forked_map
from offpolicy.tasks.gymnasium.functions import ONE_ANSWER, Answer, Functions
from offpolicy.tasks.gymnasium.player import Environment, Step, blaming, fitted
from offpolicy.tasks.gymnasium.rolled_out import RolledOut
from offpolicy.tasks.streams.logged import EVALUATION_FILE, STEPS_FILE
from offpolicy.tasks.streams.steps import create_steps, feature_fields, writing_steps
from offpolicy.tasks.streams.stream import Evaluation, generator_of, save_evaluations
from offpolicy.usercode.copies import whole_copy

Snapshot = Callable[[Any], str]  # Gives a digest of all that a value can reach.
_RUN, _STATES, _VALUE = range(3)


class _KeepsState(Exception):
    """Separate copies of the functions may not agree."""


@dataclass(frozen=True)
class _Report:
    """What a process hands back of one run, one state, or the choice of the states."""

    value: Any
    answers: bytes  # A sample, pickled.
    doubts: list[str]


def roll_out(stream: RolledOut, folder: Path, cores: int, snapshot: Snapshot) -> None:
    """Writes the stream's files. They do not depend on `cores`."""
    (folder / STEPS_FILE).parent.mkdir(parents=True, exist_ok=True)
    create_steps(folder / STEPS_FILE, stream.dtype, stream.runs * stream.length)
    with blaming(stream.name):
        done = None
        if not stream.keeps_state:
            with suppress(_KeepsState):
                done = _with_fresh_copies(stream, folder, cores, snapshot)
        done = done or _with_one_copy(stream, folder, cores)
    for doubt in dict.fromkeys(done.doubts):
        if doubt not in stream.doubts:
            warn(f"{stream.name}: {doubt}")


def _with_fresh_copies(stream: RolledOut, folder: Path, cores: int, snapshot: Snapshot) -> "_Pass":
    done = _Pass(stream, folder, stream.environment, snapshot)
    done.write(cores)
    # No snapshot sees the state that a library keeps.
    if stream.environment().functions.first_changed(done.answers):
        raise _KeepsState
    return done


def _with_one_copy(stream: RolledOut, folder: Path, cores: int) -> "_Pass":
    env, gamma, *given = stream.parts()
    functions = Functions(*given)

    def environment() -> Environment:
        return Environment(whole_copy(env)[0], gamma, functions)

    first, second = _Pass(stream, folder, environment), _Pass(stream, folder, environment)
    first.write(1)
    functions.check_answers(first.answers)
    second.write(cores)
    if first.digests != second.digests:
        raise InputError(f"a policy or the features answer otherwise as time goes on. {ONE_ANSWER}")
    return first


class _Pass:
    """Rolls everything out once. With a `snapshot`, it stops at functions that change."""

    def __init__(
        self,
        stream: RolledOut,
        folder: Path,
        environment: Callable[[], Environment],
        snapshot: Snapshot | None = None,
    ) -> None:
        self.stream, self.folder = stream, folder
        self.environment, self.snapshot = environment, snapshot
        self.visited: list[Step] = []
        self.digests: list[str] = []
        self.answers: list[Answer] = []
        self.doubts: list[str] = []

    def write(self, cores: int) -> None:
        stream = self.stream
        if stream.states:
            (features,) = self._each(self._choose_states, 1, cores=1)
        self.digests += self._each(self._write_run, stream.runs, cores)
        if not stream.states:
            return
        returns = np.array(self._each(self._returns, stream.states, cores))
        evaluation = Evaluation(
            fitted(features, stream.head[feature_fields(stream.dtype)[0]]),
            values=returns.mean(axis=1),
            weights=np.ones(stream.states),
            stderrs=returns.std(axis=1, ddof=1) / np.sqrt(stream.rollouts),
        )
        self.digests.append(digest(evaluation))
        save_evaluations(self.folder / EVALUATION_FILE, [evaluation])

    def _each(self, work: Callable[[Environment, int], Any], count: int, cores: int) -> list[Any]:
        """Returns `work(environment, number)` for each number, with an environment for each."""

        def report(number: int) -> tuple[int, _Report]:
            environment = self.environment()
            before = self._state_of(environment)
            value = work(environment, number)
            environment.simulator.check_global_draws()
            if self._state_of(environment) != before:
                raise _KeepsState
            answers = _pickled(environment.functions.take_answers())
            return number, _Report(value, answers, environment.doubts)

        by_number = dict(forked_map(report, iter(range(count)), cores))
        reports = [by_number[number] for number in range(count)]
        for each in reports:
            self.answers += pickle.loads(each.answers)
            self.doubts += each.doubts
        return [each.value for each in reports]

    def _state_of(self, environment: Environment) -> str | None:
        return self.snapshot(environment.functions.given) if self.snapshot else None

    def _choose_states(self, environment: Environment, _: int) -> Any:
        generator = generator_of(self.stream.seed, _STATES)
        self.visited = environment.visited(generator, self.stream.states)
        return environment.functions.encoded([step.observation for step in self.visited])

    def _write_run(self, environment: Environment, run: int) -> str:
        stream, digests = self.stream, []
        generator, position = generator_of(stream.seed, _RUN, run), run * stream.length
        with writing_steps(self.folder / STEPS_FILE) as writer:
            for steps in environment.steps(generator, stream.length, stream.dtype):
                steps["run"] = run
                writer.write(position, steps)
                position += len(steps)
                digests.append(digest(steps))
        if self.visited:  # Their values must be those of the environment as the run has left it.
            environment.check_repeats(max(self.visited, key=lambda step: step.time))
        return digest(digests)

    def _returns(self, environment: Environment, state: int) -> list[float]:
        generator = generator_of(self.stream.seed, _VALUE, state)
        return environment.sampled_returns(self.visited[state], generator, self.stream.rollouts)


def _pickled(answers: list[Answer]) -> bytes:
    try:
        return pickle.dumps(answers)
    except Exception:  # An observation of the user's own class means nothing to another copy.
        return pickle.dumps([])
