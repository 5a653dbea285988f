"""One target's share of some runs, as the arrays that a kernel reads."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np

from offpolicy.algorithms.chance import chance_key
from offpolicy.common.arrays import Array, Bools, Floats, Ints
from offpolicy.engine.data import norms
from offpolicy.engine.data.norms import Form
from offpolicy.engine.data.outcome_table import FIELDS, Table, outcome_table, row_kind, with_end_row
from offpolicy.engine.data.stretches import Stretch, stretches_of
from offpolicy.measures.catalogue import MEASURES
from offpolicy.measures.forms import exact_form, norm_by_run, norm_of
from offpolicy.tasks.mdp.model import Model, initial_weights
from offpolicy.tasks.mdp.runs import Run, Runs

# Up to this many features, code is written out for each. Wider tasks get loops.
UNROLL_LIMIT = 16
MASK_BITS = 63  # Runs go side by side with at most this many features, which are bits of a mask.


@dataclass(frozen=True)
class Layout:
    """What a kernel's code depends on, beside the rule."""

    size: int
    active: int  # Non-zero features of a state, at most; 0 if too many to be worth listing.
    binary: bool  # Every listed feature is 1.
    norms: tuple[norms.Shape, ...]
    row_kind: type[np.unsignedinteger[Any]]  # Of the number of a step's row of the table.
    off_target: bool  # Some steps have ρ = 0.
    rewards: bool  # Each step has a reward of its own.
    skips: bool  # The error is not taken before every step.
    snapshots: bool = False  # The weights are written out after each segment.

    @property
    def unroll(self) -> bool:
        return self.size <= UNROLL_LIMIT


@dataclass(frozen=True)
class TargetData:
    """What one target learns from. Its functions are given runs by their positions."""

    table: Table
    stretches: Callable[[Ints], Iterable[Stretch]]  # Of one run at a time, unless `in_step`.
    chance_key: Callable[[int], int]
    make_forms: Callable[[Floats], list[Form]]  # Of each measure, for a stack of features.
    off_target: bool
    in_step: bool = False  # All runs make their updates at the same times.
    is_long: bool = False  # A run has more than one stretch.
    rewards: bool = False
    evaluated: float = 1  # The share of steps before which the error is taken.
    skips: bool = False


