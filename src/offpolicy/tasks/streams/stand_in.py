"""Makes up steps like a stream's, so that its study can be timed before they are stored."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from offpolicy.common.arrays import Array
from offpolicy.tasks.streams.steps import PADDING, are_indices, feature_fields, stretch_rows
from offpolicy.tasks.streams.stream import Evaluation, Stream, generator_of


@dataclass(frozen=True, eq=False, kw_only=True)
class StandIn(Stream):
    """Repeats a stream's first steps. What is learned from them means nothing."""

    length: int  # Of a run, with its held-out steps.
    states: int  # How many have a value.
    codes_states: bool  # The real stream stores states, and codes them whenever they are read.

    @classmethod
    def of(cls, real: Stream, steps: int, states: int, codes_states: bool) -> "StandIn":
        """Returns a stand-in whose runs learn from so many steps."""
        return cls(
            name=real.name,
            size=real.size,
            active=real.active,
            head=real.head,
            coding=real.coding,
            action_values=real.action_values,
            initial_weights=real.initial_weights,
            has_second_samples=real.has_second_samples,
            held_out=real.held_out,
            length=steps + real.held_out,
            states=states,
            codes_states=codes_states,
        )

    @property
    def key(self) -> str:
        raise AssertionError("a stand-in's results are never stored")

    def stretches(self, run: int) -> Iterator[Array]:
        return self.stretches_after(run, 0)

    def stretches_after(self, run: int, skipped: int) -> Iterator[Array]:
        rows = stretch_rows(self.dtype)
        for first in range(skipped, self.length, rows):
            yield self._steps(first, min(first + rows, self.length))

    def _steps(self, first: int, stop: int) -> Array:
        """Returns these steps of a run. They use all features, which decides what measures cost."""
        repeats, rows = np.divmod(np.arange(first, stop), len(self.head))
        steps = self.head.take(rows)
        # Each repeat ends an episode, so that there are whole returns.
        steps["gamma"][rows == len(self.head) - 1] = 0
        x, x_next = feature_fields(self.dtype)
        if self.coding and self.codes_states:
            box = self.coding.box
            states = generator_of(0).uniform(box.low, box.high, (len(steps) + 1, len(box)))
            steps[x], steps[x_next] = self.coding(states[:-1]), self.coding(states[1:])
        elif are_indices(steps[x]):
            shifts = (repeats * len(self.head) % self.size).astype(np.int32)[:, np.newaxis]
            for name in (x, x_next):
                shifted = (steps[name] + shifts) % self.size
                steps[name] = np.where(steps[name] == PADDING, PADDING, shifted)
        return steps

    def evaluation(self, run: int) -> Evaluation:
        ones = np.ones(self.states)
        features = self._steps(0, self.states)[feature_fields(self.dtype)[0]]
        return Evaluation(features, ones, ones, ones)

    def max_pi_b_range(self) -> tuple[float, float]:
        return 0.5, 1
