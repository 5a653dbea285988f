"""One target's share of one run, as the arrays that a kernel reads."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from offpolicy.algorithms.chance import chance_key
from offpolicy.algorithms.contract import OWN
from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.engine import norms
from offpolicy.tasks.measures import error_form, initial_weights, norm_of, norm_order
from offpolicy.tasks.model import END, Model, Target
from offpolicy.tasks.run import Run

# Up to this many features, code is written out for each. Wider tasks get loops.
UNROLL_LIMIT = 16
# The columns of the table of outcomes. The last three are for drawing another from the same state.
FIELDS = (*OWN, "gamma_after", "first_outcome", "threshold", "reward_noise")
Forms = list[tuple[Floats, Floats]]  # (M, y) of each measure.


@dataclass(frozen=True)
class Layout:
    """What a kernel's code depends on, beside the rule."""

    size: int
    active: int  # Non-zero features of a state, at most; 0 if too many to be worth listing.
    binary: bool  # Every listed feature is 1.
    off_target: bool  # Some steps have ρ = 0.
    norms: tuple[norms.Shape, ...]
    skips: bool = False  # The error is not taken before every step.
    snapshots: bool = False  # The weights are written out after each segment.

    @property
    def unroll(self) -> bool:
        return self.size <= UNROLL_LIMIT


@dataclass(frozen=True)
class Trajectory:
    layout: Layout
    initial_weights: Floats
    arrays: dict[str, Array]  # The kernel's arguments, by name.
    initial_errors: Floats  # By measure.
    error_operations: int  # For each step, on average.
    chance_key: int
    measures: tuple[str, ...]
    make_forms: Callable[[], Forms]  # They are large, and a kernel has no need of them.

    @cached_property
    def _forms(self) -> Forms:
        return self.make_forms()

    def errors(self, weights: Floats) -> Floats:
        """Measure × row, for rows of weights."""
        return np.array(
            [norm_of(*each, weights) for each in zip(self.measures, self._forms, strict=True)]
        )

    def updates_before(self, steps: Ints) -> Ints:
        return np.searchsorted(self.arrays["times"], steps)

    def with_snapshots(self) -> "Trajectory":
        """A segment up to each time that the error is taken, and no error."""
        edges, times = np.arange(self.arrays["edges"][-1] + 1), self.arrays["times"] + 1
        arrays = {name: a for name, a in self.arrays.items() if not name.startswith("norm_")}
        arrays |= {"times": times, "edges": edges, "stops": np.searchsorted(times, edges[1:])}
        layout = replace(self.layout, norms=(), skips=False, snapshots=True)
        return replace(self, layout=layout, arrays=arrays, error_operations=0)

    def first_update_without_reward(self) -> "Trajectory":
        """Two steps, each a segment. The first update comes between them, if there is one."""
        listed = np.append(self.arrays["outcomes"][:1], -1)
        table, zeros = self.arrays["table"][listed], np.zeros(len(listed) - 1, np.int64)
        # A second sample is the same one.
        for name, value in {"r": 0, "reward_noise": 0, "first_outcome": 0, "threshold": 1}.items():
            table[:, FIELDS.index(name)] = value
        first = {"outcomes": zeros, "times": zeros, "table": table}
        first["rows"] = self.arrays["rows"][listed]
        segments = {"edges": np.arange(3), "stops": np.full(2, len(zeros))}
        return replace(self, arrays=self.arrays | first | segments)


@lru_cache(maxsize=8)  # One table serves every run, and a dense task's is large.
def outcome_table(model: Model, target: Target) -> Floats:
    """FIELDS of each outcome. A last row stands for the step before the first."""
    psi_0, psi_max = model.psi(target)
    first = np.searchsorted(model.state, model.state)
    # Each field's value by outcome, and before the first step.
    fields: dict[str, tuple[Array | float, float]] = {
        "r": (target.reward, 0),
        "gamma_next": (target.discount, 0),
        "rho": (model.rho(target), 1),
        "pi": (model.taken(target.policy), 1),
        "b": (model.taken(model.behaviour), 1),
        "psi_0": (psi_0, psi_0),
        "psi_max": (psi_max, psi_max),
        "gamma_after": (target.discount, 0),
        "first_outcome": (first, len(first)),
        "threshold": (_thresholds(model, first), np.inf),
        "reward_noise": (model.reward_noise, 0),
    }
    table = np.empty((len(first) + 1, len(FIELDS)))
    for k, name in enumerate(FIELDS):
        table[:-1, k], table[-1, k] = fields[name]
    table.flags.writeable = False
    return table


@lru_cache(maxsize=1)
def _feature_rows(model: Model) -> Ints:
    """Where x and x′ are among the features, for each row of the table of outcomes."""
    zeros = len(model.states)
    next_row = np.where(model.next_state == END, zeros, model.next_state)
    return np.vstack([np.column_stack([model.state, next_row]), [zeros, zeros]])


def _thresholds(model: Model, first: Ints) -> Floats:
    """Running sums of each state's chances, which no draw can pass after its last possible one."""
    sums = np.append(0, np.cumsum(model.probability * model.taken(model.behaviour)))
    of_state = sums[np.searchsorted(model.state, model.state, side="right")]
    return np.where(sums[1:] < of_state, sums[1:] - sums[first], np.inf)


