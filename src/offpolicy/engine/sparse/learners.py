"""Runs many instances of one program through a stream, a chunk at a time, in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from offpolicy.common.arrays import Array, Columns, Floats, Ints
from offpolicy.engine.data.chunked_run import ChunkedRun
from offpolicy.engine.llvm.native import Compiled, aligned_zeros, register_width
from offpolicy.engine.sparse.idle import block_length
from offpolicy.engine.sparse.kernel import scalar_leaves, sparse_kernel
from offpolicy.engine.sparse.splitting import SparseRule, sparse_parts
from offpolicy.engine.sparse.step_records import Shape
from offpolicy.tasks.streams.steps import before_the_first
from offpolicy.tracer.program import Program, instance_count

# Of the groups that go through a run together. It is read again for any others.
STATE_BYTES = 400 << 20
_SNAPSHOT_NUMBERS = 1 << 17  # Of one lane, which are measured together.
_MOST_REGISTERS = 2


class SparseLearners:
    """`active` is the length of a step's lists of features, or 0 if they are dense."""

    def __init__(self, program: Program, parameters: Columns, size: int, active: int) -> None:
        self.count = instance_count(parameters)
        self.groups: list[_Group] = []
        register = register_width()
        for rule, rows, values in sparse_parts(program, parameters, bool(active)):
            fit = STATE_BYTES // (8 * size * len(rule.vectors) * register)
            most = register * max(1, min(fit, _MOST_REGISTERS))
            for first in range(0, len(rows), most):
                own = slice(first, first + most)
                shape = Shape(size, active, -(-len(rows[own]) // register) * register)
                self.groups.append(_Group(rule, shape, rows[own], [v[own] for v in values]))

    def error_sums(self, run: ChunkedRun) -> Floats:
        """Measure × segment × instance, and inf from the segment where an instance diverges."""
        sums = np.zeros((len(run.measures.names), len(run.edges) - 1, self.count))
        with np.errstate(all="ignore"):
            for groups in self._together(len(run.measures.columns)):
                _learn(groups, run, sums)
        return np.where(np.logical_and.accumulate(np.isfinite(sums).all(axis=0)), sums, np.inf)

    def _together(self, watched: int) -> Iterator[list["_Group"]]:
        groups: list[_Group] = []
        held = 0
        for group in self.groups:
            needs = 8 * group.shape.width * (group.numbers + max(watched, _SNAPSHOT_NUMBERS))
            if groups and held + needs > STATE_BYTES:
                yield groups
                groups, held = [], 0
            groups.append(group)
            held += needs
        yield groups


def _learn(groups: list["_Group"], run: ChunkedRun, sums: Floats) -> None:
    learners = [_Learner(group, run, sums) for group in groups]
    lag, first_step, earlier = max(group.rule.lag for group in groups), 0, None
    for steps, evaluated in run.chunks():
        if earlier is None:
            earlier = as_numbers(before_the_first(steps.dtype, lag))
        rows = np.concatenate([earlier, as_numbers(steps)]) if lag else as_numbers(steps)
        for learner in learners:
            learner.learn(rows[lag - learner.group.rule.lag :], first_step, evaluated, len(steps))
        first_step, earlier = first_step + len(steps), rows[len(steps) :].copy()
    for learner in learners:
        learner.measure()


def as_numbers(steps: Array) -> Floats:
    """Returns step records as the rows of floats that the kernel is given."""
    return steps.view(np.float64).reshape(len(steps), steps.itemsize // 8)


@dataclass(frozen=True)
class _Group:
    """The instances in the lanes of one kernel."""

    rule: SparseRule
    shape: Shape
    rows: Ints  # Among the sweep's.
    parameters: list[Floats]

    @property
    def table_rows(self) -> int:
        return block_length(self.shape.size) ** 3 + 1

    @property
    def numbers(self) -> int:
        """Of one lane's state."""
        rule = self.rule
        return self.shape.size * len(rule.vectors) + self.table_rows * len(rule.entries)

    @property
    def code(self) -> Compiled:
        return sparse_kernel(self.rule, self.shape)

    def new_arrays(self, run: ChunkedRun) -> dict[str, Array]:
        """Returns the kernel's memory at the start of a run."""
        rule, size, width = self.rule, self.shape.size, self.shape.width
        scalars = aligned_zeros(len(scalar_leaves(rule)), width)
        for row, values in enumerate(self.parameters):
            scalars[row] = np.resize(values, width)  # Lanes left over are never read.
        return {
            "psi": run.psi,
            "state": aligned_zeros(size, len(rule.vectors), width),
            "scalars": scalars,
            "within": aligned_zeros(self.table_rows, len(rule.entries), width),
            "across": aligned_zeros(block_length(size) ** 2, len(rule.entries), width),
            "stamps": np.zeros(size, np.int64),
        }


class _Learner:
    """A group's state in one run."""

    def __init__(self, group: _Group, run: ChunkedRun, sums: Floats) -> None:
        self.group, self.run, self.sums = group, run, sums
        self.code, watched, width = group.code, run.measures.columns, group.shape.width
        self.arrays = group.new_arrays(run) | {"watched": watched}
        room = min(max(1, _SNAPSHOT_NUMBERS // len(watched)), int(run.edges[-1]))
        self.snapshots = aligned_zeros(room, len(watched), width)
        self.measured = self.waiting = 0  # Counts of snapshots.

    def learn(self, rows: Floats, first_step: int, evaluated: Ints, length: int) -> None:
        start = 0
        while start < length or len(evaluated):
            taken, evaluated = np.split(evaluated, [len(self.snapshots) - self.waiting])
            stops = taken if len(evaluated) else np.append(taken, length)
            arguments = self.code.bind(
                **self.arrays,
                steps=rows,
                snapshots=self.snapshots[self.waiting :],
                stops=stops,
                first_step=first_step,
                start=start,
                segments=len(stops),
                taken=len(taken),
                watched_count=self.snapshots.shape[1],
                chance_key=self.run.chance_key,
                shown=self.group.rule.vectors.index("w"),
            )
            self.code(arguments)
            start, self.waiting = int(stops[-1]), self.waiting + len(taken)
            if self.waiting == len(self.snapshots):
                self.measure()

    def measure(self) -> None:
        if not self.waiting:
            return
        numbers = self.measured + np.arange(self.waiting)
        segment = np.searchsorted(self.run.edges, numbers, "right") - 1
        segments, firsts = np.unique(segment, return_index=True)
        # One instance at a time, so that none depends on its neighbours.
        for lane, row in enumerate(self.group.rows):
            errors = self.run.measures.errors(self.snapshots[: self.waiting, :, lane].copy())
            self.sums[:, segments, row] += np.add.reduceat(errors, firsts, axis=1)
        self.measured, self.waiting = self.measured + self.waiting, 0
