"""Tries a user's rule on a short run, uncompiled, and then compares its kernel with that."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from offpolicy.algorithms.faults import Mismatch
from offpolicy.common.arrays import Floats, Ints
from offpolicy.common.errors import InputError
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.uncompiled import run_uncompiled
from offpolicy.experiment.label import Label
from offpolicy.simulation.rule_check import compare_with_numpy
from offpolicy.simulation.source import TrialRun
from offpolicy.tracer.program import Program
from offpolicy.usercode.purity import leaving_no_trace

_MOST_KERNELS = 16


@dataclass
class RuleTrial:
    """Holds what a trial has found out about a rule."""

    program: Program  # The one to run, which is uncompiled if the kernel is in doubt.
    difference: float = 0  # The largest relative gap between compiled and uncompiled, in one step.
    agrees: bool = True
    # The rule took so many seconds uncompiled, for so many steps.
    seconds: float = 0
    steps: int = 0

    @property
    def seconds_per_step(self) -> float:
        return self.seconds / max(self.steps, 1)

    def give_up(self, reason: str) -> None:
        """Notes that the kernel cannot be trusted, so that the rule runs uncompiled."""
        self.program = self.program.uncompiled(reason)
        self.agrees = False

    def uncompiled_errors(self, values: dict[str, Any], trajectories: list[Trajectory]) -> Floats:
        """Runs one instance on NumPy, notes its time, and returns its error before each step."""
        assert self.program.user_rule is not None
        algorithm = self.program.user_rule.copy()
        with leaving_no_trace(algorithm):
            start = time.thread_time()
            by_target = [run_uncompiled(algorithm, values, t, strict=True)[0] for t in trajectories]
            self.seconds += time.thread_time() - start
        errors: Floats = np.mean(by_target, axis=0)[0]
        self.steps += int(np.isfinite(errors).sum())
        return errors


def try_rule(label: Label, run: TrialRun) -> RuleTrial:
    """Tries a few instances. Raises an InputError if the rule fails, or does not repeat itself."""
    trial = RuleTrial(label.program)
    assert label.program.user_rule is not None
    place = label.program.user_rule.copy().place
    rows = _rows_to_try(label)
    instances = [{name: column[row] for name, column in label.parameters.items()} for row in rows]
    errors = np.array([trial.uncompiled_errors(values, run.trajectories) for values in instances])
    if not np.array_equal(errors[0], trial.uncompiled_errors(instances[0], run.trajectories)):
        raise InputError(
            f"{place}: the rule gives other numbers each time. Draw with t.random() or "
            "t.normal(), and keep state in `s`."
        )
    if label.program.obstacle:
        return trial

    has_learned = np.isfinite(errors) & (errors != errors[:, :1])
    if np.isinf(errors).any(axis=1).all() and not has_learned.any():
        trial.give_up(
            f"{place}: its weights are not finite after their first change, so there is nothing "
            "to compare a kernel with. Look for a division by 0, as state starts at 0."
        )
        return trial
    try:
        trial.difference = max(compare_with_numpy(label, row, run.steppers) for row in rows)
    except Mismatch as mismatch:
        trial.give_up(str(mismatch))
    return trial


def _rows_to_try(label: Label) -> Ints:
    """Returns each kernel's first and last instance, and the one with its median α."""
    by_kernel = [rows for _, rows in label.program.groups(label.parameters)]
    kernels = np.unique(np.linspace(0, len(by_kernel) - 1, _MOST_KERNELS).round().astype(int))
    chosen = []
    for kernel in kernels:
        rows = by_alpha = by_kernel[kernel]
        if "alpha" in label.parameters:
            by_alpha = rows[np.argsort(label.parameters["alpha"][rows], kind="stable")]
        chosen += [rows[0], by_alpha[len(rows) // 2], rows[-1]]
    return np.unique(chosen)
