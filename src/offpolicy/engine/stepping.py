"""Takes one instance through a run on its kernel, and shows all its state after any update."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, pairwise

import numpy as np

from offpolicy.common.arrays import Columns, Floats, Ints
from offpolicy.engine.data.streamed_run import StreamedRun
from offpolicy.engine.data.stretches import with_history
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.dense.runner import Runner
from offpolicy.engine.llvm.native import aligned_zeros
from offpolicy.engine.playback import Playback, StreamPlayback, TablePlayback
from offpolicy.engine.sparse.kernel import scalar_leaves
from offpolicy.engine.sparse.learners import SparseLearners
from offpolicy.engine.uncompiled import Variables
from offpolicy.tracer.graph import FAILURE
from offpolicy.tracer.program import Program

# The playback holds one more update than the kernel reads, for `gamma`, `rho_prev` and their like.
_FOR_PREVIOUS_FIELDS = 1


class Stepper(ABC):
    """Steps a kernel through a run that comes in stretches.

    While a piece is held, `playback` gives its transitions, so that NumPy can take the same steps.
    """

    playback: Playback
    done = 0  # The number of updates that the kernel has made.

    @abstractmethod
    def pieces(self) -> Iterator[tuple[range, bool]]:
        """Holds each piece of the run in turn. Yields its updates, and whether it is the last."""

    @abstractmethod
    def advance_to(self, update: int) -> None:
        """Makes all updates before this one, which is in the piece or just after it."""

    @abstractmethod
    def _state_row(self) -> Floats:
        """Returns a copy of the state, as one row."""

    @abstractmethod
    def _variables(self, rows: Floats) -> Variables:
        """Returns each variable in some rows of state. One that is never read may be left out."""

    def states(self, window: range) -> Variables:
        """Returns each variable before each of these updates, and after the last."""
        return self._variables(np.array(self._rows_before(range(window.start, window.stop + 1))))

    def states_in_run(self, updates: Ints) -> Variables:
        """Goes through the whole run, and returns each variable before some rising updates."""
        rows: list[Floats] = []
        for held, _ in self.pieces():
            reached = updates.searchsorted(held.stop, "right")
            rows += self._rows_before(updates[len(rows) : reached].tolist())
        return self._variables(np.array(rows))

    def _rows_before(self, updates: Sequence[int]) -> list[Floats]:
        rows = []
        for update in updates:
            self.advance_to(update)
            rows.append(self._state_row())
        return rows

    def last_state(self) -> Variables:
        """Goes through the whole run, and returns each variable after the last update."""
        for updates, is_last in self.pieces():
            if is_last:
                after = self.states(range(updates.stop, updates.stop))
        return {name: values[0] for name, values in after.items()}


class DenseStepper(Stepper):
    """Steps the dense kernel through a trajectory's first run. `parameters` are of one instance."""

    def __init__(self, program: Program, parameters: Columns, trajectory: Trajectory) -> None:
        self.trajectory = trajectory.sliced(0, 1).without_errors()
        ((graph, rows, free),) = program.parts(parameters)
        self.runner = Runner(graph, rows, free, self.trajectory)
        self.playback: TablePlayback = TablePlayback(self.trajectory)
        self.ranks = program.ranks
        self._lane = self.runner.memory["lanes"][0, :, 0]
        self._shared = self.runner.memory["shared"][:, 0]
        self._stop = np.zeros(1, np.int64)

    def pieces(self) -> Iterator[tuple[range, bool]]:
        """Holds each stretch in turn. Yields its updates, and whether it is the last."""
        trajectory, runner, code = self.trajectory, self.runner, self.runner.code
        by_run = runner.arrays_by_run(trajectory, np.arange(1))
        bound = runner.load_trajectory(trajectory) | runner.bind_by_run(by_run)
        bound |= runner.load_tile(runner.tiles[0])
        # The run is one segment that never ends, so no error is summed and no lane is dropped.
        bound |= code.bind(runs=1, stop_segment=1, stops=self._stop)
        code(bound | {"starts_run": 1})
        back = runner.reach + _FOR_PREVIOUS_FIELDS
        for stretch in with_history(trajectory.stretches(), back, trajectory.before_first):
            arguments = code.converted(bound | runner.bind_stretch(stretch))
            self._call = partial(code.call, *arguments.values())
            self._start, self._first_update = arguments["start"], stretch.first_update
            updates = self.playback.hold(stretch)
            yield updates, stretch.is_last
            self.advance_to(updates.stop)

    def advance_to(self, update: int) -> None:
        """Calls the kernel on the stretch's columns from update `done` to this one."""
        self._start.value = self.done - self._first_update
        self._stop[0] = update - self._first_update
        self._call()
        self.done = update

    @property
    def has_failed(self) -> bool:
        """Tells whether one of the graph's failures, such as a false `assert`, has happened."""
        slots = self.runner.slots.lane
        return any(self._lane[slot] for leaf, slot in slots.items() if leaf.value == FAILURE)

    def _state_row(self) -> Floats:
        return np.concatenate((self._lane, self._shared))

    def _variables(self, rows: Floats) -> Variables:
        """Cuts the rule's variables out of rows that have the lane slots, then the shared ones."""
        slots, size = self.runner.slots, self.trajectory.layout.size
        shared = {leaf: slots.lane_count + slot for leaf, slot in slots.shared.items()}
        variables = {}
        for leaf, first in (slots.lane | shared).items():
            if leaf.op == "state" and leaf.value in self.ranks:
                variables[str(leaf.value)] = rows[:, first + slots.offsets(leaf.rank, size)]
        return variables


