"""Runs many instances of one program through a stream, a stretch at a time, in bounded memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from offpolicy.common.arrays import Array, Columns, Floats, Ints
from offpolicy.common.errors import InputError
from offpolicy.engine.data.streamed_run import StreamedRun
from offpolicy.engine.llvm.native import Compiled, aligned_zeros, register_width
from offpolicy.engine.sparse.idle import block_length
from offpolicy.engine.sparse.kernel import scalar_leaves, sparse_kernel
from offpolicy.engine.sparse.splitting import SparseRule, sparse_parts
from offpolicy.engine.sparse.step_records import SparseLayout
from offpolicy.engine.uncompiled import inf_once_diverged
from offpolicy.measures.custom import CustomErrors
from offpolicy.tracer.graph import FAILURE, Node
from offpolicy.tracer.program import Program, instance_count

# The most memory for the groups that go through a run together. It is read again for any others.
STATE_BYTES = 400 << 20
_SNAPSHOT_NUMBERS = 1 << 17  # The most that a lane holds before they are measured.
_MOST_LANES = 16  # In one group.


class SparseLearners:
    """Learns with each instance of a program, on a stream with `size` features.

    `active` is the length of a step's lists of features, or 0 if they are dense.
    """

    def __init__(self, program: Program, parameters: Columns, size: int, active: int) -> None:
        self.count = instance_count(parameters)
        self.groups: list[_Group] = []
        register = register_width()
        for rule, rows, values in sparse_parts(program, parameters, bool(active)):
            fit = STATE_BYTES // (8 * size * len(rule.vectors) * register)
            # A wider group reads the steps less often, but more vectors overflow the registers.
            registers = 4 if len(rule.vectors) <= 2 else 2
            most = register * max(1, min(fit, registers, _MOST_LANES // register))
            for first in range(0, len(rows), most):
                chosen = slice(first, first + most)
                layout = SparseLayout(
                    size, active, math.ceil(len(rows[chosen]) / register) * register
                )
                self.groups.append(_Group(rule, layout, rows[chosen], [v[chosen] for v in values]))

    def error_sums(self, run: StreamedRun, custom: CustomErrors | None = None) -> Floats:
        """Returns measure × segment × instance, with inf from the segment where one diverges.

        Any `custom` measures follow the run's own. The program's `measured` has all they read.
        """
        measures = len(run.measures.names) + (len(custom.measures) if custom else 0)
        sums = np.zeros((measures, len(run.edges) - 1, self.count))
        with np.errstate(all="ignore"):
            for groups in self._sets_that_fit(_snapshot_numbers(run, custom)):
                _learn([_GroupRun(group, run, custom, sums) for group in groups], run)
        return inf_once_diverged(sums)

    def _sets_that_fit(self, watched: int) -> Iterator[list["_Group"]]:
        """Yields the groups in sets whose state and snapshots fit in memory together."""
        groups: list[_Group] = []
        held = 0
        for group in self.groups:
            needs = 8 * group.layout.width * (group.state_numbers + max(watched, _SNAPSHOT_NUMBERS))
            if groups and held + needs > STATE_BYTES:
                yield groups
                groups, held = [], 0
            groups.append(group)
            held += needs
        yield groups


def _snapshot_numbers(run: StreamedRun, custom: CustomErrors | None) -> int:
    return custom.numbers if custom else len(run.measures.columns)


def _learn(group_runs: list["_GroupRun"], run: StreamedRun) -> None:
    """Reads the run once, takes all these groups through it, and adds up their errors."""
    lag = max(group_run.group.rule.lag for group_run in group_runs)
    for steps, evaluated in run.stretches_with_history(lag):
        for group_run in group_runs:
            group_run.learn(steps[lag - group_run.group.rule.lag :], evaluated)
    for group_run in group_runs:
        group_run.measure()


@dataclass(frozen=True)
class _Group:
    """Holds the instances that are the lanes of one kernel."""

    rule: SparseRule
    layout: SparseLayout
    rows: Ints  # The instances' positions in the whole sweep.
    parameters: list[Floats]  # The values of each of `rule.parameters`.

    @property
    def table_rows(self) -> int:
        return block_length(self.layout.size) ** 3 + 1

    @property
    def state_numbers(self) -> int:
        """Returns how many numbers one lane's state and tables have."""
        rule = self.rule
        return self.layout.size * len(rule.vectors) + self.table_rows * len(rule.entries)

    @property
    def code(self) -> Compiled:
        return sparse_kernel(self.rule, self.layout)

    def new_arrays(self, run: StreamedRun, watched: Ints) -> dict[str, Array]:
        """Returns the kernel's memory at a run's start, for snapshots of `watched` features."""
        rule, size, width = self.rule, self.layout.size, self.layout.width
        scalars = aligned_zeros(len(scalar_leaves(rule)), width)
        for row, values in enumerate(self.parameters):
            scalars[row] = np.resize(values, width)  # Lanes left over are never read.
        state = aligned_zeros(size, len(rule.vectors), width)
        if (w := run.initial_weights) is not None:
            signs = {name: _sign_of_w_in(name) for name in rule.vectors}
            state[:] = np.outer(w, list(signs.values()))[..., np.newaxis]
            products = {}
            for (a, sign_a), (b, sign_b) in product(signs.items(), repeat=2):
                products[f"{a}·{b}"] = sign_a * sign_b * (w @ w)
                products[f"|{a}·{b}|"] = abs(products[f"{a}·{b}"])
            for row, leaf in enumerate(scalar_leaves(rule)):
                scalars[row] += products.get(str(leaf.value), 0)
        return {
            "constants": run.constants,
            "state": state,
            "scalars": scalars,
            "within": aligned_zeros(self.table_rows, len(rule.entries), width),
            "across": aligned_zeros(block_length(size) ** 2, len(rule.entries), width),
            "watched": watched,
            "stamps": np.zeros(size, np.int64),
        }


