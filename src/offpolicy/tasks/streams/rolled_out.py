"""A stream that one step of the workflow rolls out and stores, for all instances to read."""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Array
from offpolicy.common.digests import digest, logic_digest
from offpolicy.common.parallel import forked_map
from offpolicy.tasks.streams.environment import Environment, Step, fitted
from offpolicy.tasks.streams.logged import EVALUATION_FILE, STEPS_FILE
from offpolicy.tasks.streams.steps import (
    create_steps,
    feature_fields,
    likelier_range,
    read_steps,
    writing_steps,
)
from offpolicy.tasks.streams.stream import Evaluation, Stream, generator_of, save_evaluations

_RUN, _STATES, _VALUE = range(3)


@dataclass(frozen=True, eq=False, kw_only=True)
class RolledOut(Stream):
    pickled: bytes  # A rule that gives the fields of the `Environment`.
    code: str  # A digest of the environment and the functions, with all that they reach.
    seed: int
    runs: int  # The rerun's too.
    length: int  # Of a run, with its held-out steps.
    states: int  # To evaluate on; 0 if no measure needs values.
    rollouts: int  # From each of them.

    @property
    def key(self) -> str:
        sizes = self.runs, self.length, self.held_out, self.states, self.rollouts
        return digest(self.code, self.seed, sizes, logic_digest(__name__))

    @property
    def files(self) -> list[str]:
        return [STEPS_FILE, EVALUATION_FILE] if self.states else [STEPS_FILE]

    def chunks(self, run: int) -> Iterator[Array]:
        return read_steps(self.folder / STEPS_FILE, run * self.length, (run + 1) * self.length)

    def evaluation(self, run: int) -> Evaluation:
        table = np.load(self.folder / EVALUATION_FILE)
        features = table[feature_fields(self.dtype)[0]]
        return Evaluation(features, table["value"], table["weight"], table["stderr"])

    def likelier_range(self) -> tuple[float, float]:
        chunks = read_steps(self.folder / STEPS_FILE, 0, self.runs * self.length)
        ends = [end for steps in chunks for end in likelier_range(steps)]
        return min(ends), max(ends)

    def environment(self) -> Environment:
        """A copy of its own each time, so that no run can see what another did."""
        return Environment(*pickle.loads(self.pickled).rule())

    def roll_out(self, folder: Path, cores: int) -> None:
        (folder / STEPS_FILE).parent.mkdir(parents=True, exist_ok=True)
        create_steps(folder / STEPS_FILE, self.dtype, self.runs * self.length)
        list(forked_map(partial(self._write_run, folder), iter(range(self.runs)), cores))
        if not self.states:
            return
        environment = self.environment()
        visited = environment.visited(generator_of(self.seed, _STATES), self.states)
        by_state = dict(
            forked_map(partial(self._returns, visited), iter(range(self.states)), cores)
        )
        returns = np.array([by_state[state] for state in range(self.states)])
        features = environment.encoded([step.observation for step in visited])
        evaluation = Evaluation(
            fitted(features, self.head[feature_fields(self.dtype)[0]]),
            values=returns.mean(axis=1),
            weights=np.ones(self.states),
            stderrs=returns.std(axis=1, ddof=1) / np.sqrt(self.rollouts),
        )
        save_evaluations(folder / EVALUATION_FILE, [evaluation])

    def _write_run(self, folder: Path, run: int) -> None:
        generator, position = generator_of(self.seed, _RUN, run), run * self.length
        with writing_steps(folder / STEPS_FILE) as writer:
            for steps in self.environment().steps(generator, self.length, self.dtype):
                steps["run"] = run
                writer.write(position, steps)
                position += len(steps)

    def _returns(self, visited: list[Step], state: int) -> tuple[int, list[float]]:
        environment, generator = self.environment(), generator_of(self.seed, _VALUE, state)
        return state, [
            environment.sampled_return(visited[state], generator) for _ in range(self.rollouts)
        ]