class SparseStepper(Stepper):
    """Steps the sparse kernel through a run of a stream. `parameters` are of one instance."""

    def __init__(
        self, program: Program, parameters: Columns, run: StreamedRun, size: int, active: int
    ) -> None:
        (group,) = SparseLearners(program, parameters, size, active).groups
        self.rule, self.code = group.rule, group.code
        self.playback: StreamPlayback = StreamPlayback(run, size)
        self.ranks = program.ranks
        self.arrays = group.new_arrays(run, watched=np.arange(size))
        self.arrays["snapshots"] = aligned_zeros(size, group.layout.width)
        self.arrays["stops"] = np.zeros(1, np.int64)
        self.bound = self.code.bind(
            **self.arrays, stop_count=1, watched_count=size, random_key=run.random_key
        )

    def pieces(self) -> Iterator[tuple[range, bool]]:
        """Holds each stretch in turn. Yields its updates, and whether it is the last."""
        back = self.rule.lag + _FOR_PREVIOUS_FIELDS
        stretches = (steps for steps, _ in self.playback.run.stretches_with_history(back))
        for steps, following in pairwise(chain(stretches, [None])):
            assert steps is not None
            updates = range(self.done, self.done + len(steps) - back)
            records = steps[_FOR_PREVIOUS_FIELDS:].view(np.uint8)
            self.bound |= self.code.bind(steps=records, first_step=updates.start)
            self.playback.hold(steps, updates.start - back)
            yield updates, following is None
            self.advance_to(updates.stop)

    def advance_to(self, update: int) -> None:
        """Calls the kernel on the stretch's steps from update `done` to this one."""
        self.arrays["stops"][0] = update - self.bound["first_step"]
        self._call(snapshot_count=0, snapshot_vector=0)
        self.done = update

    def _call(self, **snapshot: int) -> None:
        self.code(self.bound | snapshot | {"start": self.done - self.bound["first_step"]})

    def _state_row(self) -> Floats:
        """Asks the kernel for each vector, since idle features in its memory are out of date."""
        vectors = []
        for number in range(len(self.rule.vectors)):
            self._call(snapshot_count=1, snapshot_vector=number)
            vectors.append(self.arrays["snapshots"][:, 0].copy())
        return np.concatenate([*vectors, self.arrays["scalars"][:, 0]])

    def _variables(self, rows: Floats) -> Variables:
        """Cuts the rule's variables out of rows that have the vectors, then the scalars."""
        size, vectors = self.playback.size, self.rule.vectors
        variables = {name: rows[:, k * size : (k + 1) * size] for k, name in enumerate(vectors)}
        for column, leaf in enumerate(scalar_leaves(self.rule), size * len(vectors)):
            if leaf.op == "state":
                variables[str(leaf.value)] = rows[:, column]
        return {name: values for name, values in variables.items() if name in self.ranks}
