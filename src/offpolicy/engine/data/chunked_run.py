"""One run of a stream, as chunks of step records."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.engine.data.outcome_table import FIELDS
from offpolicy.measures.forms import SampledMeasures


@dataclass(frozen=True)
class ChunkedRun:
    # Each chunk of steps, and the places in it before which the error is taken.
    chunks: Callable[[], Iterable[tuple[Array, Ints]]]
    measures: SampledMeasures
    edges: Ints  # Errors are summed between these, which count evaluations.
    psi: Floats
    chance_key: int

    def first_update_without_reward(self) -> "ChunkedRun":
        """Returns a run of the first step alone, with a segment before it and one after."""
        steps = next(iter(self.chunks()))[0][:1].copy()
        steps["reward"] = 0
        return replace(self, chunks=lambda: [(steps, np.arange(2))], edges=np.arange(3))


def step_fields(steps: Array, psi: Floats) -> Floats:
    """Returns step × FIELDS: the table of outcomes that has a row for each step."""
    fields = {
        "r": steps["reward"],
        "gamma_next": steps["gamma"],
        "rho": steps["pi"] / steps["b"],
        "pi": steps["pi"],
        "b": steps["b"],
        "psi_0": psi[0],
        "psi_max": psi[1],
        "gamma_after": steps["gamma"] * (steps["truncated"] == 0),
        # `t.again` is refused, and these keep it inside the table all the same.
        "first_outcome": np.arange(len(steps)),
        "threshold": np.inf,
        "reward_noise": 0,
    }
    return np.column_stack(np.broadcast_arrays(*(fields[name] for name in FIELDS)))
