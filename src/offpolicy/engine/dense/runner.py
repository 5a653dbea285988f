"""Gives one graph's dense kernel its memory and its arguments, and calls it for each tile."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from offpolicy.algorithms.faults import Mismatch
from offpolicy.common.arrays import Array, Columns, Floats, Ints
from offpolicy.common.errors import InputError
from offpolicy.engine.data.outcome_table import previous_fields
from offpolicy.engine.data.stretches import Stretch, reach, with_history
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.dense.inheritance import inherited
from offpolicy.engine.dense.kernel import dense_kernel
from offpolicy.engine.dense.lanes import pack
from offpolicy.engine.dense.slots import INSTANCE, LIVE, WEIGHTS
from offpolicy.engine.llvm.native import Arguments, aligned_zeros, register_width, works_in_halves
from offpolicy.engine.llvm.side_by_side import side_by_side
from offpolicy.tracer.graph import Graph, Node, ordered


@dataclass(frozen=True)
class _Tile:
    """Holds what one tile's slots start a run with, apart from the weights and zeros."""

    groups: int
    lanes: dict[int, Floats]  # By lane slot: group × lane.
    shared: dict[int, float]  # By shared slot.


class Runner:
    """Runs some instances of one graph on trajectories of one layout.

    It has memory for one tile, which the tiles use one after another.
    """

    def __init__(
        self,
        graph: Graph,
        rows: Ints,
        parameters: Columns,
        trajectory: Trajectory,
        steps: float | None = None,
    ) -> None:
        """Compiles the kernel. `rows` are the positions of these instances in the whole sweep.

        Given the `steps` that it is known to run, it may make do with an earlier job's kernel.
        """
        at_hand = inherited(graph, trajectory.layout) if steps else ()
        cpu = register_width(), works_in_halves()
        packing = pack(graph, parameters, len(rows), trajectory, *cpu, at_hand, steps or math.inf)
        self.lanes, self.worth_until = packing.lanes, packing.worth_until
        self.kernel = dense_kernel(graph, trajectory.layout, self.lanes)
        self.code, self.slots = self.kernel.code, self.kernel.slots
        self.reach, self.failures = reach(graph), graph.failures
        self.draws = any(node.op == "random" for node in ordered(graph.updates.values()))
        first = self.slots.lane[WEIGHTS]
        self.weight_slots = slice(first, first + trajectory.layout.size)

        values = {Node("parameter", (), 0, name): column for name, column in parameters.items()}
        self.tiles = [self._tile(tile, values | {INSTANCE: rows}) for tile in packing.tiles]
        groups = max(tile.groups for tile in self.tiles)
        self.memory = {
            "lanes": aligned_zeros(groups, self.slots.lane_count, self.lanes.width),
            "shared": aligned_zeros(self.slots.shared_count, self.lanes.runs),
            "scratch": aligned_zeros(self.kernel.scratch_size),
            "failure": np.zeros(1),
        }
        for name in ("lanes", "shared"):
            self.memory[f"initial_{name}"] = aligned_zeros(*self.memory[name].shape)
        self.bound = dict.fromkeys(self.code.kinds, 0)  # A kernel need not read every argument.
        self.bound |= self.code.bind(**self.memory, constants=self.kernel.constants)

    def _tile(self, instances: Ints, values: dict[Node, Array]) -> _Tile:
        """Returns the tile of these instances. `values` has each leaf's value by instance."""
        by_lane = instances.repeat(self.lanes.runs)
        groups = math.ceil(len(by_lane) / self.lanes.width)
        # Lanes left over repeat instances, and are never read.
        padded = np.resize(by_lane, (groups, self.lanes.width))
        lanes, shared = {}, {self.slots.shared[LIVE]: float(len(by_lane))}
        for leaf, column in values.items():
            if leaf in self.slots.lane:
                lanes[self.slots.lane[leaf]] = column[padded]
            else:
                shared[self.slots.shared[leaf]] = column[instances[0]]
        return _Tile(groups, lanes, shared)

    def run(self, trajectory: Trajectory, sums: Floats, weights: Floats | None) -> None:
        """Adds the errors to `sums`, which is run × measure × segment × instance.

        It fills any `weights` with one run's snapshots, or else with its last weights.
        """
        bound = self.load_trajectory(trajectory) | self.code.bind(
            edges=trajectory.edges,
            segments=sums.shape[2],
            instances=sums.shape[3],
            snapshots=weights if trajectory.layout.snapshots and weights is not None else sums[:0],
        )
        # A tile's state lasts from one call to the next only if a call has a single turn of runs.
        target, count = trajectory.target, len(trajectory.runs)
        at_once = count if target.in_step and not target.is_long else self.lanes.runs
        for first in range(0, count, at_once):
            part = trajectory if at_once == count else trajectory.sliced(first, first + at_once)
            self._run_together(part, bound, sums[first : first + at_once], weights)
            self._raise_any_failure()

    def _run_together(
        self, trajectory: Trajectory, bound: Arguments, sums: Floats, weights: Floats | None
    ) -> None:
        """Takes each tile through all the trajectory's runs, with one call for each stretch."""
        count = len(trajectory.runs)
        # Lanes left over repeat the last run.
        runs = np.minimum(np.arange(count + -count % self.lanes.runs), count - 1)
        padded_sums = sums if len(runs) == count else sums[runs]
        by_run = self.arrays_by_run(trajectory, runs)
        bound = bound | self.bind_by_run(by_run) | self.code.bind(sums=padded_sums, runs=len(runs))
        # A long run is sampled again for each tile, which costs less than keeping every tile.
        held = None if trajectory.target.is_long else list(self._stretches(trajectory, runs))
        for tile in self.tiles:
            of_tile = self.load_tile(tile)
            for of_stretch, _ in held or self._stretches(trajectory, runs):
                self.code(bound | of_stretch | of_tile)
            if weights is not None and not trajectory.layout.snapshots:
                self._copy_weights(weights)
        if padded_sums is not sums:
            sums[:] = padded_sums[:count]

    def _stretches(self, trajectory: Trajectory, runs: Ints) -> Iterator[tuple[Arguments, object]]:
        """Yields each stretch's arguments, and the arrays that must live while those are used."""
        ends, ended = trajectory.edges[1:], 0
        stretches = trajectory.target.stretches(trajectory.runs.start + runs)
        before_first = trajectory.before_first
        for number, stretch in enumerate(with_history(stretches, self.reach, before_first)):
            first = ended
            ended = len(ends) if stretch.is_last else int(ends.searchsorted(stretch.evaluations))
            stops = stretch.start + stretch.times.searchsorted(ends[first : ended + 1])
            segments = self.code.bind(
                stops=stops,
                starts_run=number == 0,
                first_segment=first,
                stop_segment=first + len(stops),
                ended_segments=ended,
            )
            yield segments | self.bind_stretch(stretch), (stretch, stops)

    def _raise_any_failure(self) -> None:
        if place := int(self.memory["failure"][0]):
            self.memory["failure"][0] = 0
            failure = self.failures[place - 1]
            raise (InputError if failure.is_error else Mismatch)(failure.message)

    def _copy_weights(self, weights: Floats) -> None:
        """Copies the weights of each lane that has not diverged to its instance's row."""
        live = int(self.memory["shared"][self.slots.shared[LIVE], 0])
        lanes = self.memory["lanes"].mT.reshape(-1, self.slots.lane_count)[:live]
        instances = lanes[:, self.slots.lane[INSTANCE]].astype(int)
        weights[instances] = lanes[:, self.weight_slots]

    # The remaining methods prepare a call. `DenseStepper` makes its calls from them too.

    def load_trajectory(self, trajectory: Trajectory) -> Arguments:
        """Sets the state that runs start from, and returns the arguments that all calls share."""
        table = trajectory.target.table
        self.memory["initial_lanes"][:, self.weight_slots] = trajectory.initial_weights[:, None]
        before_first = previous_fields(table.fields[-1])
        for leaf, slot in self.slots.shared.items():
            if leaf.op == "step":
                self.memory["initial_shared"][slot] = before_first[str(leaf.value)]
        return self.bound | self.code.bind(
            table=table.fields,
            feature_rows=table.feature_rows,
            before_first=int(trajectory.before_first),
        )

    def load_tile(self, tile: _Tile) -> Arguments:
        """Sets the parameters that runs start with to a tile's, and returns its arguments."""
        for slot, values in tile.lanes.items():
            self.memory["initial_lanes"][: tile.groups, slot] = values
        for slot, value in tile.shared.items():
            self.memory["initial_shared"][slot] = value
        return {"groups": tile.groups}

    def arrays_by_run(self, trajectory: Trajectory, runs: Ints) -> dict[str, Array]:
        """Returns the arrays that have a part for each run, in the order that the lanes read."""
        arrays = dict(trajectory.by_run)
        if self.draws:
            keys = [trajectory.target.random_key(position) for position in trajectory.runs]
            arrays["random_keys"] = np.array(keys)
        if self.lanes.are_runs:
            return side_by_side(arrays, trajectory.layout, runs.reshape(-1, self.lanes.width))
        return arrays

    def bind_by_run(self, arrays: dict[str, Array]) -> Arguments:
        """Returns the arrays as arguments, with their strides. One row serves all runs."""
        strides = {f"{name}_stride": a[0].size if len(a) > 1 else 0 for name, a in arrays.items()}
        return self.code.bind(**arrays) | strides

    def bind_stretch(self, stretch: Stretch) -> Arguments:
        """Returns the arguments that say where a stretch's updates are."""
        by_run = {"outcomes": stretch.outcomes}
        if stretch.rewards is not None:
            by_run["rewards"] = stretch.rewards
        return self.bind_by_run(by_run) | self.code.bind(
            times=stretch.times, start=stretch.start, first_update=stretch.first_update
        )
