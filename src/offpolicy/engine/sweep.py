"""Runs many instances of one program through a run's trajectories, compiled if it can be."""

import numpy as np

from offpolicy.common.arrays import Array, Columns, Floats, Ints
from offpolicy.engine.kernel import kernel
from offpolicy.engine.native import register_width
from offpolicy.engine.packing import pack
from offpolicy.engine.trajectory import Layout, Trajectory
from offpolicy.engine.uncompiled import run_uncompiled, snapshots
from offpolicy.tracer.graph import Graph, Node
from offpolicy.tracer.program import Program, instance_count


def _aligned(count: int) -> Floats:
    """Zeros that start on a cache line."""
    raw = np.zeros(count + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + count]


class Sweep:
    """A program with an array of values for each parameter, one for each instance."""

    def __init__(self, program: Program, parameters: Columns) -> None:
        self.program = program
        self.parameters = {name: np.asarray(parameters[name]) for name in program.parameters}
        self.count = instance_count(self.parameters)
        self._runners: dict[Layout, list[_Runner]] = {}

    def _run(self, trajectory: Trajectory, sums: Floats, weights: Floats | None = None) -> None:
        """Adds to `sums`, and fills `weights`: the last ones, or else all the snapshots."""
        if self.program.obstacle:
            self._run_uncompiled(trajectory, sums, weights)
            return
        if trajectory.layout not in self._runners:
            parts = self.program.parts(self.parameters)
            self._runners[trajectory.layout] = [_Runner(*part, trajectory) for part in parts]
        for runner in self._runners[trajectory.layout]:
            runner.run(trajectory, sums, weights)

    def _run_uncompiled(self, trajectory: Trajectory, sums: Floats, weights: Floats | None) -> None:
        assert self.program.own is not None
        for row in range(self.count):
            values = {name: column[row] for name, column in self.parameters.items()}
            if trajectory.layout.snapshots:
                assert weights is not None
                weights[row] = snapshots(self.program.own.copy(), values, trajectory)
                continue
            own_sums, last = run_uncompiled(self.program.own.copy(), values, trajectory)
            sums[..., row] += own_sums
            if weights is not None:
                weights[row] = last

    def error_sums(self, trajectories: list[Trajectory]) -> Floats:
        """Measure × segment × instance: the error, summed over the segment's steps.

        It is the mean over the trajectories' targets, and inf from the segment where it diverges.
        """
        sums = self._zeros(trajectories[0])
        for trajectory in trajectories:
            self._run(trajectory, sums)
        return sums if len(trajectories) == 1 else sums / len(trajectories)

    def final_weights(self, trajectory: Trajectory) -> Floats:
        """Instance × feature, after the trajectory's last step. Diverged instances have inf."""
        sums = self._zeros(trajectory)
        weights = np.empty((self.count, trajectory.layout.size))
        self._run(trajectory, sums, weights)
        weights[np.isinf(sums[0, -1])] = np.inf
        return weights

    def evaluated_weights(self, trajectory: Trajectory) -> Floats:
        """Instance × evaluation × feature: the weights whenever the error is taken."""
        stepped = trajectory.with_snapshots()
        weights = np.empty((self.count, len(stepped.arrays["stops"]), stepped.layout.size))
        self._run(stepped, self._zeros(stepped), weights)
        return weights

    def _zeros(self, trajectory: Trajectory) -> Floats:
        return np.zeros((len(trajectory.layout.norms), len(trajectory.arrays["stops"]), self.count))


class _Runner:
    """One graph's kernel for one layout, with memory for one tile, which the tiles share."""

    def __init__(
        self, graph: Graph, rows: Ints, parameters: Columns, trajectory: Trajectory
    ) -> None:
        packing = pack(graph, parameters, len(rows), trajectory, register_width())
        self.rows = rows  # Of its instances, among the sweep's.
        self.width = packing.width
        self.kernel = kernel(graph, trajectory.layout, packing.varying, self.width)
        first = self.kernel.lane_slots[Node("state", (), 1, "w")]
        self.weight_slots = slice(first, first + trajectory.layout.size)
        groups = -(-max(map(len, packing.tiles)) // self.width)
        shape = groups, self.kernel.lane_size, self.width
        self.lanes = _aligned(int(np.prod(shape))).reshape(shape)
        self.shared = _aligned(self.kernel.shared_size)
        self.scratch = _aligned(self.kernel.scratch_size)
        self.ids = np.zeros(groups * self.width, np.int64)
        self.tiles = [self._starting_values(tile, parameters) for tile in packing.tiles]

    def _starting_values(self, tile: Array, parameters: Columns) -> tuple[Array, Columns, Floats]:
        # Lanes left over repeat instances, and are never read.
        padded = np.resize(tile, (len(self.lanes), self.width))
        own, shared = {}, np.zeros_like(self.shared)
        for name, values in parameters.items():
            leaf = Node("parameter", (), 0, name)
            if leaf in self.kernel.lane_slots:
                own[name] = values[padded]
            else:
                shared[self.kernel.shared_slots[leaf]] = values[tile[0]]
        return self.rows[tile], own, shared

    def run(self, trajectory: Trajectory, sums: Floats, weights: Floats | None) -> None:
        slots = {
            leaf.value: slot
            for leaf, slot in self.kernel.lane_slots.items()
            if leaf.op == "parameter"
        }
        wants_all = trajectory.layout.snapshots
        bound = self.kernel.code.bind(
            **trajectory.arrays,
            lanes=self.lanes,
            shared=self.shared,
            scratch=self.scratch,
            constants=self.kernel.constants,
            chance_key=trajectory.chance_key,
            ids=self.ids,
            sums=sums,
            snapshots=weights if wants_all and weights is not None else np.empty(0),
            segments=sums.shape[1],
            instances=sums.shape[2],
            before_first=len(trajectory.arrays["table"]) - 1,
        )
        for tile, own, shared in self.tiles:
            self.lanes.fill(0)
            self.lanes[:, self.weight_slots] = trajectory.initial_weights[:, None]
            for name, values in own.items():
                self.lanes[:, slots[name]] = values
            self.shared[:] = shared
            self.ids[: len(tile)] = tile
            self.kernel.code(bound | {"live": len(tile)})
            if weights is not None and not wants_all:
                by_lane = self.lanes[:, self.weight_slots].transpose(0, 2, 1)
                # Backwards, since a lane that was moved up leaves a stale copy behind it.
                for lane in reversed(range(len(tile))):
                    weights[self.ids[lane]] = by_lane[divmod(lane, self.width)]
