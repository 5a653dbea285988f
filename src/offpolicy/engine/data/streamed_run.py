"""Holds one run of a stream, which is read a stretch of step records at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.engine.data.outcome_table import COLUMNS, OutcomeTable
from offpolicy.measures.forms import SampledMeasures
from offpolicy.tasks.streams.steps import (
    dense,
    feature_fields,
    second_samples,
    steps_before_start,
    unpaired,
)
from offpolicy.tracer.fields import FIELDS, STREAM_CONSTANTS


@dataclass(frozen=True)
class StreamedRun:
    """Gives a run's steps in stretches, and says when and how its error is taken."""

    # Yields each stretch, with the positions of its steps before which the error is taken.
    stretches: Callable[[], Iterable[tuple[Array, Ints]]]
    measures: SampledMeasures
    edges: Ints
    constants: Floats  # The values of STREAM_CONSTANTS.
    random_key: int  # Seeds `t.random`.
    initial_weights: Floats | None = None  # They are 0 unless the task sets them.

    def first_weights(self, size: int) -> Floats:
        """Returns the weights that the run starts from, given the number of features."""
        return np.zeros(size) if self.initial_weights is None else self.initial_weights

    def stretches_with_history(self, lag: int) -> Iterator[tuple[Array, Ints]]:
        """Yields what `stretches` does, with the `lag` earlier records in front of each.

        They are for the sparse kernel, whose records have no second samples.
        """
        earlier = None
        for whole, evaluated in self.stretches():
            steps = unpaired(whole)
            if lag:
                if earlier is None:
                    earlier = steps_before_start(steps.dtype, lag)
                as_bytes = [earlier.view(np.uint8), steps.view(np.uint8)]  # They copy faster.
                steps = np.concatenate(as_bytes).view(steps.dtype)
                earlier = steps[-lag:].copy()
            yield steps, evaluated

    def first_update_without_reward(self) -> "StreamedRun":
        """Returns a run of the first step with r = 0, and a segment before it and one after."""
        steps = next(iter(self.stretches()))[0][:1].copy()
        steps["reward"] = 0
        return replace(self, stretches=lambda: [(steps, np.arange(2))], edges=np.arange(3))


def step_fields(steps: Array, constants: Floats) -> Floats:
    """Returns step × COLUMNS: a table of outcomes with one row for each of a stream's steps."""

    def read(name: str) -> Array:
        return constants[STREAM_CONSTANTS.index(name)] if name in STREAM_CONSTANTS else steps[name]

    fields = np.zeros((len(steps), len(COLUMNS)))
    for column, field in enumerate(FIELDS):
        fields[:, column] = field.of_stream(read)
    return fields


@dataclass(frozen=True)
class StepTable(OutcomeTable):
    """Holds a row for each step, then for each second sample, then for the step before the run."""

    has_second_samples: bool


def step_table(steps: Array, constants: Floats, size: int) -> tuple[StepTable, Floats]:
    """Returns the table in which each step is an outcome of its own, and its dense features."""
    count, samples = len(steps), second_samples(steps)
    x, x_next = feature_fields(steps.dtype)
    outcomes = [steps] if samples is None else [steps, samples]
    features = np.concatenate([dense(steps[x], size), *(dense(o[x_next], size) for o in outcomes)])
    row = np.arange(count * len(outcomes))
    # A second sample has the x of its step.
    feature_rows = np.vstack([np.column_stack([row % count, count + row]), [len(features)] * 2])
    outcomes.append(steps_before_start(steps.dtype, 1))
    fields = np.concatenate([step_fields(part, constants) for part in outcomes])
    # `t.again` leads from a step to its second sample, and from any other row to itself.
    drawn_again = np.arange(len(fields))
    if samples is not None:
        drawn_again[:count] += count
    fields[:, COLUMNS.index("first_outcome")] = drawn_again
    fields[:, COLUMNS.index("threshold")] = np.inf
    return StepTable(fields, feature_rows, samples is not None), features
