"""Turns runs into the arrays that the dense kernel reads, for one target at a time.

Targets learn from the same steps, but differ in ρ, rewards and errors, and may be active in
only some states. So the work has two stages:

1. A `TargetData` says what one target sees of the runs. A finite task's is made here, and a
   stream's by its source.
2. `build_trajectories` adds the features and the packed errors, which gives a `Trajectory`.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from offpolicy.algorithms.random_numbers import random_key
from offpolicy.common.arrays import Array, Bools, Floats, Ints
from offpolicy.engine.data import norms
from offpolicy.engine.data.kernel_layout import MASK_BITS, UNROLL_LIMIT, Layout, sparsity
from offpolicy.engine.data.outcome_table import (
    COLUMNS,
    OutcomeTable,
    feature_table,
    outcome_table,
    row_kind,
    with_end_row,
)
from offpolicy.engine.data.stretches import Stretch, stretches_of
from offpolicy.measures.catalogue import MEASURES
from offpolicy.measures.exact import Centring, Form
from offpolicy.measures.forms import exact_form, norm_by_run, norm_of
from offpolicy.tasks.mdp.model import Model, initial_weights
from offpolicy.tasks.mdp.runs import Run, Runs


@dataclass(frozen=True)
class TargetData:
    """Says what one target sees of a batch of runs. A run is named by its position in the batch."""

    table: OutcomeTable
    # Yields the target's updates in the runs at some positions: one run only, unless `in_step`.
    stretches: Callable[[Ints], Iterable[Stretch]]
    random_key: Callable[[int], int]  # Returns the seed of `t.random` in the run at a position.
    # Returns each measure's M and y, given the vectors that steps read, as run × row × feature.
    make_forms: Callable[[Floats], list[Form]]
    off_target: bool  # Some steps have ρ = 0.
    in_step: bool = False  # All runs make their updates at the same times.
    is_long: bool = False  # A run has more than one stretch.
    has_rewards: bool = False  # Rewards come with the steps, and not from the table.
    evaluated: float = 1  # The fraction of steps before which the error is taken.
    skips: bool = False  # The error is not taken before every step.
    # Returns the parts of each measure's M that is of centred values, by the measure's position.
    make_centrings: Callable[[Floats], dict[int, Centring]] = lambda features: {}


@dataclass(frozen=True)
class Trajectory:
    """Holds all that the dense kernel reads, for one target on one or more runs of one layout."""

    layout: Layout
    target: TargetData
    runs: range  # Their positions in the target's batch.
    # The kernel's arguments that have a row for each run, or else one row for all: the features,
    # the lists of the non-zero ones, and each measure's packed norm.
    by_run: dict[str, Array]
    initial_weights: Floats
    initial_errors: Floats  # run × measure
    edges: Ints
    measures: tuple[str, ...]

    @property
    def before_first(self) -> np.unsignedinteger[Any]:
        """Returns the number of the table's row for the step before a run's first."""
        return self.layout.row_kind(len(self.target.table.fields) - 1)

    @property
    def error_operations(self) -> float:
        """Returns the multiply-adds that the errors take, on average for a step."""
        return self.target.evaluated * sum(array.shape[1] for array in self._norms("numbers"))

    @cached_property
    def fits_lanes(self) -> bool:
        """Returns whether each lane of a group can take a different one of these runs."""
        alike = all(np.all(indices == indices[0]) for indices in self._norms("indices"))
        narrow = self.layout.size <= MASK_BITS and not self.layout.snapshots
        return self.target.in_step and narrow and alike

    def _norms(self, part: str) -> list[Array]:
        return [self.by_run[f"norm_{part}{k}"] for k in range(len(self.layout.norms))]

    # These methods return changed copies.

    def sliced(self, first: int, stop: int) -> "Trajectory":
        """Returns a trajectory of only the runs `first:stop`."""
        by_run = {
            name: array if len(array) == 1 else array[first:stop]
            for name, array in self.by_run.items()
        }
        initial_errors = self.initial_errors[first:stop]
        return replace(
            self, runs=self.runs[first:stop], by_run=by_run, initial_errors=initial_errors
        )

    def without_errors(self) -> "Trajectory":
        """Returns the same runs, for a kernel that only learns."""
        return replace(
            self,
            layout=replace(self.layout, norms=(), skips=False),
            by_run={name: a for name, a in self.by_run.items() if not name.startswith("norm_")},
        )

    def with_snapshots(self, variables: tuple[str, ...]) -> "Trajectory":
        """Returns the same runs, for a kernel that writes out variables at each evaluation."""

        # The kernel writes them where a segment ends. So each evaluation gets a segment, and the
        # updates after it are put off to the next one.
        def stretches(runs: Ints) -> Iterator[Stretch]:
            for stretch in self.target.stretches(runs):
                yield replace(stretch, times=stretch.times + 1, evaluations=stretch.evaluations + 1)

        plain = self.without_errors()
        return replace(
            plain,
            layout=replace(plain.layout, snapshots=variables),
            target=replace(self.target, stretches=stretches),
            edges=np.arange(self.edges[-1] + 1),
        )

    def first_update_without_reward(self) -> "Trajectory":
        """Returns runs of the first update with r = 0, and a segment before it and one after."""
        first_rows = self._first_rows()
        kept_rows = np.append(np.unique(first_rows), -1)
        fields = self.target.table.fields[kept_rows]
        fields[:, [COLUMNS.index("r"), COLUMNS.index("reward_noise")]] = 0
        # `t.again` draws the same outcome, since the others are not in this table.
        fields[:, COLUMNS.index("first_outcome")] = np.arange(len(fields))
        fields[:, COLUMNS.index("threshold")] = 1

        def stretches(runs: Ints) -> list[Stretch]:
            rows = first_rows[runs - self.runs.start, np.newaxis]
            if rows[0, 0] < 0:  # The target is never active in this run.
                rows = rows[:, :0]
            outcomes = np.searchsorted(kept_rows[:-1], rows)
            rewards = np.zeros(outcomes.shape) if self.layout.has_rewards else None
            times = np.zeros_like(outcomes[0])
            return [Stretch(outcomes, rewards, times, evaluations=2, is_last=True)]

        table = OutcomeTable(fields, self.target.table.feature_rows[kept_rows])
        target = replace(self.target, table=table, stretches=stretches)
        return replace(self, target=target, edges=np.arange(3))

    def _first_rows(self) -> Ints:
        """Returns the table's row for each run's first update, or -1 for a run that has none."""

        def first_rows_of(runs: Ints) -> Array:
            for stretch in self.target.stretches(runs):
                if len(stretch.times):
                    return stretch.outcomes[:, 0]
            return np.array([-1])

        runs = np.array(self.runs)
        if self.target.in_step and not self.target.is_long:
            return first_rows_of(runs).astype(np.int64)
        return np.concatenate([first_rows_of(run) for run in runs[:, None]]).astype(np.int64)

    # The remaining methods are about the first run alone.

    @property
    def features(self) -> Floats:
        """Returns the first run's table of features, with a last row of zeros."""
        return np.asarray(self.by_run["features"][0])

    def stretches(self) -> Iterable[Stretch]:
        """Yields the first run's updates, a stretch at a time."""
        return self.target.stretches(np.array(self.runs[:1]))

    def updates_before(self, evaluations: Ints) -> Ints:
        """Returns how many updates the first run makes before each of these evaluations."""
        by_stretch = (np.searchsorted(stretch.times, evaluations) for stretch in self.stretches())
        return sum(by_stretch, np.zeros_like(evaluations))

    @property
    def measured_scalars(self) -> list[str]:
        """Returns the rule's variables, other than w, that a measure is about."""
        return [norm.variable for norm in self.layout.norms if norm.variable != "w"]

    def errors(self, rows: Floats) -> Floats:
        """Returns measure × row in the first run. A row has w, and then any `measured_scalars`."""
        size = self.layout.size
        variables = {"w": rows[:, :size]}
        for column, name in enumerate(self.measured_scalars, size):
            variables[name] = rows[:, [column]]
        pairs = zip(self.measures, self._forms, strict=True)
        return np.array([norm_of(m, form, variables[MEASURES[m].variable]) for m, form in pairs])

    @cached_property
    def _forms(self) -> list[Form]:
        """Returns each measure's M and y. They are large, so they are made again when needed."""
        return [(m[0], y[0]) for m, y in self.target.make_forms(self.features[np.newaxis, :-1])]