@dataclass(frozen=True)
class Trajectory:
    """Errors are summed between consecutive `edges`, which count evaluations."""

    layout: Layout
    share: TargetData
    runs: range  # Their positions in the share.
    # The kernel's arguments that have a row for each run, or one row for all.
    by_run: dict[str, Array]
    initial_weights: Floats
    initial_errors: Floats  # run × measure
    edges: Ints
    measures: tuple[str, ...]

    def of(self, first: int, stop: int) -> "Trajectory":
        """Some of its runs."""
        return replace(
            self,
            runs=self.runs[first:stop],
            by_run={name: a if len(a) == 1 else a[first:stop] for name, a in self.by_run.items()},
            initial_errors=self.initial_errors[first:stop],
        )

    @property
    def before_first(self) -> np.unsignedinteger[Any]:
        """The table's row for the step before the first."""
        return self.layout.row_kind(len(self.share.table.fields) - 1)

    def _of_norms(self, part: str) -> list[Array]:
        return [self.by_run[f"norm_{part}{m}"] for m in range(len(self.layout.norms))]

    @property
    def error_operations(self) -> float:
        """For each step, on average."""
        return self.share.evaluated * sum(a.shape[1] for a in self._of_norms("numbers"))

    @cached_property
    def fits_lanes(self) -> bool:
        """Can its runs go side by side in the lanes of a vector?"""
        alike = all(np.all(indices == indices[0]) for indices in self._of_norms("indices"))
        narrow = self.layout.size <= MASK_BITS and not self.layout.snapshots
        return self.share.in_step and narrow and alike

    def without_errors(self) -> "Trajectory":
        """Returns the same runs, for a kernel that only learns."""
        return replace(
            self,
            layout=replace(self.layout, norms=(), skips=False),
            by_run={name: a for name, a in self.by_run.items() if not name.startswith("norm_")},
        )

    def with_snapshots(self) -> "Trajectory":
        """A segment up to each time that the error is taken, and no error."""

        def stretches(runs: Ints) -> Iterator[Stretch]:
            for each in self.share.stretches(runs):
                yield replace(each, times=each.times + 1, evaluations=each.evaluations + 1)

        plain = self.without_errors()
        return replace(
            plain,
            layout=replace(plain.layout, snapshots=True),
            share=replace(self.share, stretches=stretches),
            edges=np.arange(self.edges[-1] + 1),
        )

    def first_update_without_reward(self) -> "Trajectory":
        """Two steps, each a segment. The first update comes between them, if there is one."""
        first_rows = self._first_rows()
        listed = np.append(np.unique(first_rows), -1)
        fields = self.share.table.fields[listed]
        fields[:, [FIELDS.index("r"), FIELDS.index("reward_noise")]] = 0
        # A second sample is the same one.
        fields[:, FIELDS.index("first_outcome")] = np.arange(len(fields))
        fields[:, FIELDS.index("threshold")] = 1

        def stretches(runs: Ints) -> list[Stretch]:
            rows = first_rows[runs - self.runs.start, np.newaxis]
            outcomes = np.searchsorted(listed[:-1], rows[:, rows[0] >= 0])
            rewards = np.zeros(outcomes.shape) if self.layout.rewards else None
            return [Stretch(outcomes, rewards, 0 * outcomes[0], evaluations=2, is_last=True)]

        table = Table(fields, self.share.table.feature_rows[listed])
        share = replace(self.share, table=table, stretches=stretches)
        return replace(self, share=share, edges=np.arange(3))

    def _first_rows(self) -> Ints:
        """By run: the row of its first update, or -1 if it has none."""
        runs, rows = np.array(self.runs), []
        for some in [runs] if self.share.in_step and not self.share.is_long else runs[:, None]:
            updates = (
                each.outcomes[:, 0] for each in self.share.stretches(some) if len(each.times)
            )
            rows.append(next(updates, np.array([-1])))
        return np.concatenate(rows).astype(np.int64)

    # The rest is of its first run.

    @property
    def features(self) -> Floats:
        """With a last row of zeros."""
        return np.asarray(self.by_run["features"][0])

    def stretches(self) -> Iterable[Stretch]:
        return self.share.stretches(np.array(self.runs[:1]))

    def updates_before(self, evaluations: Ints) -> Ints:
        by_stretch = (np.searchsorted(stretch.times, evaluations) for stretch in self.stretches())
        return sum(by_stretch, np.zeros_like(evaluations))

    @property
    def updates(self) -> int:
        return sum(len(stretch.times) for stretch in self.stretches())

    @cached_property
    def _forms(self) -> list[Form]:
        """They are large, and a kernel has no need of them."""
        return [(m[0], y[0]) for m, y in self.share.make_forms(self.features[np.newaxis, :-1])]

    def errors(self, weights: Floats) -> Floats:
        """Measure × row, for rows of weights."""
        return np.array(
            [norm_of(*each, weights) for each in zip(self.measures, self._forms, strict=True)]
        )


def record(
    model: Model, run: Run, measures: tuple[str, ...], edges: Ints, evaluated: Ints | None = None
) -> list[Trajectory]:
    """A trajectory for each target. The error is taken before the `evaluated` steps, or all."""
    if edges[-1] != len(run.outcomes if evaluated is None else evaluated):
        raise ValueError("edges must end at the number of evaluations")
    if run.outcomes.min() < 0 or run.outcomes.max() >= len(model.state):
        raise ValueError("an outcome is not one of the task's")
    return record_runs(model, run.as_runs(evaluated), measures, edges)[0]


def record_runs(
    model: Model, runs: Runs, measures: tuple[str, ...], edges: Ints
) -> list[list[Trajectory]]:
    """For each series of runs that have one layout, a trajectory for each target."""
    start = initial_weights(model, runs.features[0])
    if runs.features.shape[1:] != (len(model.states), len(start)):
        raise ValueError(f"features of shape {runs.features.shape[1:]} do not fit the task")
    shares = [_share(model, k, runs, measures) for k in range(len(model.targets))]
    return assemble(shares, len(runs.numbers), runs.features, start, measures, edges)


