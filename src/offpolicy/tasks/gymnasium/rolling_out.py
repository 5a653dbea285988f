"""Writes the runs and the evaluation states of a Gymnasium environment into a result folder.

Each run and each state gets a fresh copy of the policies and the features, on any core. If these
turn out to keep state, as a tile coder does that numbers tiles as it meets them, one copy serves
all in a fixed order. All is then done again, and has to come out the same.
"""

import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array
from offpolicy.common.digests import digest
from offpolicy.common.errors import InputError, warn
from offpolicy.common.parallel import forked_map
from offpolicy.tasks.gymnasium.functions import (
    BE_DETERMINISTIC,
    RecordedCall,
    TaskFunctions,
    fitted,
)
from offpolicy.tasks.gymnasium.player import STEPS_AT_ONCE, BehaviourStep, Player, blaming
from offpolicy.tasks.gymnasium.rolled_out import RolledOut
from offpolicy.tasks.gymnasium.second_player import SecondPlayer
from offpolicy.tasks.gymnasium.simulator import Simulator
from offpolicy.tasks.streams.logged import EVALUATION_FILE, SECOND_SAMPLES_FILE, STEPS_FILE
from offpolicy.tasks.streams.steps import create_steps, feature_fields, read_steps, writing_steps
from offpolicy.tasks.streams.stream import Evaluation, generator_of, save_evaluations
from offpolicy.usercode.copies import whole_copy
from offpolicy.usercode.dependencies import Dependencies

# The seed gives separate random numbers to runs, to the choice of states, to their values, and to
# second samples.
_RUN, _STATES, _VALUE, _SECOND_SAMPLES = range(4)


class _KeepsState(Exception):
    """Says that a policy or the features keep state, so separate copies of them may not agree."""


@dataclass(frozen=True)
class _Report:
    """Holds what a process hands back of one run, one state, or the choice of the states."""

    value: Any
    answers: bytes  # A sample of the functions' answers, pickled.
    warnings: list[str]


def roll_out(stream: RolledOut, folder: Path, cores: int) -> None:
    """Writes the stream's files. They do not depend on `cores`."""
    (folder / STEPS_FILE).parent.mkdir(parents=True, exist_ok=True)
    for name in {STEPS_FILE, SECOND_SAMPLES_FILE}.intersection(stream.files):
        create_steps(folder / name, stream.dtype, stream.runs * stream.length)
    with blaming(stream.name):
        done = None
        if not stream.keeps_state:
            with suppress(_KeepsState):
                done = _with_fresh_copies(stream, folder, cores)
        done = done or _with_one_copy(stream, folder, cores)
    for warning in dict.fromkeys(done.warnings):
        if warning not in stream.warnings:
            warn(f"{stream.name}: {warning}")


def sample_again(stream: RolledOut, folder: Path) -> list[tuple[Array, Array]]:
    """Plays the first run's first steps, and values the first evaluation state.

    Returns each array that the folder holds of those, with what it comes out as now.
    """
    stored, pairs = replace(stream, folder=folder), []
    again = _Pass(stream, folder, _players_sharing_functions(stream))
    with blaming(stream.name):
        if stream.states:
            evaluation = stored.evaluation(0)
            pairs.append((evaluation.features, again.choose_states()))
        generator = generator_of(stream.seed, _RUN, 0)
        steps = next(again.new_player().steps(generator, stream.length, stream.dtype))
        old_steps = np.load(folder / STEPS_FILE, mmap_mode="r")[: len(steps)]
        if old_steps.dtype != steps.dtype:
            return [(np.zeros(0), steps)]
        pairs += _by_field(old_steps, steps)
        if stream.has_second_samples:
            is_same_run = old_steps.tobytes() == steps.tobytes()
            if not (is_same_run and (folder / SECOND_SAMPLES_FILE).exists()):
                return [(np.zeros(0), steps)]
            samples = next(again.second_samples(again.new_player(), 0, iter([old_steps])))
            old_samples = np.load(folder / SECOND_SAMPLES_FILE, mmap_mode="r")[: len(steps)]
            pairs += _by_field(old_samples, samples)
        if stream.states:
            value = np.mean(again.returns(again.new_player(), 0), keepdims=True)
            pairs.append((evaluation.values[:1], value))
    return pairs


def _by_field(old: Array, new: Array) -> list[tuple[Array, Array]]:
    return [(old[name], new[name]) for name in new.dtype.names or () if name != "run"]


def _players_sharing_functions(stream: RolledOut) -> Callable[[], Player]:
    """Returns what makes players that each have an environment, but share one set of functions."""
    env, functions = stream.code.copy()
    return lambda: Player(
        Simulator(whole_copy(env)[0]), stream.gamma, functions, stream.action_values
    )


def _with_fresh_copies(stream: RolledOut, folder: Path, cores: int) -> "_Pass":
    """Rolls out with new functions for each run and state. Raises _KeepsState if they keep any."""
    done = _Pass(stream, folder, stream.new_player, must_keep_no_state=True)
    done.write(cores)
    # No digest sees the state that a library keeps.
    if stream.new_player().functions.find_changed(done.answers):
        raise _KeepsState
    return done


