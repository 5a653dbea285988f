"""Shows one instance's run step by step, with all its state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from offpolicy.algorithms.contract import Algorithm
from offpolicy.common.arrays import Columns, Ints
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.uncompiled import inf_once_diverged, states
from offpolicy.simulation.source import Source


def inspect_run(
    source: Source, algorithm: Algorithm, parameters: Mapping[str, Any], run: int, every: int
) -> Columns:
    """Returns a row for each target before every so many steps, and after the last step."""
    trajectories = source.whole_run(run)
    tables = []
    for target, (name, trajectory) in enumerate(trajectories.items()):
        length = trajectory.edges[-1]
        steps = np.append(np.arange(0, length, every), length)
        with np.errstate(all="ignore"):
            variables = _variables(algorithm, parameters, trajectory, steps)
            errors = source.errors_of(target, trajectory, variables["w"])
        errors = inf_once_diverged(errors)
        table = {"step": steps, "target": np.full(len(steps), name, object)}
        table |= dict(zip(source.measures.names, errors, strict=True))
        renamed = {f"s.{key}" if key in table else key: v for key, v in variables.items()}
        tables.append(table | renamed)
    by_step = {name: np.stack([table[name] for table in tables], axis=1) for name in tables[0]}
    return {name: values.reshape(-1, *values.shape[2:]) for name, values in by_step.items()}


def _variables(
    algorithm: Algorithm, parameters: Mapping[str, Any], trajectory: Trajectory, steps: Ints
) -> Columns:
    """Returns each state variable before these steps. It is inf after the weights diverge."""
    updates, rows = np.unique(trajectory.updates_before(steps), return_inverse=True)
    shapes = {name: (trajectory.layout.size,) * rank for name, rank in algorithm.ranks.items()}
    kept = {name: np.full((len(updates), *shape), np.inf) for name, shape in shapes.items()}
    position = dict(zip(updates.tolist(), range(len(updates)), strict=True))
    for update, variables in enumerate(states(algorithm, parameters, trajectory, strict=False)):
        if update in position:
            for name, value in variables.items():
                kept[name][position[update]] = value
    return {name: values[rows] for name, values in kept.items()}
