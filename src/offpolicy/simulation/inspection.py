"""Shows one instance's run step by step, with all its state."""

from contextlib import suppress

import numpy as np

from offpolicy.algorithms.faults import Mismatch
from offpolicy.common.arrays import Columns, Floats, Ints
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.step_check import StepCheck
from offpolicy.engine.stepping import DenseStepper
from offpolicy.engine.uncompiled import Variables, inf_once_diverged, states
from offpolicy.experiment.label import Label
from offpolicy.simulation.source import NO_KERNEL, SPARSE, Source
from offpolicy.tasks.streams.stream import HEAD_STEPS


def inspect_run(source: Source, label: Label, parameters: Columns, run: int, every: int) -> Columns:
    """Returns a row for each target before every so many steps, and after the last step.

    `parameters` are of one instance. All its state is inf after its weights have diverged.
    """
    trajectories = source.whole_run(run)
    (kernel,) = source.kernels(label.program, parameters)
    tables = []
    for target, (name, trajectory) in enumerate(trajectories.items()):
        length = trajectory.edges[-1]
        steps = np.append(np.arange(0, length, every), length)
        with np.errstate(all="ignore"):
            variables = _variables(label, parameters, trajectory, steps, kernel)
            errors = _built_in_errors(trajectory, variables)[: len(source.measures.built_in)]
            if source.measures.custom:
                custom = source.custom_errors(label.program, run, target)
                errors = np.vstack([errors, custom.errors(variables)])
        errors = inf_once_diverged(errors)
        table = {"step": steps, "target": np.full(len(steps), name, object)}
        table |= dict(zip(source.measures.names, errors, strict=True))
        renamed = {f"s.{key}" if key in table else key: v for key, v in variables.items()}
        tables.append(table | renamed)
    by_step = {name: np.stack([table[name] for table in tables], axis=1) for name in tables[0]}
    return {name: values.reshape(-1, *values.shape[2:]) for name, values in by_step.items()}


def _built_in_errors(trajectory: Trajectory, variables: Variables) -> Floats:
    scalars = (variables[name] for name in trajectory.measured_scalars)
    return trajectory.errors(np.column_stack([variables["w"], *scalars]))


def _variables(
    label: Label, parameters: Columns, trajectory: Trajectory, steps: Ints, kernel: str
) -> Variables:
    """Returns each state variable before these steps. `kernel` is the one that the study used."""
    updates, rows = np.unique(trajectory.updates_before(steps), return_inverse=True)
    kept = None
    if kernel != NO_KERNEL:
        with suppress(Mismatch):
            kept = _on_the_kernel(label, parameters, trajectory, updates, kernel != SPARSE)
    kept = kept or _on_numpy(label, parameters, trajectory, updates)
    return {name: kept[name][rows] for name in label.program.ranks}


def _on_the_kernel(
    label: Label, parameters: Columns, trajectory: Trajectory, updates: Ints, is_checked: bool
) -> Variables | None:
    """Returns each variable before these updates, or None if NumPy must say what went wrong.

    It takes the dense kernel, since the sparse one drops all state that no measure needs.
    """
    if label.program.user_rule and not is_checked:
        values = {name: column.item() for name, column in parameters.items()}
        stepper = DenseStepper(label.program, parameters, trajectory)
        StepCheck(label.written_rule(), values, stepper).run(HEAD_STEPS / updates[-1])
    stepper = DenseStepper(label.program, parameters, trajectory)
    # The update that diverges is shown as it is, so the weights before each one are needed too.
    previous = np.maximum(updates - 1, 0)
    taken = np.union1d(previous, updates)
    variables = stepper.states_in_run(taken)
    if stepper.has_failed:
        return None
    has_diverged = np.logical_or.accumulate(~np.isfinite(variables["w"]).all(axis=1))
    kept = {name: values[taken.searchsorted(updates)] for name, values in variables.items()}
    for rows in kept.values():
        rows[has_diverged[taken.searchsorted(previous)]] = np.inf
    return kept


def _on_numpy(
    label: Label, parameters: Columns, trajectory: Trajectory, updates: Ints
) -> Variables:
    """Returns each variable before these updates, by calling the rule as it is written."""
    algorithm = label.written_rule()
    values = {name: column[0] for name, column in parameters.items()}
    shapes = {name: (trajectory.layout.size,) * rank for name, rank in algorithm.ranks.items()}
    kept = {name: np.full((len(updates), *shape), np.inf) for name, shape in shapes.items()}
    position = dict(zip(updates.tolist(), range(len(updates)), strict=True))
    for update, variables in enumerate(states(algorithm, values, trajectory, strict=False)):
        if update in position:
            for name, value in variables.items():
                kept[name][position[update]] = value
    return kept
