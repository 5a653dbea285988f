"""Gives one graph's kernel its memory and its arguments, and calls it for each tile."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from offpolicy.algorithms.contract import PREVIOUS
from offpolicy.algorithms.faults import Mismatch
from offpolicy.common.arrays import Array, Columns, Floats, Ints
from offpolicy.common.errors import InputError
from offpolicy.engine.data.outcome_table import FIELDS
from offpolicy.engine.data.stretches import Stretch, reach, with_history
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.dense.kernel import INSTANCE, LIVE, WEIGHTS, kernel
from offpolicy.engine.dense.lanes import pack
from offpolicy.engine.llvm.native import aligned_zeros, register_width, works_in_halves
from offpolicy.engine.llvm.side_by_side import side_by_side
from offpolicy.tracer.graph import Graph, Node, ordered


@dataclass(frozen=True)
class _Tile:
    """What its slots hold at the start of a run, beside the weights and zeros."""

    live: int
    lanes: dict[int, Floats]  # By slot: group × lane.
    shared: dict[int, float]


class Runner:
    """For one layout, with memory for one tile, which the tiles share."""

    def __init__(
        self, graph: Graph, rows: Ints, parameters: Columns, trajectory: Trajectory
    ) -> None:
        """`rows` are its instances' among the sweep's."""
        packing = pack(
            graph, parameters, len(rows), trajectory, register_width(), works_in_halves()
        )
        self.lanes = packing.lanes
        self.kernel = kernel(graph, trajectory.layout, self.lanes)
        self.reach, self.failures = reach(graph), graph.failures
        self.draws = any(node.op == "random" for node in ordered(graph.updates.values()))
        first = self.kernel.lane_slots[WEIGHTS]
        self.weight_slots = slice(first, first + trajectory.layout.size)

        values = {Node("parameter", (), 0, name): column for name, column in parameters.items()}
        self.tiles = [self._tile(tile, values | {INSTANCE: rows}) for tile in packing.tiles]
        groups = -(-max(tile.live for tile in self.tiles) // self.lanes.width)
        shapes = {
            "lanes": (groups, self.kernel.lane_size, self.lanes.width),
            "shared": (self.kernel.shared_size, self.lanes.runs),
        }
        shapes |= {f"first_{name}": shape for name, shape in shapes.items()}
        self.memory = {name: aligned_zeros(*shape) for name, shape in shapes.items()}
        self.memory["scratch"] = aligned_zeros(self.kernel.scratch_size)
        self.memory["failure"] = np.zeros(1)
        self.bound = dict.fromkeys(self.kernel.code.kinds, 0)  # A kernel need not read them all.
        self.bound |= self.kernel.code.bind(**self.memory, constants=self.kernel.constants)

    def _tile(self, instances: Ints, values: dict[Node, Array]) -> _Tile:
        by_lane, width = instances.repeat(self.lanes.runs), self.lanes.width
        # Lanes left over repeat instances, and are never read.
        padded = np.resize(by_lane, (-(-len(by_lane) // width), width))
        lanes, shared = {}, {self.kernel.shared_slots[LIVE]: float(len(by_lane))}
        for leaf, column in values.items():
            if leaf in self.kernel.lane_slots:
                lanes[self.kernel.lane_slots[leaf]] = column[padded]
            else:
                shared[self.kernel.shared_slots[leaf]] = column[instances[0]]
        return _Tile(len(by_lane), lanes, shared)

    def _prepare(self, trajectory: Trajectory) -> dict[str, int]:
        """Sets what each run starts from, and returns the arguments that all calls share."""
        code, table = self.kernel.code, trajectory.share.table
        self.memory["first_lanes"][:, self.weight_slots] = trajectory.initial_weights[:, None]
        for leaf, slot in self.kernel.shared_slots.items():
            if leaf.op == "step":  # What the first transition says of the step before it.
                field = FIELDS.index(PREVIOUS[str(leaf.value)])
                self.memory["first_shared"][slot] = table.fields[-1, field]
        return self.bound | code.bind(
            table=table.fields, rows=table.feature_rows, before_first=int(trajectory.before_first)
        )

    def run(self, trajectory: Trajectory, sums: Floats, weights: Floats | None) -> None:
        bound = self._prepare(trajectory) | self.kernel.code.bind(
            edges=trajectory.edges,
            segments=sums.shape[2],
            instances=sums.shape[3],
            snapshots=weights if trajectory.layout.snapshots and weights is not None else sums[:0],
        )
        # A tile's state lasts from one call to the next only if that has a single turn of runs.
        share, count = trajectory.share, len(trajectory.runs)
        at_once = count if share.in_step and not share.is_long else self.lanes.runs
        for first in range(0, count, at_once):
            some = trajectory if at_once == count else trajectory.of(first, first + at_once)
            self._run_together(some, bound, sums[first : first + at_once], weights)
            self._raise_any_failure()

    def _raise_any_failure(self) -> None:
        if place := int(self.memory["failure"][0]):
            self.memory["failure"][0] = 0
            failure = self.failures[place - 1]
            raise (InputError if failure.is_error else Mismatch)(failure.message)

    def _run_together(
        self, trajectory: Trajectory, bound: dict[str, int], sums: Floats, weights: Floats | None
    ) -> None:
        code, count = self.kernel.code, len(trajectory.runs)
        # Lanes left over repeat the last run.
        padded = np.minimum(np.arange(count + -count % self.lanes.runs), count - 1)
        by_run = self._by_run(trajectory, padded)
        with_spare = sums if len(padded) == count else sums[padded]
        bound = bound | self._with_strides(by_run) | code.bind(sums=with_spare, runs=len(padded))
        # A long run is sampled again for each tile, which costs less than keeping every tile.
        held = None if trajectory.share.is_long else list(self._stretches(trajectory, padded))
        for tile in self.tiles:
            groups = self._start(tile)
            for arguments, _ in held or self._stretches(trajectory, padded):
                code(bound | arguments | {"groups": groups})
            if weights is not None and not trajectory.layout.snapshots:
                self._copy_weights(weights)
        if with_spare is not sums:
            sums[:] = with_spare[:count]

    def _by_run(self, trajectory: Trajectory, runs: Ints) -> dict[str, Array]:
        arrays = dict(trajectory.by_run)
        if self.draws:
            keys = [trajectory.share.chance_key(position) for position in trajectory.runs]
            arrays["chance_keys"] = np.array(keys)
        if self.lanes.are_runs:
            return side_by_side(arrays, trajectory.layout, runs.reshape(-1, self.lanes.width))
        return arrays

    def _with_strides(self, by_run: dict[str, Array]) -> dict[str, int]:
        strides = {f"{name}_stride": a.size // len(a) * (len(a) > 1) for name, a in by_run.items()}
        return self.kernel.code.bind(**by_run) | strides

    def _stretches(
        self, trajectory: Trajectory, runs: Ints
    ) -> Iterator[tuple[dict[str, int], object]]:
        """Each stretch's arguments, and the arrays that must live while those are used."""
        share, ends, ended = trajectory.share, trajectory.edges[1:], 0
        stretches = share.stretches(trajectory.runs.start + runs)
        before_first = trajectory.before_first
        for number, stretch in enumerate(with_history(stretches, self.reach, before_first)):
            first = ended
            ended = len(ends) if stretch.is_last else int(ends.searchsorted(stretch.evaluations))
            stops = stretch.start + stretch.times.searchsorted(ends[first : ended + 1])
            arguments = self.kernel.code.bind(
                times=stretch.times,
                stops=stops,
                fresh=number == 0,
                start=stretch.start,
                first_segment=first,
                stop_segment=first + len(stops),
                ended_segments=ended,
            )
            yield arguments | self._updates_of(stretch), (stretch, stops)

    def _updates_of(self, stretch: Stretch) -> dict[str, int]:
        """Returns the arguments that say where a stretch's updates are."""
        by_run = {"outcomes": stretch.outcomes}
        by_run |= {} if stretch.rewards is None else {"rewards": stretch.rewards}
        return self._with_strides(by_run) | {"first_update": stretch.first_update}

    def _start(self, tile: _Tile) -> int:
        """Returns how many groups it has."""
        for slot, values in tile.lanes.items():
            self.memory["first_lanes"][: len(values), slot] = values
        for slot, value in tile.shared.items():
            self.memory["first_shared"][slot] = value
        return -(-tile.live // self.lanes.width)

    def _copy_weights(self, weights: Floats) -> None:
        """Of the lanes that have not diverged."""
        live = int(self.memory["shared"][self.kernel.shared_slots[LIVE], 0])
        lanes = self.memory["lanes"].mT.reshape(-1, self.kernel.lane_size)[:live]
        instances = lanes[:, self.kernel.lane_slots[INSTANCE]].astype(int)
        weights[instances] = lanes[:, self.weight_slots]
