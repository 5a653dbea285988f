"""Tries each user's rule before any job starts, and compares its kernel with NumPy."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from offpolicy.algorithms.faults import Mismatch
from offpolicy.common.arrays import Floats, Ints
from offpolicy.common.errors import InputError, warn
from offpolicy.engine.data.trajectory import Trajectory, trajectories_of_run
from offpolicy.engine.uncompiled import run_uncompiled
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.experiment.schedule import Schedule
from offpolicy.simulation.mdp_source import Experience
from offpolicy.simulation.rule_check import CheckedRun
from offpolicy.simulation.stepwise import (
    cost_in_words,
    refuse_state_past_memory,
    with_stepwise_costs,
)
from offpolicy.simulation.stream_scoring import (
    goes_stepwise,
    refuse_unfit_rules,
    warn_of_whole_runs,
)
from offpolicy.simulation.stream_source import StreamExperience
from offpolicy.tracer.program import Program
from offpolicy.usercode.purity import leaving_no_trace

TRIAL_STEPS = 300
_MOST_KERNELS = 16


def verify_rules(experiment: Experiment) -> Experiment:
    """The experiment to run. A rule whose kernel cannot be vouched for runs uncompiled in it."""
    if experiment.stream:
        refuse_unfit_rules(experiment)
        refuse_state_past_memory(experiment)
    verified = _with_own_rules_tried(experiment)
    if verified.stream:
        refuse_unfit_rules(verified)
        warn_of_whole_runs(verified)
        verified = with_stepwise_costs(verified)
    return verified


def _with_own_rules_tried(experiment: Experiment) -> Experiment:
    own = [label for label in experiment.labels.values() if label.program.user_rule]
    if not own:
        return experiment
    labels = dict(experiment.labels)
    for label in own:
        trial = try_rule(label, experiment, trial_trajectories(experiment, label.program))
        if trial.program.obstacle:
            program = replace(trial.program, seconds=trial.seconds / max(trial.updates, 1))
            labels[label.name] = replace(label, program=program)
            if goes_stepwise(experiment, program, label.parameters).any():
                continue  # Its cost is measured and told later.
            steps = len(label) * experiment.runs * experiment.steps
            warn(
                f"{label.name} runs uncompiled, which takes about {trial.cost(steps)}, because of "
                f"{trial.program.obstacle}"
            )
        elif trial.program.user_rule and trial.program.user_rule.immobile:
            warn(
                f"{label.name} is compared with NumPy on its first {TRIAL_STEPS} steps alone, "
                f"because of {trial.program.user_rule.immobile}"
            )
    return replace(experiment, labels=labels)


def trial_trajectories(experiment: Experiment, program: Program | None = None) -> list[Trajectory]:
    """The start of the first run, with the error at each step."""
    if experiment.stream:
        return [StreamExperience(experiment).trial(program)]
    steps = min(experiment.steps, TRIAL_STEPS)
    run = Experience(replace(experiment, schedule=Schedule(steps))).run(0).first(steps)
    edges = np.arange(len(run.outcomes) + 1)
    return trajectories_of_run(experiment.task, run, experiment.compiled_measures[:1], edges)


@dataclass
class RuleTrial:
    program: Program  # The one to run.
    difference: float = 0  # The largest in one step, relative, between compiled and uncompiled.
    agrees: bool = True
    seconds: float = 0  # Spent uncompiled, on so many steps and updates:
    steps: int = 0
    updates: int = 0

    def give_up(self, reason: str) -> None:
        """Notes that the kernel cannot be vouched for."""
        self.program, self.agrees = self.program.uncompiled(reason), False

    def cost(self, steps: int) -> str:
        return cost_in_words(self.seconds / max(self.steps, 1), steps)

    def errors(self, values: dict[str, Any], trajectories: list[Trajectory]) -> Floats:
        """Uncompiled, before each step."""
        assert self.program.user_rule is not None
        algorithm = self.program.user_rule.copy()
        with leaving_no_trace(algorithm):
            start = time.thread_time()
            by_target = [run_uncompiled(algorithm, values, t, strict=True)[0] for t in trajectories]
            self.seconds += time.thread_time() - start
        errors: Floats = np.mean(by_target, axis=0)[0]
        steps = np.isfinite(errors).sum(keepdims=True)
        self.steps += steps.item()
        self.updates += sum(t.updates_before(steps).item() for t in trajectories)
        return errors


def try_rule(label: Label, experiment: Experiment, trajectories: list[Trajectory]) -> RuleTrial:
    """Raises an InputError if the rule fails, or is no function of its instance and run."""
    trial = RuleTrial(label.program)
    assert label.program.user_rule is not None
    place = label.program.user_rule.copy().place
    parameters = label.parameters_at(rows := _trial_rows(label))
    instances = [{name: column[k] for name, column in parameters.items()} for k in range(len(rows))]
    expected = np.array([trial.errors(values, trajectories) for values in instances])
    if not np.array_equal(expected[0], trial.errors(instances[0], trajectories)):
        raise InputError(
            f"{place}: the rule gives other numbers each time. Draw with t.random() or "
            "t.normal(), and keep state in `s`."
        )
    if label.program.obstacle:
        return trial
    learned = np.isfinite(expected) & (expected != expected[:, :1])
    if np.isinf(expected).any(axis=1).all() and not learned.any():
        trial.give_up(
            f"{place}: its weights are not finite after their first change, so there is nothing "
            "to compare a kernel with. Look for a division by 0, as state starts at 0."
        )
        return trial
    chunked = StreamExperience(experiment).trial_run(label.program) if experiment.stream else None
    run = CheckedRun(experiment, trajectories, chunked)
    try:
        trial.difference = max(run.compare(label, row) for row in rows)
    except Mismatch as mismatch:
        trial.give_up(str(mismatch))
    return trial


def _trial_rows(label: Label) -> Ints:
    """The first, the middle and the last instance of each kernel. α rises among them."""
    groups = [rows for _, rows in label.program.groups(label.parameters)]
    chosen = np.unique(np.linspace(0, len(groups) - 1, _MOST_KERNELS).round().astype(int))
    picks = []
    for rows in (groups[k] for k in chosen):
        middle = rows[len(rows) // 2]
        if "alpha" in label.parameters:
            by_alpha = rows[np.argsort(label.parameters["alpha"][rows], kind="stable")]
            middle = by_alpha[len(rows) // 2]
        picks += [rows[0], middle, rows[-1]]
    return np.unique(picks)
