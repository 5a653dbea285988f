"""Holds a rule in the form that jobs are given, so that they never read its file."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from offpolicy.algorithms.contract import Algorithm
from offpolicy.algorithms.parameters import ParameterValue
from offpolicy.common.arrays import Columns, Ints
from offpolicy.common.errors import InputError
from offpolicy.tracer.graph import Graph
from offpolicy.usercode.packed import PackedCode


@dataclass(frozen=True, eq=False)
class Program:
    """Holds the graphs of a rule, or the reason why it has to run uncompiled."""

    parameters: tuple[str, ...]
    ranks: dict[str, int]  # By state variable: 0 for a scalar, 1 a vector and 2 a matrix.
    digest: str  # Changes with what the rule computes, and not with its comments.
    fixed: tuple[str, ...]  # The parameters whose values tracing had to know.
    graphs: dict[tuple[ParameterValue, ...], Graph]  # One for each combination of those values.
    user_rule: PackedCode[Algorithm] | None = None  # None for a built-in algorithm.
    obstacle: str = ""  # What keeps it from compiling. It has no graphs then.
    seconds: float = 3e-5  # What one uncompiled update takes. A trial replaces this guess.
    measured: tuple[str, ...] = ("w",)  # The sparse kernel keeps these, and what they depend on.

    def uncompiled(self, obstacle: str) -> "Program":
        """Returns the program without graphs, to be run on NumPy because of `obstacle`."""
        assert self.user_rule is not None, obstacle
        self.require_sendable(obstacle)
        return replace(self, digest=self.user_rule.digest, graphs={}, obstacle=obstacle)

    def require_sendable(self, obstacle: str) -> None:
        """Raises an InputError if a job could not run the rule as it is written."""
        if self.user_rule and self.user_rule.why_unsendable:
            raise InputError(
                f"{self.user_rule.why_unsendable}\nIt has to run uncompiled, for {obstacle}"
            )

    @property
    def kernel_parameters(self) -> tuple[str, ...]:
        """Returns the parameters that can take only the values that were traced."""
        return () if self.obstacle else self.fixed

    def groups(self, parameters: Columns) -> Iterator[tuple[tuple[ParameterValue, ...], Ints]]:
        """Yields each combination of the fixed parameters among some instances, with its rows."""
        group = np.zeros(instance_count(parameters), int)
        for name in self.fixed:
            values, codes = np.unique(parameters[name], return_inverse=True)
            group = np.unique(group * len(values) + codes, return_inverse=True)[1]
        for number in range(group.max() + 1):
            rows = np.flatnonzero(group == number)
            yield tuple(parameters[name].item(rows[0]) for name in self.fixed), rows

    def parts(self, parameters: Columns) -> Iterator[tuple[Graph, Ints, Columns]]:
        """Yields each graph that some instances need, with their rows and their free parameters."""
        for values, rows in self.groups(parameters):
            graph = self.graphs[values]
            yield graph, rows, {n: np.asarray(parameters[n], float)[rows] for n in graph.parameters}


def instance_count(parameters: Columns) -> int:
    """Returns how many instances some columns describe. A rule without parameters has one."""
    return max(map(len, parameters.values()), default=1)