def trajectories_of_run(
    model: Model, run: Run, measures: tuple[str, ...], edges: Ints
) -> list[Trajectory]:
    """Returns a trajectory for each target of a finite task, with the error taken at each step."""
    if edges[-1] != len(run.outcomes):
        raise ValueError("edges must end at the number of evaluations")
    if run.outcomes.min() < 0 or run.outcomes.max() >= len(model.state):
        raise ValueError("an outcome is not one of the task's")
    return trajectories_of_runs(model, run.as_runs(), measures, edges)[0]


def trajectories_of_runs(
    model: Model, runs: Runs, measures: tuple[str, ...], edges: Ints
) -> list[list[Trajectory]]:
    """Returns the trajectories of a batch of a finite task's runs, as `build_trajectories` does."""
    start = initial_weights(model, runs.features[0])
    if runs.features.shape[1:] != (model.item_count, len(start)):
        raise ValueError(f"features of shape {runs.features.shape[1:]} do not fit the task")
    targets = [_target_data(model, k, runs, measures) for k in range(len(model.targets))]
    features = feature_table(model, runs.features)
    return build_trajectories(targets, len(runs.numbers), features, start, measures, edges)


def _target_data(model: Model, k: int, runs: Runs, measures: tuple[str, ...]) -> TargetData:
    """Returns what target k of a finite task sees of the runs."""
    target = model.targets[k]
    active: Bools = target.active[model.state]
    always = bool(active.all())

    def stretches(positions: Ints) -> Iterator[Stretch]:
        return stretches_of(runs.steps(positions), None if always else active, len(active))

    def make_forms(features: Floats) -> list[Form]:
        return [exact_form(name, model, k, features[:, : model.item_count]) for name in measures]

    def make_centrings(features: Floats) -> dict[int, Centring]:
        if not model.average_reward or features.shape[2] <= UNROLL_LIMIT:
            return {}
        makers = enumerate(MEASURES[name].centring for name in measures)
        return {m: make(model, k, features[:, : model.item_count]) for m, make in makers if make}

    return TargetData(
        outcome_table(model, target, runs.has_truncations, runs.study_steps),
        stretches,
        random_key=lambda position: random_key(runs.seed, runs.numbers[position], k),
        make_forms=make_forms,
        off_target=bool(np.any(model.rho(target)[active] == 0)),
        in_step=runs.in_step and always,
        is_long=runs.is_long,
        has_rewards=runs.has_rewards,
        evaluated=runs.evaluated,
        skips=runs.skips,
        make_centrings=make_centrings,
    )


