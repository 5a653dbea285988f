"""Runs many instances of one program through a stream, a chunk at a time, in bounded memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from offpolicy.common.arrays import Array, Columns, Floats, Ints
from offpolicy.engine.data.chunked_run import ChunkedRun
from offpolicy.engine.llvm.native import Compiled, aligned_zeros, register_width
from offpolicy.engine.sparse.idle import block_length
from offpolicy.engine.sparse.kernel import scalar_leaves, sparse_kernel
from offpolicy.engine.sparse.splitting import SparseRule, sparse_parts
from offpolicy.engine.sparse.step_records import SparseLayout
from offpolicy.engine.uncompiled import inf_once_diverged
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

    def error_sums(self, run: ChunkedRun) -> Floats:
        """Returns measure × segment × instance, with inf from the segment where one diverges."""
        sums = np.zeros((len(run.measures.names), len(run.edges) - 1, self.count))
        with np.errstate(all="ignore"):
            for groups in self._sets_that_fit(len(run.measures.columns)):
                _learn(groups, run, sums)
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


def _learn(groups: list["_Group"], run: ChunkedRun, sums: Floats) -> None:
    """Reads the run once, takes all these groups through it, and adds their errors to `sums`."""
    group_runs = [_GroupRun(group, run, sums) for group in groups]
    lag = max(group.rule.lag for group in groups)
    for steps, evaluated in run.chunks_with_history(lag):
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

    def new_arrays(self, run: ChunkedRun, watched: Ints) -> dict[str, Array]:
        """Returns the kernel's memory at a run's start, for snapshots of `watched` features."""
        rule, size, width = self.rule, self.layout.size, self.layout.width
        scalars = aligned_zeros(len(scalar_leaves(rule)), width)
        for row, values in enumerate(self.parameters):
            scalars[row] = np.resize(values, width)  # Lanes left over are never read.
        state = aligned_zeros(size, len(rule.vectors), width)
        if (w := run.initial_weights) is not None:
            state[:, rule.vectors.index("w")] = w[:, np.newaxis]
            # Other vectors start at 0, and so does every running product with one of them.
            scalars[[leaf.value in ("w·w", "|w·w|") for leaf in scalar_leaves(rule)]] = w @ w
        return {
            "constants": run.constants,
            "state": state,
            "scalars": scalars,
            "within": aligned_zeros(self.table_rows, len(rule.entries), width),
            "across": aligned_zeros(block_length(size) ** 2, len(rule.entries), width),
            "watched": watched,
            "stamps": np.zeros(size, np.int64),
        }


class _GroupRun:
    """Takes one group through one run, and measures its snapshots of the weights in batches."""

    def __init__(self, group: _Group, run: ChunkedRun, sums: Floats) -> None:
        self.group, self.run, self.sums = group, run, sums
        self.code = group.code
        watched = run.measures.columns
        self.arrays = group.new_arrays(run, watched)
        room = min(max(1, _SNAPSHOT_NUMBERS // len(watched)), int(run.edges[-1]))
        self.snapshots = aligned_zeros(room, len(watched), group.layout.width)
        self.measured = self.waiting = 0  # The snapshots that have been measured, and the others.
        self.steps_done = 0

    def learn(self, steps: Array, evaluated: Ints) -> None:
        """Learns from a chunk that has `rule.lag` earlier records in front.

        The kernel is called again whenever the snapshots have filled their memory.
        """
        start, length = 0, len(steps) - self.group.rule.lag
        while start < length or len(evaluated):
            taken, evaluated = np.split(evaluated, [len(self.snapshots) - self.waiting])
            stops = taken if len(evaluated) else np.append(taken, length)
            arguments = self.code.bind(
                **self.arrays,
                steps=steps.view(np.uint8),
                snapshots=self.snapshots[self.waiting :],
                stops=stops,
                first_step=self.steps_done,
                start=start,
                stop_count=len(stops),
                snapshot_count=len(taken),
                watched_count=self.snapshots.shape[1],
                random_key=self.run.random_key,
                snapshot_vector=self.group.rule.vectors.index("w"),
            )
            self.code(arguments)
            start = int(stops[-1])
            self.waiting += len(taken)
            if self.waiting == len(self.snapshots):
                self.measure()
        self.steps_done += length

    def measure(self) -> None:
        """Adds the errors of the waiting snapshots to their segments' sums."""
        if not self.waiting:
            return
        evaluations = self.measured + np.arange(self.waiting)
        segment = np.searchsorted(self.run.edges, evaluations, "right") - 1
        segments, firsts = np.unique(segment, return_index=True)
        # One instance at a time, so that none depends on its neighbours.
        for lane, row in enumerate(self.group.rows):
            errors = self.run.measures.errors(self.snapshots[: self.waiting, :, lane].copy())
            self.sums[:, segments, row] += np.add.reduceat(errors, firsts, axis=1)
        self.measured += self.waiting
        self.waiting = 0
