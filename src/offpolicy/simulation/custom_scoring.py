"""Sums a user's measures over a run that is held in memory, for any source."""

import numpy as np

from offpolicy.common.arrays import Columns, Floats
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.dense.learners import DenseLearners
from offpolicy.measures.custom import CustomErrors
from offpolicy.tracer.program import Program, instance_count

_NUMBERS_AT_ONCE = 4_000_000


class CustomScorer:
    """Has the dense kernel write out what the measures read, and measures that in Python."""

    def __init__(self, program: Program, parameters: Columns) -> None:
        self.program = program
        self.parameters = parameters
        self._groups: dict[int, list[DenseLearners]] = {}

    def error_sums(self, trajectory: Trajectory, custom: CustomErrors) -> Floats:
        """Returns measure × segment × instance, for one run."""
        edges = trajectory.edges
        size = max(1, _NUMBERS_AT_ONCE // (int(edges[-1]) * custom.numbers))
        by_instance = []
        for learners in self._in_groups_of(size):
            # One instance at a time is measured, so that none depends on its neighbours.
            for rows in learners.evaluated_weights(trajectory, tuple(custom.ranks)):
                errors = custom.errors(_variables_in(rows, custom.ranks, trajectory.layout.size))
                by_instance.append(np.add.reduceat(errors, edges[:-1], axis=1))
        return np.stack(by_instance, axis=-1)

    def _in_groups_of(self, size: int) -> list[DenseLearners]:
        """Returns learners for `size` instances each, whose snapshots fit in memory together."""
        if size not in self._groups:
            self._groups[size] = []
            for first in range(0, instance_count(self.parameters), size):
                group = {name: v[first : first + size] for name, v in self.parameters.items()}
                self._groups[size].append(DenseLearners(self.program, group))
        return self._groups[size]


def _variables_in(rows: Floats, ranks: dict[str, int], size: int) -> Columns:
    """Cuts rows that have these variables end to end into the rows of each."""
    variables, first = {}, 0
    for name, rank in ranks.items():
        variables[name] = rows[:, first : first + size**rank].reshape(len(rows), *[size] * rank)
        first += size**rank
    return variables
