"""Takes one instance through a run by its kernel, and shows all its state after any update."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from itertools import chain, pairwise

import numpy as np

from offpolicy.common.arrays import Columns, Floats
from offpolicy.engine.data.chunked_run import ChunkedRun
from offpolicy.engine.data.stretches import with_history
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.dense.runner import Runner
from offpolicy.engine.llvm.native import aligned_zeros
from offpolicy.engine.playback import Playback, StreamPlayback, TablePlayback
from offpolicy.engine.sparse.kernel import scalar_leaves
from offpolicy.engine.sparse.learners import SparseLearners, as_numbers
from offpolicy.engine.uncompiled import Variables
from offpolicy.tasks.streams.steps import before_the_first
from offpolicy.tracer.program import Program


class Stepper(ABC):
    """A run comes in pieces. While one is held, the playback has its transitions too."""

    playback: Playback
    done = 0  # The number of updates that the kernel has made.

    @abstractmethod
    def pieces(self) -> Iterator[tuple[range, bool]]:
        """Holds each piece of the run in turn. Yields its updates, and whether it is the last."""

    @abstractmethod
    def advance_to(self, update: int) -> None:
        """Makes all updates before this one, which is in the piece or just after it."""

    @abstractmethod
    def _numbers(self) -> Floats:
        """Returns a copy of the state, as one row."""

    @abstractmethod
    def _named(self, rows: Floats) -> Variables:
        """Returns each variable in some rows of state. One that is never read may be left out."""

    def states(self, window: range) -> Variables:
        """Returns each variable before each of these updates, and after the last."""
        rows = []
        for update in range(window.start, window.stop + 1):
            self.advance_to(update)
            rows.append(self._numbers())
        return self._named(np.array(rows))


class DenseStepper(Runner, Stepper):
    """Steps the kernel that finite tasks have, through a trajectory's first run."""

    def __init__(self, program: Program, parameters: Columns, trajectory: Trajectory) -> None:
        """`parameters` are of one instance."""
        self.trajectory = trajectory.of(0, 1).without_errors()
        ((graph, rows, free),) = program.parts(parameters)
        super().__init__(graph, rows, free, self.trajectory)
        self.playback: TablePlayback = TablePlayback(self.trajectory)
        self.ranks = program.ranks
        # One more update is held than the kernel reads, for a transition's `gamma` and its like.
        self.reach += 1
        self._lane, self._shared = self.memory["lanes"][0, :, 0], self.memory["shared"][:, 0]

    def pieces(self) -> Iterator[tuple[range, bool]]:
        trajectory, code, self._stop = self.trajectory, self.kernel.code, np.zeros(1, np.int64)
        by_run = self._by_run(trajectory, np.arange(1))
        bound = self._prepare(trajectory) | self._with_strides(by_run)
        # It is one segment that never ends, so no error is summed and no lane is dropped.
        bound |= code.bind(runs=1, groups=self._start(self.tiles[0]), stop_segment=1)
        bound |= code.bind(stops=self._stop)
        code(bound | {"fresh": 1})
        for stretch in with_history(trajectory.stretches(), self.reach, trajectory.before_first):
            bound |= self._updates_of(stretch) | code.bind(times=stretch.times)
            arguments = code.converted(bound)
            self._call, self._column = partial(code.call, *arguments.values()), arguments["start"]
            self._first = stretch.first_update
            updates = self.playback.hold(stretch)
            yield updates, stretch.is_last
            self.advance_to(updates.stop)

    def advance_to(self, update: int) -> None:
        self._column.value = self.done - self._first
        self._stop[0], self.done = update - self._first, update
        self._call()

    def _numbers(self) -> Floats:
        return np.concatenate((self._lane, self._shared))

    def _named(self, rows: Floats) -> Variables:
        kernel, size = self.kernel, self.trajectory.layout.size
        shared = {leaf: kernel.lane_size + slot for leaf, slot in kernel.shared_slots.items()}
        return {
            str(leaf.value): rows[:, first : first + size**leaf.rank].reshape(
                -1, *[size] * leaf.rank
            )
            for leaf, first in (kernel.lane_slots | shared).items()
            if leaf.op == "state" and leaf.value in self.ranks
        }


class SparseStepper(Stepper):
    """Steps the sparse kernel through a run of a stream."""

    def __init__(
        self, program: Program, parameters: Columns, run: ChunkedRun, size: int, active: int
    ) -> None:
        """`parameters` are of one instance."""
        (group,) = SparseLearners(program, parameters, size, active).groups
        self.rule, self.code, self.ranks = group.rule, group.code, program.ranks
        self.playback: StreamPlayback = StreamPlayback(run, size)
        self.arrays = group.new_arrays(run) | {"watched": np.arange(size)}
        self.arrays["snapshots"] = aligned_zeros(size, group.shape.width)
        self.arrays["stops"] = np.zeros(1, np.int64)
        self.bound = self.code.bind(
            **self.arrays, segments=1, watched_count=size, chance_key=run.chance_key
        )

    def pieces(self) -> Iterator[tuple[range, bool]]:
        # One more record is held than the kernel reads, for a transition's `gamma` and its like.
        back, earlier = self.rule.lag + 1, None
        chunks = (steps for steps, _ in self.playback.run.chunks())
        for steps, following in pairwise(chain(chunks, [None])):
            assert steps is not None
            earlier = before_the_first(steps.dtype, back) if earlier is None else earlier
            held, updates = (
                np.concatenate([earlier, steps]),
                range(self.done, self.done + len(steps)),
            )
            self.bound |= self.code.bind(steps=as_numbers(held[1:]), first_step=updates.start)
            self.playback.hold(held, updates.start - back)
            yield updates, following is None
            self.advance_to(updates.stop)
            earlier = held[-back:]

    def advance_to(self, update: int) -> None:
        first = self.bound["first_step"]
        self.arrays["stops"][0] = update - first
        self.code(self.bound | {"start": self.done - first, "taken": 0, "shown": 0})
        self.done = update

    def _numbers(self) -> Floats:
        parts, position = [], self.done - self.bound["first_step"]
        for shown in range(len(self.rule.vectors)):
            self.code(self.bound | {"start": position, "taken": 1, "shown": shown})
            parts.append(self.arrays["snapshots"][:, 0].copy())
        return np.concatenate([*parts, self.arrays["scalars"][:, 0]])

    def _named(self, rows: Floats) -> Variables:
        size, vectors = self.playback.size, self.rule.vectors
        variables = {name: rows[:, k * size : (k + 1) * size] for k, name in enumerate(vectors)}
        for column, leaf in enumerate(scalar_leaves(self.rule), size * len(vectors)):
            if leaf.op == "state":
                variables[str(leaf.value)] = rows[:, column]
        return {name: values for name, values in variables.items() if name in self.ranks}
