"""Works out the facts about some runs that decide the code of their dense kernel."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.engine.data.norms import NormShape

# Up to this many features, code is written out for each. Wider tasks get loops.
UNROLL_LIMIT = 16
MASK_BITS = 63  # Lanes can be runs with at most this many features, which are bits of a mask.


@dataclass(frozen=True)
class Layout:
    """Holds all that a dense kernel's code depends on in the runs. Equal layouts share a kernel."""

    size: int  # The number of features.
    active: int  # The most non-zero features of a state, or 0 if too many to be worth listing.
    binary: bool  # Every listed feature is 1.
    norms: tuple[NormShape, ...]  # One for each measure.
    row_kind: type[np.unsignedinteger[Any]]  # The type that numbers the table's rows.
    off_target: bool  # Some steps have ρ = 0.
    has_rewards: bool  # Rewards come with the steps, and not from the table.
    skips: bool  # The error is not taken before every step.
    snapshots: tuple[str, ...] = ()  # The variables that are written out after each segment.

    @property
    def unroll(self) -> bool:
        return self.size <= UNROLL_LIMIT

    @property
    def fits_a_mask(self) -> bool:
        """Tells whether features are few and all 0 or 1, so that a lane can read them as bits."""
        return self.unroll and self.binary and self.active > 0


def sparsity(features: Floats) -> list[tuple[int, bool]]:
    """Returns a layout's `active` and `binary` for each run, given run × state × feature."""
    active = np.count_nonzero(features, axis=2).max(axis=1, initial=1)
    active[2 * active > features.shape[2]] = 0
    ones = np.count_nonzero(features == 1, axis=2)
    binary = np.all(ones == active[:, np.newaxis], axis=1) | (active == 0)
    return list(zip(active.tolist(), binary.tolist(), strict=True))