def run_table(model: Model, target: Target, run: Run) -> tuple[Floats, Ints, Ints]:
    """The table that a run reads, the features of each of its rows, and each step's row.

    A run with rewards or cuts of its own adds a row for each step. The last row is always the one
    before the first step.
    """
    table, rows = outcome_table(model, target), _feature_rows(model)
    if run.rewards is None and run.cuts is None:
        return table, rows, run.outcomes
    by_step = len(table) + np.arange(len(run.outcomes))
    listed = np.concatenate([np.arange(len(table)), run.outcomes, [-1]])
    table = table[listed]
    if run.rewards is not None:
        table[by_step, FIELDS.index("r")] = run.rewards
    if run.cuts is not None:
        table[by_step, FIELDS.index("gamma_after")] *= ~run.cuts
    return table, rows[listed], by_step


def _error_forms(model: Model, target: int, features: Floats, measures: tuple[str, ...]) -> Forms:
    return [error_form(measure, model, target, features) for measure in measures]


def with_end_row(features: Floats) -> Floats:
    """Features with a last row of zeros, which is x′ when an episode ends."""
    return np.vstack([features, np.zeros(features.shape[1])])


@dataclass(frozen=True)
class Share:
    """What one target learns from in a run. The first three are as `run_table` gives them."""

    table: Floats
    rows: Ints
    outcomes: Ints  # By step.
    steps: Ints  # Those at which it is active.
    off_target: bool
    chance_key: int
    make_forms: Callable[[], Forms]


def record(
    model: Model, run: Run, measures: tuple[str, ...], edges: Ints, evaluated: Ints | None = None
) -> list[Trajectory]:
    """A trajectory for each target of a finite task.

    Compiled code trusts its indices, and this is where they are checked.
    """
    features, outcomes = run.features, run.outcomes
    start = initial_weights(model, features)
    if features.shape != (len(model.states), len(start)):
        raise ValueError(f"features of shape {features.shape} do not fit the task")
    if outcomes.min() < 0 or outcomes.max() >= len(model.state):
        raise ValueError("an outcome is not one of the task's")
    shares = [
        Share(
            *run_table(model, target, run),
            steps=np.flatnonzero(target.active[model.state][outcomes]),
            off_target=bool(np.any(model.rho(target)[target.active[model.state]] == 0)),
            chance_key=chance_key(run.seed, run.number, k),
            make_forms=partial(_error_forms, model, k, features, measures),
        )
        for k, target in enumerate(model.targets)
    ]
    return assemble(shares, features, start, measures, edges, evaluated)


def assemble(
    shares: list[Share],
    features: Floats,
    start: Floats,
    measures: tuple[str, ...],
    edges: Ints,
    evaluated: Ints | None,
) -> list[Trajectory]:
    """A trajectory for each share, whose rows point into `features` or at a row of zeros below.

    The error is taken before the `evaluated` steps, or else before all. `edges` and a trajectory's
    `times` count those evaluations, and errors are summed between consecutive edges.
    """
    size, length = features.shape[1], len(shares[0].outcomes)
    evaluations = length if evaluated is None else len(evaluated)
    if edges[0] != 0 or edges[-1] != evaluations or np.any(np.diff(edges) <= 0):
        raise ValueError("edges must rise from 0 to the number of evaluations")
    padded = with_end_row(features)
    active = max(1, int(np.count_nonzero(features, axis=1).max()))
    active = active if 2 * active <= size else 0
    columns = np.ascontiguousarray(np.argsort(padded == 0, axis=1, kind="stable")[:, :active])
    values = np.take_along_axis(padded, columns, axis=1)
    forms = [share.make_forms() for share in shares]
    packed = [
        norms.pack([each[m] for each in forms], size <= UNROLL_LIMIT, norm_order(measure))
        for m, measure in enumerate(measures)
    ]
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
        off_target=any(share.off_target for share in shares),
        norms=tuple(by_target[0].shape for by_target in packed),
        skips=evaluated is not None,
    )
    trajectories = []
    for k, share in enumerate(shares):
        steps = share.steps
        # The last evaluation before each update, which is -1 before the first.
        times = steps if evaluated is None else np.searchsorted(evaluated, steps, "right") - 1
        arrays = common | {
            "times": times,
            "outcomes": share.outcomes[steps],
            "rows": share.rows,
            "stops": np.searchsorted(times, edges[1:]),
            "table": share.table,
        }
        for m, by_target in enumerate(packed):
            arrays[f"norm_indices{m}"] = by_target[k].indices
            arrays[f"norm_numbers{m}"] = by_target[k].numbers
        initial = np.array([norm_of(*each, start) for each in zip(measures, forms[k], strict=True)])
        operations = sum(len(by_target[k].numbers) for by_target in packed)
        operations = -(-operations * evaluations // length)
        key, make_forms = share.chance_key, share.make_forms
        trajectories.append(
            Trajectory(layout, start, arrays, initial, operations, key, measures, make_forms)
        )
    return trajectories