def build_trajectories(
    targets: list[TargetData],
    count: int,
    features: Floats,
    start: Floats,
    measures: tuple[str, ...],
    edges: Ints,
) -> list[list[Trajectory]]:
    """Returns series × target: the trajectories of `count` runs that begin at the weights `start`.

    A series is consecutive runs with one layout. Random features can give a batch several.
    `features` is run × row × feature, with a single run if all have the same.
    """
    if edges[0] != 0 or np.any(np.diff(edges) <= 0):
        raise ValueError("edges must rise from 0")
    forms = [target.make_forms(features) for target in targets]  # target × measure
    centrings = [target.make_centrings(features) for target in targets]
    all_series = []
    for layout, series in _series(targets, features, _shapes(forms, centrings, measures, features)):
        runs = range(count) if len(features) == 1 else range(count)[series]
        feature_arguments = _feature_arguments(features[series], layout.active)
        trajectories = []
        for target, target_forms, parts in zip(targets, forms, centrings, strict=True):
            by_run = dict(feature_arguments)
            initial_errors = np.empty((len(runs), len(measures)))
            for k, (m, y) in enumerate(target_forms):
                form = m[series], y[series]
                if layout.norms[k].centred:
                    centring = Centring(
                        parts[k].uncentred[series], parts[k].scale, parts[k].mean[series]
                    )
                    indices, numbers = norms.pack_centred(centring, form[1], layout.norms[k])
                else:
                    indices, numbers = norms.pack(*form, layout.norms[k])
                by_run |= {f"norm_indices{k}": indices, f"norm_numbers{k}": numbers}
                first = start if layout.norms[k].variable == "w" else np.zeros(1)
                initial_errors[:, k] = norm_by_run(measures[k], form, first)
            trajectories.append(
                Trajectory(layout, target, runs, by_run, start, initial_errors, edges, measures)
            )
        all_series.append(trajectories)
    return all_series


def _shapes(
    forms: list[list[Form]],
    centrings: list[dict[int, Centring]],
    measures: tuple[str, ...],
    features: Floats,
) -> list[list[norms.NormShape]]:
    """Returns measure × run: how each error is packed. The first two arguments are by target."""
    by_measure = []
    for k, name in enumerate(measures):
        shapes = norms.shapes(
            [row[k] for row in forms], features.shape[2] <= UNROLL_LIMIT, MEASURES[name]
        )
        if k in centrings[0]:
            apart = [
                (parts[k].uncentred, row[k][1]) for parts, row in zip(centrings, forms, strict=True)
            ]
            shapes = norms.centred_shapes(shapes, apart, MEASURES[name])
        by_measure.append(shapes)
    return by_measure


def _series(
    targets: list[TargetData], features: Floats, shapes_by_measure: list[list[norms.NormShape]]
) -> Iterator[tuple[Layout, slice]]:
    """Yields each layout in turn, with the consecutive sets of features that have it."""
    size = features.shape[2]
    by_run = zip(sparsity(features), zip(*shapes_by_measure, strict=True), strict=True)
    first = 0
    for ((active, binary), shapes), alike in groupby(by_run):
        layout = Layout(
            size,
            active,
            binary,
            shapes,
            row_kind(len(targets[0].table.fields)),
            off_target=any(target.off_target for target in targets),
            has_rewards=targets[0].has_rewards,
            skips=targets[0].skips,
        )
        stop = first + len(list(alike))
        yield layout, slice(first, stop)
        first = stop


def _feature_arguments(features: Floats, active: int) -> dict[str, Array]:
    """Returns the features, and the columns and values of each state's non-zero ones."""
    padded = with_end_row(features)
    columns = np.argsort(padded == 0, kind="stable")[..., :active].copy()
    values = np.take_along_axis(padded, columns, axis=2)
    return {"features": padded, "active_columns": columns, "active_values": values}
