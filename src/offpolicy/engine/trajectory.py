"""One target's share of one run, as the arrays that a kernel reads."""

from dataclasses import dataclass

import numpy as np

from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.engine import norms
from offpolicy.tasks.measures import error_form, initial_weights
from offpolicy.tasks.model import END, Model, Target
from offpolicy.tasks.run import Run

# Up to this many features, code is written out for each. Wider tasks get loops.
UNROLL_LIMIT = 16
# Fields of a transition that are its outcome's, and the columns of the table of outcomes.
OWN = ("r", "gamma_next", "rho", "pi", "b", "psi_0", "psi_max")
FIELDS = (*OWN, "gamma_after")
# Fields of a transition that are the previous outcome's.
PREVIOUS = {"gamma": "gamma_after", "rho_prev": "rho", "pi_prev": "pi", "b_prev": "b"}


@dataclass(frozen=True)
class Layout:
    """What a kernel's code depends on, beside the rule."""

    size: int
    active: int  # Non-zero features of a state, at most; 0 if too many to be worth listing.
    binary: bool  # Every listed feature is 1.
    off_target: bool  # Some steps have ρ = 0.
    norms: tuple[norms.Shape, ...]

    @property
    def unroll(self) -> bool:
        return self.size <= UNROLL_LIMIT


@dataclass(frozen=True)
class Trajectory:
    layout: Layout
    initial_weights: Floats
    arrays: dict[str, Array]  # The kernel's arguments, by name.
    initial_errors: Floats  # By measure.
    error_operations: int


def outcome_table(model: Model, target: Target) -> Floats:
    """FIELDS of each outcome. A last row stands for the step before the first."""
    psi_0, psi_max = model.psi(target)
    columns = (
        target.reward,
        target.discount,
        model.rho(target),
        model.taken(target.policy),
        model.taken(model.behaviour),
        np.full(len(model.state), psi_0),
        np.full(len(model.state), psi_max),
        target.discount,
    )
    return np.vstack([np.column_stack(columns), (0, 0, 1, 1, 1, psi_0, psi_max, 0)])


def run_table(model: Model, target: Target, run: Run) -> tuple[Floats, Ints, Ints]:
    """The table that a run reads, the outcome of each of its rows, and each step's row.

    A run with rewards or cuts of its own has a row for each step.
    """
    table = outcome_table(model, target)
    if run.rewards is None and run.cuts is None:
        return table, np.arange(len(model.state)), run.outcomes
    table = table[np.append(run.outcomes, -1)]
    if run.rewards is not None:
        table[:-1, FIELDS.index("r")] = run.rewards
    if run.cuts is not None:
        table[:-1, FIELDS.index("gamma_after")] *= ~run.cuts
    return table, run.outcomes, np.arange(len(run.outcomes))


def with_end_row(features: Floats) -> Floats:
    """Features with a last row of zeros, which is x′ when an episode ends."""
    return np.vstack([features, np.zeros(features.shape[1])])


def record(model: Model, run: Run, measures: tuple[str, ...], edges: Ints) -> list[Trajectory]:
    """A trajectory for each target. Errors are summed between consecutive `edges` of steps.

    Compiled code trusts its indices, and this is where they are checked.
    """
    features, outcomes = run.features, run.outcomes
    start = initial_weights(model, features)
    if features.shape != (len(model.states), len(start)):
        raise ValueError(f"features of shape {features.shape} do not fit the task")
    if edges[0] != 0 or edges[-1] != len(outcomes) or np.any(np.diff(edges) <= 0):
        raise ValueError("edges must rise from 0 to the number of steps")
    if outcomes.min() < 0 or outcomes.max() >= len(model.state):
        raise ValueError("an outcome is not one of the task's")

    size, targets = features.shape[1], range(len(model.targets))
    padded = with_end_row(features)
    active = max(1, int(np.count_nonzero(features, axis=1).max()))
    active = active if 2 * active <= size else 0
    columns = np.ascontiguousarray(np.argsort(padded == 0, axis=1, kind="stable")[:, :active])
    values = np.take_along_axis(padded, columns, axis=1)
    forms = [[error_form(m, model, k, features) for k in targets] for m in measures]
    packed = [norms.pack(by_target, size <= UNROLL_LIMIT) for by_target in forms]
    ends = model.next_state == END
    next_row = np.where(ends, len(features), model.next_state)
    common = {
        "edges": edges,
        "features": padded,
        "active_columns": columns,
        "active_values": values,
    }
    layout = Layout(
        size,
        active,
        binary=bool(np.all(values[:-1] == 1)),
        off_target=any(np.any(model.rho(t)[t.active[model.state]] == 0) for t in model.targets),
        norms=tuple(by_target[0].shape for by_target in packed),
    )
    trajectories = []
    for k, target in enumerate(model.targets):
        times = np.flatnonzero(target.active[model.state][outcomes])
        table, listed, by_step = run_table(model, target, run)
        arrays = common | {
            "times": times,
            "outcomes": by_step[times],
            "rows": np.column_stack([model.state, next_row])[listed],
            "stops": np.searchsorted(times, edges[1:]),
            "table": table,
        }
        for m, by_target in enumerate(packed):
            arrays[f"norm_indices{m}"] = by_target[k].indices
            arrays[f"norm_numbers{m}"] = by_target[k].numbers
        initial = np.array([np.linalg.norm(form[k][0] @ start - form[k][1]) for form in forms])
        operations = sum(len(by_target[k].numbers) for by_target in packed)
        trajectories.append(Trajectory(layout, start, arrays, initial, operations))
    return trajectories
