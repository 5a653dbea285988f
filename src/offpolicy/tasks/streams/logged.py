"""Gives jobs the runs of a stream that a user logged."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from offpolicy.common.arrays import Array, Ints
from offpolicy.common.digests import digest
from offpolicy.tasks.streams.coding import Coding
from offpolicy.tasks.streams.stand_in import StandIn
from offpolicy.tasks.streams.steps import (
    feature_fields,
    fill_value,
    paired,
    read_steps,
    step_type,
    stretch_rows,
)
from offpolicy.tasks.streams.stream import Evaluation, Stream

STEPS_FILE, EVALUATION_FILE = "resolved/stream.npy", "resolved/evaluation.npy"
SECOND_SAMPLES_FILE = "resolved/second_samples.npy"  # It has a row for each of STEPS_FILE.


@dataclass(frozen=True)
class Signal:
    """Says what a task predicts from stored steps: which field is its reward, and its discount."""

    reward: str = "reward"
    gamma: float | None = None  # Takes the place of each stored gamma but 0.


def as_learned(stored: Array, signal: Signal, coding: Coding | None) -> Array:
    """Returns stored steps as rules see them: with the signal's reward and γ′, and coded."""
    if signal == Signal() and not coding:
        return stored
    fields = feature_fields(stored.dtype)
    x, x_next = (stored[name] for name in fields)
    if coding:
        dtype = step_type(coding.size, coding.active)
        x, x_next = coding(x), coding(x_next)
    else:
        dtype = step_type(x.shape[1], x.shape[1] if fields[0] == "active" else 0)
    steps = np.empty(len(stored), dtype)
    for name in ("gamma", "pi", "b", "run", "truncated"):
        steps[name] = stored[name]
    steps["reward"] = stored[signal.reward]
    if signal.gamma is not None:
        steps["gamma"] = np.where(stored["gamma"] > 0, signal.gamma, 0)
    features, next_features = feature_fields(dtype)
    steps[features], steps[next_features] = x, x_next
    steps[next_features][steps["gamma"] == 0] = fill_value(x)
    return steps


def stored_stretches(
    stream: Stream, start: int, stop: int, signal: Signal, coding: Coding | None
) -> Iterator[Array]:
    """Yields some of the steps in a stream's folder as rules see them, with any second samples."""

    def read(name: str) -> Iterator[Array]:
        for stored in read_steps(stream.folder / name, start, stop, stretch_rows(stream.dtype)):
            yield as_learned(stored, signal, coding)

    if stream.has_second_samples:
        return map(paired, read(STEPS_FILE), read(SECOND_SAMPLES_FILE))
    return read(STEPS_FILE)


@dataclass(frozen=True, eq=False, kw_only=True)
class LoggedStream(Stream):
    """Reads a logged stream's runs from their copy in the result folder.

    With a coding, the copy has the states, since their features may be many times larger.
    """

    contents: str  # A digest of the steps, as the signal makes them.
    signal: Signal
    max_pi_b: tuple[float, float]  # The lowest and highest max(π, b).
    starts: Ints  # Where each run begins in the file.
    stops: Ints  # Where each stops, after its held-out steps.
    evaluations: list[Evaluation]  # One for each run, one for all, or none.

    @property
    def key(self) -> str:
        data = self.contents, self.size, repr(self.coding), self.held_out, self.evaluations
        return digest(data, self.starts, self.stops)

    def key_as_learned(self) -> str:
        """Reads every step, for a key that is the same whether states or features are stored."""
        by_run = []
        for run in range(len(self.starts)):
            sums = {name: hashlib.blake2b() for name in self.dtype.names or () if name != "run"}
            for steps in self.stretches(run):
                for name, state in sums.items():
                    state.update(steps[name].tobytes())
            by_run.append([state.hexdigest() for state in sums.values()])
        return digest(
            by_run, self.size, self.held_out, self.evaluations, self.max_pi_b, self.action_values
        )

    def stretches(self, run: int) -> Iterator[Array]:
        return self.stretches_after(run, 0)

    def stretches_after(self, run: int, skipped: int) -> Iterator[Array]:
        start, stop = int(self.starts[run]) + skipped, int(self.stops[run])
        return stored_stretches(self, start, stop, self.signal, self.coding)

    def at_hand(self, steps: int) -> Stream:
        states = len(self.evaluations[0].values) if self.evaluations else 0
        return StandIn.of(self, steps, states, codes_states=True)

    def evaluation(self, run: int) -> Evaluation:
        return self.evaluations[run % len(self.evaluations)]

    def max_pi_b_range(self) -> tuple[float, float]:
        return self.max_pi_b
