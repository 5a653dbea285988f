"""A rule as jobs are given it. They never read the file that it came from."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from offpolicy.algorithms.parameters import Setting
from offpolicy.common.arrays import Columns, Ints
from offpolicy.common.errors import InputError
from offpolicy.tracer.graph import Graph
from offpolicy.usercode.packed import PackedCode


@dataclass(frozen=True, eq=False)
class Program:
    parameters: tuple[str, ...]
    ranks: dict[str, int]  # Of each state variable.
    digest: str  # Changes with what the rule computes, and not with its comments.
    # A graph for each combination of values of the parameters that tracing had to know.
    fixed: tuple[str, ...]
    graphs: dict[tuple[Setting, ...], Graph]
    user_rule: PackedCode | None = None  # None for a built-in algorithm.
    obstacle: str = ""  # What keeps it from compiling. It has no graphs then.
    seconds: float = 3e-5  # Of one update uncompiled, until a trial has measured it.

    def uncompiled(self, obstacle: str) -> "Program":
        assert self.user_rule is not None, obstacle
        self.require_mobile(obstacle)
        return replace(self, digest=self.user_rule.digest, graphs={}, obstacle=obstacle)

    def require_mobile(self, obstacle: str) -> None:
        """Raises an InputError if a job could not run the rule as it is written."""
        if self.user_rule and self.user_rule.immobile:
            raise InputError(f"{self.user_rule.immobile}\nIt has to run uncompiled, for {obstacle}")

    @property
    def kernel_parameters(self) -> tuple[str, ...]:
        """Those that can have no other values than the ones that were traced."""
        return () if self.obstacle else self.fixed

    def groups(self, parameters: Columns) -> Iterator[tuple[tuple[Setting, ...], Ints]]:
        """Each combination of the fixed parameters among some instances, and its rows."""
        group = np.zeros(instance_count(parameters), int)
        for name in self.fixed:
            values, codes = np.unique(parameters[name], return_inverse=True)
            group = np.unique(group * len(values) + codes, return_inverse=True)[1]
        for number in range(group.max() + 1):
            rows = np.flatnonzero(group == number)
            yield tuple(parameters[name].item(rows[0]) for name in self.fixed), rows

    def parts(self, parameters: Columns) -> Iterator[tuple[Graph, Ints, Columns]]:
        """Each graph that some instances need, with their rows and their other parameters."""
        for values, rows in self.groups(parameters):
            graph = self.graphs[values]
            yield graph, rows, {n: np.asarray(parameters[n], float)[rows] for n in graph.parameters}


def instance_count(parameters: Columns) -> int:
    """A rule without parameters has one instance."""
    return max(map(len, parameters.values()), default=1)
