"""One instance's run, step by step, with all its state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from offpolicy.algorithms.contract import Algorithm
from offpolicy.common.arrays import Columns, Ints
from offpolicy.engine.data.trajectory import Trajectory, trajectories_of_run
from offpolicy.engine.uncompiled import states
from offpolicy.simulation.mdp_scoring import own_errors
from offpolicy.simulation.mdp_source import Experience
from offpolicy.simulation.stream_source import StreamExperience


def inspect_run(
    experience: Experience,
    algorithm: Algorithm,
    parameters: Mapping[str, Any],
    run: int,
    every: int,
) -> Columns:
    """A row for each target before every so many steps, and after the last."""
    experiment = experience.experiment
    if experiment.stream:
        names, trajectories = ["target"], [StreamExperience(experiment).inspected(run)]
    else:
        whole, task = experience.run(run), experiment.task
        edges, names = np.array([0, len(whole.outcomes)]), [each.name for each in task.targets]
        trajectories = trajectories_of_run(task, whole, experiment.compiled_measures, edges)
    length = trajectories[0].edges[-1]
    steps = np.append(np.arange(0, length, every), length)
    built_in = len(experiment.measures) - len(experiment.custom_measures)
    parts = []
    for k, (target, trajectory) in enumerate(zip(names, trajectories, strict=True)):
        with np.errstate(all="ignore"):
            variables = _variables(algorithm, parameters, trajectory, steps)
            errors = trajectory.errors(variables["w"])[:built_in]
            if experiment.custom_measures:
                own = own_errors(experiment, k, whole.features, variables["w"])
                errors = np.vstack([errors, own])
        finite = np.logical_and.accumulate(np.isfinite(errors).all(axis=0))
        part = {"step": steps, "target": np.full(len(steps), target, object)}
        part |= dict(zip(experiment.measures, np.where(finite, errors, np.inf), strict=True))
        parts.append(part | {f"s.{n}" if n in part else n: v for n, v in variables.items()})
    by_step = {name: np.stack([part[name] for part in parts], axis=1) for name in parts[0]}
    return {name: values.reshape(-1, *values.shape[2:]) for name, values in by_step.items()}


def _variables(
    algorithm: Algorithm, parameters: Mapping[str, Any], trajectory: Trajectory, steps: Ints
) -> Columns:
    """Each variable before these steps. After the weights diverge, it is inf."""
    updates, rows = np.unique(trajectory.updates_before(steps), return_inverse=True)
    shapes = {name: (trajectory.layout.size,) * rank for name, rank in algorithm.ranks.items()}
    kept = {name: np.full((len(updates), *shape), np.inf) for name, shape in shapes.items()}
    position = dict(zip(updates.tolist(), range(len(updates)), strict=True))
    for update, variables in enumerate(states(algorithm, parameters, trajectory, strict=False)):
        for name, value in variables.items() if update in position else ():
            kept[name][position[update]] = value
    return {name: values[rows] for name, values in kept.items()}