def _sign_of_w_in(vector: str) -> int:
    """Returns what multiple of w a vector starts as. The kernel may keep a difference of two.

    >>> [_sign_of_w_in(name) for name in ("w", "z", "w − old", "old − w")]
    [1, 0, 1, -1]
    """
    first, _, second = vector.partition(" − ")
    return (first == "w") - (second == "w")


class _GroupRun:
    """Takes one group through one run, and measures snapshots of its state in batches."""

    def __init__(
        self, group: _Group, run: StreamedRun, custom: CustomErrors | None, sums: Floats
    ) -> None:
        self.group, self.run, self.custom, self.sums = group, run, custom, sums
        self.code = group.code
        watched = np.arange(group.layout.size) if custom else run.measures.columns
        self.arrays = group.new_arrays(run, watched)
        fit = max(1, _SNAPSHOT_NUMBERS // _snapshot_numbers(run, custom))
        self.room = min(fit, int(run.edges[-1]))
        self.snapshots = {
            name: aligned_zeros(self.room, *[len(watched)] * rank, group.layout.width)
            for name, rank in (custom.ranks if custom else {"w": 1}).items()
        }
        self.measured = self.waiting = 0  # The snapshots that have been measured, and the others.
        self.steps_done = 0

    def learn(self, steps: Array, evaluated: Ints) -> None:
        """Learns from a stretch that has `rule.lag` earlier records in front.

        The kernel is called again whenever the snapshots have filled their memory. It writes out
        only one vector, so it must return at each evaluation if other variables are read.
        """
        start, length = 0, len(steps) - self.group.rule.lag
        others = [name for name in self.snapshots if name != "w"]
        while len(evaluated):
            taken, evaluated = np.split(evaluated, [1 if others else self.room - self.waiting])
            self._call(steps, start, taken, "w", len(taken))
            start = int(taken[-1])
            for name in others:
                self._fetch(name, steps, start)
            self.waiting += len(taken)
            if self.waiting == self.room:
                self.measure()
        if start < length:
            self._call(steps, start, np.array([length]), "w", snapshots=0)
        self.steps_done += length
        rule = self.group.rule
        for leaf, lanes in zip(scalar_leaves(rule), self.arrays["scalars"], strict=True):
            if leaf.value == FAILURE and lanes.any():
                raise InputError(rule.failures[int(lanes.max()) - 1].message)

    def _fetch(self, variable: str, steps: Array, position: int) -> None:
        """Takes a snapshot of a variable, while the kernel stands at this position."""
        rule = self.group.rule
        if variable in rule.vectors:
            self._call(steps, position, np.array([position]), variable, snapshots=1)
        else:
            row = scalar_leaves(rule).index(Node("state", (), 0, variable))
            self.snapshots[variable][self.waiting] = self.arrays["scalars"][row]

    def _call(self, steps: Array, start: int, stops: Ints, vector: str, snapshots: int) -> None:
        """Goes on from `start` to each stop, with a snapshot of a vector at the first so many."""
        arguments = self.code.bind(
            **self.arrays,
            steps=steps.view(np.uint8),
            snapshots=self.snapshots[vector][self.waiting :],
            stops=stops,
            first_step=self.steps_done,
            start=start,
            stop_count=len(stops),
            snapshot_count=snapshots,
            watched_count=len(self.arrays["watched"]),
            random_key=self.run.random_key,
            snapshot_vector=self.group.rule.vectors.index(vector),
        )
        self.code(arguments)

    def measure(self) -> None:
        """Adds the errors of the waiting snapshots to their segments' sums."""
        if not self.waiting:
            return
        evaluations = self.measured + np.arange(self.waiting)
        segment = np.searchsorted(self.run.edges, evaluations, "right") - 1
        segments, firsts = np.unique(segment, return_index=True)
        # One instance at a time, so that none depends on its neighbours.
        for lane, row in enumerate(self.group.rows):
            variables = {n: v[: self.waiting, ..., lane].copy() for n, v in self.snapshots.items()}
            self.sums[:, segments, row] += np.add.reduceat(self._errors(variables), firsts, axis=1)
        self.measured += self.waiting
        self.waiting = 0

    def _errors(self, variables: Columns) -> Floats:
        """Returns measure × snapshot, for one instance."""
        measures = self.run.measures
        if not self.custom:
            return measures.errors(variables["w"])
        built_in = measures.errors(variables["w"][:, measures.columns])
        return np.vstack([built_in, self.custom.errors(variables)])
