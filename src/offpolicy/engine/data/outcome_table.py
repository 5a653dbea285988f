"""What a kernel can read of each outcome, as a table."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.tasks.mdp.model import END, Model, Target

# The columns. They are read in pairs, so those that most rules need come first. The last three are
# for drawing another outcome from the same state.
FIELDS = (
    *("r", "gamma_next", "rho", "gamma_after", "pi", "b", "psi_0", "psi_max"),
    *("first_outcome", "threshold", "reward_noise"),
)


def row_kind(rows: int) -> type[np.unsignedinteger[Any]]:
    """The smallest type for the number of a row, of which a run has one for each step."""
    return np.uint8 if rows <= 2**8 else np.uint16 if rows <= 2**16 else np.uint32


@dataclass(frozen=True)
class Table:
    """Its last row stands for the step before the first."""

    fields: Floats  # row × FIELDS
    feature_rows: Ints  # row × 2: where x and x′ are among the features, which end in zeros.


@lru_cache(maxsize=8)  # One table serves every run, and a dense task's is large.
def outcome_table(model: Model, target: Target, cuts: bool = False) -> Table:
    """With `cuts`, all outcomes come a second time, as steps after which an episode is cut."""
    psi_0, psi_max = model.psi(target)
    first = np.searchsorted(model.state, model.state)
    count, copies = len(first), 1 + cuts
    # Each field's value by outcome, and before the first step.
    values: dict[str, tuple[Array | float, float]] = {
        "r": (target.reward, 0),
        "gamma_next": (target.discount, 0),
        "rho": (model.rho(target), 1),
        "pi": (model.taken(target.policy), 1),
        "b": (model.taken(model.behaviour), 1),
        "psi_0": (psi_0, psi_0),
        "psi_max": (psi_max, psi_max),
        "gamma_after": (target.discount, 0),
        "first_outcome": (first, copies * count),
        "threshold": (_thresholds(model, first), np.inf),
        "reward_noise": (model.reward_noise, 0),
    }
    fields = np.empty((copies * count + 1, len(FIELDS)))
    for k, name in enumerate(FIELDS):
        fields[:-1].reshape(copies, count, -1)[..., k], fields[-1, k] = values[name]
    fields[count:, FIELDS.index("gamma_after")] = 0
    fields.flags.writeable = False
    return Table(fields, _feature_rows(model, copies))


@lru_cache(maxsize=1)
def _feature_rows(model: Model, copies: int) -> Ints:
    zeros = len(model.states)
    next_row = np.where(model.next_state == END, zeros, model.next_state)
    return np.vstack([*[np.column_stack([model.state, next_row])] * copies, [zeros, zeros]])


def _thresholds(model: Model, first: Ints) -> Floats:
    """Running sums of each state's chances, which no draw can pass after its last possible one."""
    sums = np.append(0, np.cumsum(model.probability * model.taken(model.behaviour)))
    of_state = sums[np.searchsorted(model.state, model.state, side="right")]
    return np.where(sums[1:] < of_state, sums[1:] - sums[first], np.inf)


def with_end_row(features: Floats) -> Floats:
    """Features with a last row of zeros, which is x′ when an episode ends."""
    zeros = np.zeros((*features.shape[:-2], 1, features.shape[-1]))
    return np.concatenate([features, zeros], axis=-2)