def _with_one_copy(stream: RolledOut, folder: Path, cores: int) -> "_Pass":
    """Rolls out twice with one copy of the functions, and refuses them if the results differ."""
    new_player = _players_sharing_functions(stream)
    first = _Pass(stream, folder, new_player)
    first.write(1)
    new_player().functions.check_answers(first.answers)
    second = _Pass(stream, folder, new_player)
    second.write(cores)
    if first.digests != second.digests:
        raise InputError(
            f"a policy or the features answer otherwise as time goes on. {BE_DETERMINISTIC}"
        )
    return first


@dataclass
class _Pass:
    """Rolls everything out once, and gathers what it takes to check the functions afterwards."""

    stream: RolledOut
    folder: Path
    new_player: Callable[[], Player]
    must_keep_no_state: bool = False  # Functions that change then raise _KeepsState.
    visited: list[BehaviourStep] = field(default_factory=list)  # From the evaluation states.
    digests: list[str] = field(default_factory=list)  # Of all that was written.
    answers: list[RecordedCall] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def write(self, cores: int) -> None:
        """Writes the runs, and any evaluation states and second samples."""
        stream = self.stream
        if stream.states:
            features = self.choose_states()
        self.digests += self._map(self._write_run, stream.runs, cores)
        if stream.states:
            self._write_evaluation(features, cores)
        # They come last, so that features which number what they meet give the runs the same.
        if stream.has_second_samples:
            self.digests += self._map(self._write_second_samples, stream.runs, cores)

    def _write_evaluation(self, features: Array, cores: int) -> None:
        stream = self.stream
        returns = np.array(self._map(self.returns, stream.states, cores))
        evaluation = Evaluation(
            features,
            values=returns.mean(axis=1),
            weights=np.ones(stream.states),
            stderrs=returns.std(axis=1, ddof=1) / np.sqrt(stream.rollouts),
        )
        self.digests.append(digest(evaluation))
        save_evaluations(self.folder / EVALUATION_FILE, [evaluation])

    def choose_states(self) -> Array:
        """Draws the evaluation states, and returns their features as they are stored."""
        (features,) = self._map(self._draw_states, 1, cores=1)
        return fitted(features, self.stream.head[feature_fields(self.stream.dtype)[0]])

    def _map(self, work: Callable[[Player, int], Any], count: int, cores: int) -> list[Any]:
        """Returns `work(player, number)` for each number below `count`, each with a new player."""

        def numbered_report(number: int) -> tuple[int, _Report]:
            player = self.new_player()
            before = self._state_of(player.functions)
            value = work(player, number)
            player.simulator.check_global_draws()
            if self._state_of(player.functions) != before:
                raise _KeepsState
            answers = _pickled(player.functions.take_answers())
            return number, _Report(value, answers, player.warnings)

        by_number = dict(forked_map(numbered_report, iter(range(count)), cores))
        reports = [by_number[number] for number in range(count)]
        for report in reports:
            self.answers += pickle.loads(report.answers)
            self.warnings += report.warnings
        return [report.value for report in reports]

    def _state_of(self, functions: TaskFunctions) -> str | None:
        return Dependencies(functions.given).digest if self.must_keep_no_state else None

    def _draw_states(self, player: Player, _: int) -> Any:
        generator = generator_of(self.stream.seed, _STATES)
        self.visited = player.visited(generator, self.stream.states)
        return player.features(self.visited)

    def _write_run(self, player: Player, run: int) -> str:
        """Writes one run into its place in the file, and returns a digest of its steps."""
        stream = self.stream
        generator = generator_of(stream.seed, _RUN, run)
        written = self._write(STEPS_FILE, run, player.steps(generator, stream.length, stream.dtype))
        if self.visited:  # Their values must be those of the environment as the run has left it.
            player.check_repeats([max(self.visited, key=lambda step: step.place.time)])
        return written

    def _write_second_samples(self, player: Player, run: int) -> str:
        """Writes the second samples of a run that has been written, and returns their digest."""
        length = self.stream.length
        rows = run * length, (run + 1) * length
        steps = read_steps(self.folder / STEPS_FILE, *rows, most_rows=STEPS_AT_ONCE)
        return self._write(SECOND_SAMPLES_FILE, run, self.second_samples(player, run, steps))

    def _write(self, file: str, run: int, stretches: Iterator[Array]) -> str:
        """Writes records into a run's place in a file, and returns their digest."""
        row = run * self.stream.length
        digests = []
        with writing_steps(self.folder / file) as writer:
            for steps in stretches:
                steps["run"] = run
                writer.write(row, steps)
                row += len(steps)
                digests.append(digest(steps))
        return digest(digests)

    def second_samples(self, player: Player, run: int, steps: Iterator[Array]) -> Iterator[Array]:
        """Yields the second samples for each stretch of a run's stored steps."""
        seed = self.stream.seed
        luck = generator_of(seed, _SECOND_SAMPLES, run)
        second = SecondPlayer(player, luck, self.stream.copies_from)
        yield from second.second_samples(generator_of(seed, _RUN, run), steps)
        player.simulator = second.simulator  # That may be a copy by now, and is the one to check.

    def returns(self, player: Player, state: int) -> list[float]:
        """Returns the target's sampled returns from one of the evaluation states."""
        generator = generator_of(self.stream.seed, _VALUE, state)
        return player.sampled_returns(self.visited[state], generator, self.stream.rollouts)


def _pickled(answers: list[RecordedCall]) -> bytes:
    try:
        return pickle.dumps(answers)
    except Exception:  # An observation of the user's own class means nothing to another copy.
        return pickle.dumps([])
