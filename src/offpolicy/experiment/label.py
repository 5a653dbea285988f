"""Expands one label of an experiment into its instances."""

from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from offpolicy.algorithms.contract import Algorithm
from offpolicy.algorithms.parameters import Grid, lambda_name_in
from offpolicy.algorithms.random_numbers import mix
from offpolicy.common.arrays import Array, Columns, Ints
from offpolicy.common.digests import digest
from offpolicy.tracer.program import Program, instance_count


@dataclass(frozen=True, eq=False)
class Label:
    """Holds an algorithm under a name, and the grids of parameters that it is run with."""

    name: str
    algorithm: str
    program: Program
    grids: list[Grid]
    # For a user's rule from a file: `file.py:function`, and the files that it takes to run.
    reference: str | None = None
    sources: dict[str, bytes] = field(default_factory=dict)

    @property
    def lambda_name(self) -> str | None:
        """Returns the name of the parameter that each winner is chosen within: λ, or else ζ."""
        return lambda_name_in(self.program.parameters)

    @cached_property
    def parameters(self) -> Columns:
        """Returns a column for each parameter, with a row for each instance.

        Rows are sorted by λ, then by the other parameters, and last by α.
        """
        names = sorted(
            self.program.parameters, key=lambda p: (p != self.lambda_name, p == "alpha", p)
        )
        if not names:
            return {}
        # Instances are sorted by the rank of each value, which text has too.
        values = {name: _sorted_values(self.grids, name) for name in names}
        meshes = [
            np.meshgrid(*(np.searchsorted(values[n], grid[n]) for n in names), indexing="ij")
            for grid in self.grids
        ]
        table = np.hstack([np.reshape(mesh, (len(names), -1)) for mesh in meshes])
        table = table[:, np.lexsort(table[::-1])]
        is_new = np.concatenate([[True], np.any(table[:, 1:] != table[:, :-1], axis=0)])
        return {name: values[name][ranks[is_new]] for name, ranks in zip(names, table, strict=True)}

    @property
    def lambda_starts(self) -> Ints:
        """Returns the first row of each value of λ, or of ζ."""
        if self.lambda_name is None:
            return np.zeros(1, int)
        return np.flatnonzero(np.diff(self.parameters[self.lambda_name], prepend=-np.inf))

    @cached_property
    def ids(self) -> Ints:
        """Returns the `instance` column: a hash of the label's name and the parameters alone."""
        state = np.full(instance_count(self.parameters), int(digest(self.name), 16), np.uint64)
        for name in sorted(self.parameters):
            state = mix(state ^ np.uint64(int(digest(name), 16)))
            state = mix(state ^ _bits(self.parameters[name]))
        return (state >> np.uint64(1)).astype(np.int64)

    @cached_property
    def _by_id(self) -> Ints:
        return np.argsort(self.ids)

    def __len__(self) -> int:
        return len(self.ids)

    def rows_of(self, ids: Ints) -> Ints:
        """Returns the row of each id among the instances, or −1 if it is none of them."""
        position = np.searchsorted(self.ids, ids, sorter=self._by_id)
        rows = self._by_id[np.minimum(position, len(self) - 1)]
        return np.where(self.ids[rows] == ids, rows, -1)

    def written_rule(self) -> Algorithm:
        """Returns the built-in rule, or a new copy of the user's, to be run on NumPy."""
        if self.program.user_rule:
            return self.program.user_rule.copy()
        # A shard's name covers the label's graph. An import statement would add every other rule.
        catalogue = import_module("offpolicy.algorithms.catalogue").CATALOGUE
        return catalogue[self.algorithm].algorithm

    def parameters_at(self, rows: Ints) -> Columns:
        return {name: values[rows] for name, values in self.parameters.items()}

    def __getstate__(self) -> dict[str, Any]:
        # Grids are tiny, and a job expands only the labels that it works on.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def _sorted_values(grids: list[Grid], name: str) -> Array:
    """Returns every value that a parameter has in any grid, sorted."""
    values = sorted({value for grid in grids for value in grid[name]})
    return np.array(values, object if isinstance(values[0], str) else None)


def _bits(values: Array) -> Array:
    """Returns 64 bits that stand for each value."""
    if values.dtype != object:
        return values.astype(float).view(np.uint64)
    texts, positions = np.unique(values, return_inverse=True)
    return np.array([int(digest(text), 16) for text in texts], np.uint64)[positions]
