"""Builds the table in which a kernel looks up the numbers of each step's outcome."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from offpolicy.algorithms.counts import Count
from offpolicy.common.arrays import Floats, Ints
from offpolicy.tasks.mdp.model import END, Model, Target
from offpolicy.tracer.fields import COUNTS, CURRENT, FIELDS, PREVIOUS

# The last three serve `t.again`. It starts at the first outcome of the same item, moves on while
# its draw is at least the row's threshold, and adds noise of that deviation to the reward.
COLUMNS = (*(field.name for field in FIELDS), "first_outcome", "threshold", "reward_noise")
_CURRENT = {name: COLUMNS.index(name) for name in CURRENT}
_PREVIOUS = {name: COLUMNS.index(source) for name, source in PREVIOUS.items()}


def current_fields(row: Floats) -> dict[str, Any]:
    """Returns the attributes of `t` that come from its row of the table, such as `r`."""
    fields = {name: row[column] for name, column in _CURRENT.items()}
    return fields | {name: Count(fields[name]) for name in COUNTS}


def previous_fields(row: Floats) -> dict[str, Any]:
    """Returns the attributes that the next `t` takes from this row, such as `rho_prev`."""
    return {name: row[column] for name, column in _PREVIOUS.items()}


def row_kind(rows: int) -> type[np.unsignedinteger[Any]]:
    """Returns the smallest type that can number so many rows. A run holds one for each step."""
    return np.uint8 if rows <= 2**8 else np.uint16 if rows <= 2**16 else np.uint32


@dataclass(frozen=True)
class OutcomeTable:
    """Holds a row for each outcome, and a last row for the step before a run's first."""

    fields: Floats  # row × COLUMNS
    feature_rows: Ints  # row × 2: which rows of `with_end_row(features)` are x and x′.


@lru_cache(maxsize=8)  # One table serves every run, and a dense task's is large.
def outcome_table(
    model: Model, target: Target, truncations: bool = False, steps: int = 0
) -> OutcomeTable:
    """Returns the table for one target of a finite task, whose runs have so many `steps`.

    With `truncations`, all outcomes come a second time, as steps that truncate the episode.
    """
    first = np.searchsorted(model.item, model.item)
    count, copies = len(first), 2 if truncations else 1
    fields = np.empty((copies * count + 1, len(COLUMNS)))
    outcomes = fields[:-1].reshape(copies, count, -1)
    for column, field in enumerate(FIELDS):
        outcomes[..., column] = values = field.of_task(model, target) if field.of_task else steps
        fields[-1, column] = values if field.before_first is None else field.before_first
        if truncations and field.when_truncated is not None:
            outcomes[1, :, column] = field.when_truncated
    outcomes[..., COLUMNS.index("first_outcome")] = first
    outcomes[..., COLUMNS.index("threshold")] = _thresholds(model, first)
    outcomes[..., COLUMNS.index("reward_noise")] = model.reward_noise
    fields[-1, len(FIELDS) :] = len(fields) - 1, np.inf, 0  # Drawn again, this row gives itself.
    fields.flags.writeable = False
    # Targets differ in x′ only where it is their expected features.
    number = model.targets.index(target) if model.action_values else 0
    return OutcomeTable(fields, _feature_rows(model, copies, number))


def feature_table(model: Model, features: Floats) -> Floats:
    """Returns every vector that is x or x′ in some step, given run × item × feature.

    The items' come first. With action values, each target's expected features by state follow.
    """
    if not model.action_values:
        return features
    expected = [model.expected_features(target, features) for target in model.targets]
    return np.concatenate([features, *expected], axis=-2)


@lru_cache(maxsize=1)
def _feature_rows(model: Model, copies: int, target: int) -> Ints:
    """Returns the rows of `with_end_row(feature_table(…))` that are each outcome's x and x′."""
    states = len(model.states)
    first_next, zeros = 0, states
    if model.action_values:
        first_next = model.item_count + target * states
        zeros = model.item_count + len(model.targets) * states
    next_row = np.where(model.next_state == END, zeros, first_next + model.next_state)
    return np.vstack([*[np.column_stack([model.item, next_row])] * copies, [zeros, zeros]])


def _thresholds(model: Model, first: Ints) -> Floats:
    """Returns running sums of each item's probabilities, with inf from its last outcome on."""
    sums = np.append(0, np.cumsum(model.probability * model.given_item(model.behaviour)))
    of_item = sums[np.searchsorted(model.item, model.item, side="right")]
    return np.where(sums[1:] < of_item, sums[1:] - sums[first], np.inf)


def with_end_row(features: Floats) -> Floats:
    """Returns the features with a last row of zeros, which is x′ when an episode ends."""
    zeros = np.zeros((*features.shape[:-2], 1, features.shape[-1]))
    return np.concatenate([features, zeros], axis=-2)