def _share(model: Model, k: int, runs: Runs, measures: tuple[str, ...]) -> TargetData:
    target = model.targets[k]
    active: Bools = target.active[model.state]
    always = bool(active.all())

    def stretches(positions: Ints) -> Iterator[Stretch]:
        return stretches_of(runs.steps(positions), None if always else active, len(active))

    return TargetData(
        outcome_table(model, target, runs.has_cuts),
        stretches,
        chance_key=lambda position: chance_key(runs.seed, runs.numbers[position], k),
        make_forms=partial(_error_forms, model, k, measures),
        off_target=bool(np.any(model.rho(target)[active] == 0)),
        in_step=runs.in_step and always,
        is_long=runs.is_long,
        rewards=runs.has_rewards,
        evaluated=runs.evaluated,
        skips=runs.skips,
    )


def _error_forms(model: Model, k: int, measures: tuple[str, ...], features: Floats) -> list[Form]:
    return [exact_form(measure, model, k, features) for measure in measures]


def assemble(
    shares: list[TargetData],
    count: int,
    features: Floats,
    start: Floats,
    measures: tuple[str, ...],
    edges: Ints,
) -> list[list[Trajectory]]:
    """As `record_runs`, for `count` runs. `features` has a set for each, or one for all."""
    if edges[0] != 0 or np.any(np.diff(edges) <= 0):
        raise ValueError("edges must rise from 0")
    forms = [share.make_forms(features) for share in shares]
    series, first = [], 0
    for layout, alike in _layouts(shares, features, forms, measures):
        own = slice(first, first + alike)
        runs, first = range(count) if len(features) == 1 else range(count)[own], own.stop
        listed, trajectories = _listed(features[own], layout.active), []
        for share, of_target in zip(shares, forms, strict=True):
            by_run, initial = dict(listed), np.empty((len(runs), len(measures)))
            for k, (m, y) in enumerate(of_target):
                norm = norms.pack(m[own], y[own], layout.norms[k])
                by_run |= {f"norm_indices{k}": norm.indices, f"norm_numbers{k}": norm.numbers}
                initial[:, k] = norm_by_run(measures[k], (m[own], y[own]), start)
            trajectories.append(
                Trajectory(layout, share, runs, by_run, start, initial, edges, measures)
            )
        series.append(trajectories)
    return series


def _layouts(
    shares: list[TargetData], features: Floats, forms: list[list[Form]], measures: tuple[str, ...]
) -> Iterator[tuple[Layout, int]]:
    """Each layout in turn, and how many runs in a row have it. A run's own features decide it."""
    size, nonzero = features.shape[2], np.count_nonzero(features, axis=2)
    active = nonzero.max(axis=1, initial=1)
    active[2 * active > size] = 0
    ones = np.count_nonzero(features == 1, axis=2)
    binary = np.all(ones == active[:, np.newaxis], axis=1) | (active == 0)
    shapes = [
        norms.shapes(
            [of_target[m] for of_target in forms], size <= UNROLL_LIMIT, MEASURES[name].norm
        )
        for m, name in enumerate(measures)
    ]
    common = any(share.off_target for share in shares), shares[0].rewards, shares[0].skips
    by_run = zip(active.tolist(), binary.tolist(), zip(*shapes, strict=True), strict=True)
    for own, alike in groupby(by_run):
        yield Layout(size, *own, row_kind(len(shares[0].table.fields)), *common), len(list(alike))


def _listed(features: Floats, active: int) -> dict[str, Array]:
    """The features, and a list of the non-zero ones in each row."""
    padded = with_end_row(features)
    columns = np.argsort(padded == 0, kind="stable")[..., :active].copy()
    values = np.take_along_axis(padded, columns, axis=2)
    return {"features": padded, "active_columns": columns, "active_values": values}
