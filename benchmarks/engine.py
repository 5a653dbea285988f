"""The engine beside NumPy and JAX, on the same work and one core: python -m benchmarks.engine"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import time
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from benchmarks import baselines, chosen
from benchmarks.peak import fma_per_second
from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.common.formatting import aligned
from offpolicy.engine.dense.lanes import pack
from offpolicy.engine.dense.learners import DenseLearners
from offpolicy.engine.llvm.native import host, register_width
from offpolicy.engine.uncompiled import run_uncompiled
from offpolicy.experiment.reading import read_experiment
from offpolicy.simulation.kinds import source_of

LAMBDAS = [0, 0.1, 0.2, 0.3, 0.5, 0.75, 0.875, 0.9, 0.9375, 0.96875, 0.984375, 1]
WITHOUT_ETA = {"alpha": "2^-18 .. 2^0", "lambda": LAMBDAS}
PAPER = WITHOUT_ETA | {"eta": "2^-6 .. 2^8"}
STABLE = PAPER | {"alpha": (2.0 ** np.linspace(-20, -14, 19)).tolist(), "eta": "2^-12 .. 2^2"}
WIDE = {"alpha": "2^-25 .. 2^-10", "lambda": [0, 0.5, 0.9], "eta": "2^-2 .. 2^1"}
BASELINE_BATCH = 3420 * 6  # instances × features


def ring(features):
    """500 states, where the target goes round faster than the behaviour."""
    moves = {"step": 1, "jump": 37}
    return {
        "states": 500,
        "actions": list(moves),
        "gamma": 0.9,
        "start": 0,
        "transitions": [
            {"state": state, "action": action, "next": (state + move) % 500, "reward": state % 3}
            for state in range(500)
            for action, move in moves.items()
        ],
        "behaviour": "uniform",
        "target": {"default": [0.4, 0.6]},
        "features": features,
    }


@dataclass
class Case:
    name: str
    algorithm: str
    task: object = "collision"
    grid: dict = field(default_factory=PAPER.copy)
    steps: int = 10_000


CASES = [
    Case("TD", "td", grid=WITHOUT_ETA),
    Case("GTD", "gtd"),
    Case("GTD, nothing diverges", "gtd", grid=STABLE),
    Case("Proximal GTD2", "proximal_gtd2"),
    Case("ETD", "etd", grid=WITHOUT_ETA),
    Case("GTD, Rooms", "gtd", "rooms", steps=4000),
    Case("GTD, 500 tabular", "gtd", ring("tabular"), WIDE, 1000),
    Case("GTD, 500 dense", "gtd", ring({"random_binary": 500}), WIDE, 200),
]


def timed(work, repeats):
    """The result, and the least CPU time. The first call, which compiles, is not counted."""
    result, timings = work(), []
    for _ in range(repeats):
        start = time.process_time()
        work()
        timings.append(time.process_time() - start)
    return result, min(timings)


def assert_same(name, expected, found):
    """Errors that are blowing up magnify rounding, so those need only blow up in both."""
    calm = expected < 10
    np.testing.assert_allclose(found[calm], expected[calm], rtol=1e-9, err_msg=name)
    assert not np.any(found[~calm] < 5), name


class Contest:
    def __init__(self, case):
        keys = {"task": case.task, "steps": case.steps, "grid": case.grid}
        self.experiment = read_experiment(keys | {"algorithms": case.algorithm})
        self.label = self.experiment.labels[case.algorithm]
        self.algorithm = CATALOGUE[case.algorithm].algorithm
        self.experience = source_of(self.experiment)
        self.trajectories = self.experience.trajectories(0)
        task, features = self.experiment.model, self.experience.sampler.features(0)
        self.streams = list(baselines.streams(task, features, self.trajectories))
        # A small grid is repeated for the baselines, as they could batch several runs together.
        self.copies = max(1, BASELINE_BATCH // (len(self.label) * features.shape[1]))
        self.work = len(self.label) * case.steps
        self.sweep = DenseLearners(self.label.program, self.label.parameters)
        self.auc = self.engine()

    def engine(self):
        return (
            self.sweep.error_sums(self.trajectories)[0].sum(axis=0) / self.experiment.schedule.steps
        )

    def batched(self, baseline):
        lambdas = len(self.label.lambda_starts)
        grid = {name: v.reshape(lambdas, -1) for name, v in self.label.parameters.items()}
        count = grid["alpha"].shape[1]
        grid = {name: np.tile(values, self.copies) for name, values in grid.items()}
        sums = [baseline(self.algorithm, grid, stream)[:, :count] for stream in self.streams]
        return np.mean(sums, axis=0).ravel() / self.experiment.schedule.steps

    def nanoseconds(self, name, work, repeats=2):
        auc, seconds = timed(work, repeats)
        assert_same(name, self.auc, auc)
        return seconds / self.work * 1e9

    def numpy_ns(self):
        return (
            self.nanoseconds("NumPy", partial(self.batched, baselines.batched_numpy), 1)
            / self.copies
        )

    def jax_ns(self):
        forms = (partial(baselines.jax_scan, fused=fused) for fused in (False, True))
        return (
            min(self.nanoseconds("JAX", partial(self.batched, form)) for form in forms)
            / self.copies
        )

    def loop_ns(self):
        row = self.auc.argmin()
        values = {name: column[row] for name, column in self.label.parameters.items()}

        def loop():
            sums = [run_uncompiled(self.algorithm, values, t)[0] for t in self.trajectories]
            return np.mean(sums, axis=0).sum(axis=1) / self.experiment.schedule.steps

        auc, seconds = timed(loop, 1)
        assert_same("loop", self.auc[[row]], auc)
        return seconds / self.experiment.schedule.steps * 1e9

    def operations(self):
        """Of one instance-step, by the cost model, before ρ = 0 and divergence save any."""
        updates = sum(map(baselines.update_count, self.trajectories))
        ((graph, rows, parameters),) = self.label.program.parts(self.label.parameters)
        packing = pack(graph, parameters, len(rows), self.trajectories[0], register_width())
        return packing.lane_operations * updates / self.experiment.schedule.steps


def pin_to_one_core():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def main():
    pin_to_one_core()
    peak = fma_per_second() / 1e9
    print(f"CPU {host()[0]}, one core, peak {peak:.1f} multiply-adds a nanosecond")
    print("CPU nanoseconds for one instance-step, after checking that all agree:\n")
    rows = [["case", "diverged", "engine", "at peak", "loop", "batched NumPy", "JAX"]]
    by_name = {case.name: case for case in CASES}
    for case in map(by_name.get, chosen(by_name)):
        contest = Contest(case)
        ours = contest.nanoseconds("engine", contest.engine, repeats=7)
        rivals = contest.loop_ns(), contest.numpy_ns(), contest.jax_ns()
        rows.append(
            [
                case.name,
                f"{np.isinf(contest.auc).mean():.0%}",
                f"{ours:,.2f}",
                f"{contest.operations() / peak:,.2f}",
                *(f"{ns:,.1f} ({ns / ours:,.1f}×)" for ns in rivals),
            ]
        )
    print(aligned(rows))


if __name__ == "__main__":
    main()
