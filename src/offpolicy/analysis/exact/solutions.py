"""Writes the tables that come from the task itself: its outcomes, values and fixed points."""

from contextlib import closing
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.analysis.exact.budget import is_solvable, solved_runs
from offpolicy.analysis.exact.fixed_points import Solver, best_weights
from offpolicy.common.arrays import Columns, Floats, times_each
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.measures.catalogue import MEASURES
from offpolicy.measures.chosen import ChosenMeasures
from offpolicy.measures.forms import exact_form, norm_by_run
from offpolicy.measures.measured import MeasuredTask
from offpolicy.simulation.mdp_source import MdpSource
from offpolicy.store.best import Best, Winner
from offpolicy.store.columns import of_measure, spared, stored_measures
from offpolicy.store.parquet import TableWriter, concatenate, read_columns, take, write_table
from offpolicy.store.reuse import Reuse
from offpolicy.tasks.mdp.model import END, Model, Target, initial_weights

# A dense task has millions.
_OUTCOMES_AT_ONCE = 100_000


def write_solutions(
    best: Best, source: MdpSource, experiment: Experiment, draft: Path, reuse: Reuse
) -> None:
    """Writes `task` and `learned_values`, and `exact` and `values` if the task is small enough."""
    task = source.model
    with closing(TableWriter(draft / "task.parquet")) as writer:
        for target, first in product(task.targets, range(0, len(task.state), _OUTCOMES_AT_ONCE)):
            writer.write(_outcomes(task, target, slice(first, first + _OUTCOMES_AT_ONCE)))
    winner = best.best_winner()
    if reuse.has_for(best.folder, winner.label, winner.id, [t.name for t in task.targets]):
        reuse.copy(["learned_values.parquet"], draft)
    else:
        label = experiment.labels[winner.label]
        learned = _learned_values(source, label, winner.id, experiment.runs)
        write_table(draft / "learned_values.parquet", learned)
    if not is_solvable(task, source.size, experiment.labels.values()):
        return

    winners = list({winner.id: winner for winner in best.all_winners}.values())
    count = solved_runs(task, source.size, len(winners))
    tables = {
        "exact.parquet": experiment.sweep_range[:count],
        "rerun/exact.parquet": experiment.rerun_range[:count],
    }
    for name, runs in tables.items():
        features = source.sampler.feature_sets(runs)
        if np.all(features == features[0]):  # Fixed features are solved once.
            features = features[:1]
        exact = _ExactErrors(task, source.measures, features)
        unchanged = [label for label in best.labels if reuse.has_for(best.folder, label, runs)]
        known = _stored(reuse.old / name, exact, unchanged, len(runs)) if unchanged else {}
        table = _with_names(best, _fixed_points(exact, winners, runs, known))
        write_table(draft / name, table)
        if name == "exact.parquet":
            write_table(draft / "values.parquet", _values(task, features, exact.best["ve"]))


def _outcomes(task: Model, target: Target, rows: slice) -> Columns:
    """Returns some rows of the table `task`, for one target."""
    state, action = task.state[rows], task.action[rows]
    return {
        "target": np.full(len(state), target.name, object),
        "state": state,
        "state_name": np.array(task.states, object)[state],
        "action": np.array(task.actions, object)[action],
        "next_state": np.ma.masked_equal(task.next_state[rows], END),
        "probability": task.probability[rows],
        "reward": target.reward[rows],
        "gamma": target.discount[rows],
        "b": task.behaviour[state, action],
        "pi": target.policy[state, action],
        "start": task.start[state],
    }


def _by_item(task: Model, k: int, cases: Columns, **by_item: Floats) -> Columns:
    """Returns a row for each of `cases` and each item that target k can learn.

    An array of `by_item` is case × item, or has the same for all cases.
    """
    state, action = np.divmod(np.arange(task.item_count), task.items_per_state)
    exists = np.bincount(task.item, minlength=task.item_count) > 0
    items = np.flatnonzero(task.targets[k].active[state] & exists)
    names = {"state": state}
    if task.action_values:
        names["action"] = np.array(task.actions, object)[action]
    count = len(next(iter(cases.values())))
    columns = {name: values.repeat(len(items)) for name, values in cases.items()}
    columns["target"] = np.full(count * len(items), task.targets[k].name, object)
    for name, values in (names | {"true": task.values[k]} | by_item).items():
        columns[name] = np.broadcast_to(values[..., items], (count, len(items))).ravel()
    return columns


def _as_measured(task: Model, k: int, values: Floats) -> Floats:
    """Returns case × item of target k's estimates, which are centred for average reward."""
    if not task.average_reward:
        return values
    return values - (values @ task.weighting(task.targets[k]))[:, np.newaxis]


def _in_order_of(name: str, parts: list[Columns]) -> Columns:
    table = concatenate(parts)
    return take(table, np.argsort(table[name], kind="stable"))


def _values(task: Model, features: Floats, best: list[Floats]) -> Columns:
    """Returns the table `values`, given each target's best weights for each set of features."""
    runs = {"run": np.arange(len(features))}
    by_target = []
    for k, target in enumerate(task.targets):
        closest = _as_measured(task, k, times_each(features, best[k]))
        by_target.append(_by_item(task, k, runs, best=closest, mu=task.weighting(target)))
    return _in_order_of("run", by_target)


def _learned_values(source: MdpSource, label: Label, instance: int, run: int) -> Columns:
    """Returns an instance's values at four times in one run."""
    task = source.model
    parameters = label.parameters_at(label.rows_of(np.array([instance])))
    features, length = source.sampler.features(run), source.sampler.length(run)
    steps = np.unique([0, length // 100, length // 40, length])
    weights = [[initial_weights(task, features)] * len(task.targets)]
    for step in steps[1:].tolist():
        weights.append(list(source.shortened(step).last_weights(label, parameters, run)))
    finite = np.asarray(np.isfinite(weights).all(axis=2, keepdims=True))
    values = np.where(finite, weights, 0) @ features.T
    cases = {"instance": np.full_like(steps, instance), "run": np.full_like(steps, run)}
    by_target = []
    for k in range(len(task.targets)):
        learned = np.where(finite[:, k], _as_measured(task, k, values[:, k]), np.inf)
        by_target.append(_by_item(task, k, cases | {"step": steps}, value=learned))
    return _in_order_of("step", by_target)


class _ExactErrors:
    """Solves a task for a stack of feature sets. Weights come as a stack for each target."""

    def __init__(self, task: Model, chosen: ChosenMeasures, features: Floats) -> None:
        self.task = task
        self.features = features
        self.custom_measures = chosen.custom
        self.measures = measures = stored_measures(chosen.names)
        self.solvers = [Solver(self.task, target, features) for target in self.task.targets]
        self.unknown = [np.full_like(features[:, 0], np.nan)] * len(self.solvers)
        self.forms = {
            measure: [exact_form(measure, self.task, k, features) for k in range(len(self.solvers))]
            for measure in measures
            if measure not in self.custom_measures and MEASURES[measure].variable == "w"
        }
        # Only a Euclidean norm has a formula for its lowest.
        self.best = dict.fromkeys(measures, self.unknown) | {
            measure: [best_weights(*form) for form in forms]
            for measure, forms in self.forms.items()
            if MEASURES[measure].norm == 2
        }

    def _error(self, measure: str, k: int, weights: Floats) -> Floats:
        """Returns target k's error for each set of features. It is NaN for unknown weights."""
        if measure in self.forms:
            return norm_by_run(measure, self.forms[measure][k], weights)
        errors = np.full(len(weights), np.nan)
        custom = self.custom_measures.get(measure)
        if custom is None or custom.takes_state:  # Only the weights are solved for.
            return errors
        for run in np.flatnonzero(~np.isnan(weights).any(axis=1)):
            task = MeasuredTask(self.task, k, self.features[run])
            (errors[run],) = custom.errors(task, {"w": weights[[run]]})
        return errors

    def _mean_error(self, measure: str, weights: list[Floats]) -> Floats:
        return np.mean([self._error(measure, *each) for each in enumerate(weights)], axis=0)

    @cached_property
    def _lowest(self) -> Columns:
        """Returns the lowest error that any weights have, by each measure."""
        by_measure = self.best.items()
        return {of_measure(m, "best_error"): self._mean_error(m, best) for m, best in by_measure}

    @property
    def column_names(self) -> list[str]:
        errors = (of_measure(measure, "fixed_point_error") for measure in self.measures)
        return [*self._lowest, "stable", *errors]

    def columns(self, winner: Winner) -> Columns:
        """Returns a winner's row for each set of features. A user's rule has no fixed point."""
        weights, stable = self.unknown, np.ma.masked_all(len(self.features), bool)
        if winner.algorithm in CATALOGUE:
            solutions = [each.solve(winner.algorithm, winner.parameters) for each in self.solvers]
            # No update moves the part of the first weights that no state's features can see.
            start = initial_weights(self.task, self.features[0])
            by_target = zip(solutions, self.solvers, strict=True)
            weights = [solution.weights + solver.unused @ start for solution, solver in by_target]
            stable = np.ma.stack([solution.stable for solution in solutions]).all(axis=0)
        errors = {
            of_measure(measure, "fixed_point_error"): self._mean_error(measure, weights)
            for measure in self.measures
        }
        return self._lowest | {"stable": stable} | errors


def _stored(file: Path, exact: _ExactErrors, labels: list[str], runs: int) -> dict[int, Columns]:
    """Returns, by instance, what `exact.columns` gave for these labels' winners in an old table."""
    table = read_columns(file)
    results = {name: table[name] for name in exact.column_names}
    return {
        table["instance"][first].item(): take(results, slice(first, first + len(exact.features)))
        for first in range(0, len(table["instance"]), runs)
        if table["label"][first] in labels
    }


def _fixed_points(
    exact: _ExactErrors, winners: list[Winner], runs: range, known: dict[int, Columns]
) -> Columns:
    """Returns the rows of the table `exact`, one for each winner and run."""
    # The step size moves no fixed point, so winners that differ in nothing else are solved once.
    keys = [(winner.algorithm, *winner.without("alpha").items()) for winner in winners]
    solved = {
        key: known.get(winner.id) or exact.columns(winner)
        for key, winner in dict(zip(keys, winners, strict=True)).items()
    }
    by_set, copies = concatenate([solved[key] for key in keys]), len(runs) // len(exact.features)
    return {
        "instance": np.repeat([winner.id for winner in winners], len(runs)),
        "run": np.tile(runs, len(winners)),
        **{name: values.repeat(copies) for name, values in by_set.items()},
    }


def _with_names(best: Best, table: Columns) -> Columns:
    """Returns the table with each instance's label, algorithm and parameters in front."""
    names = ["instance", "label", "algorithm"]
    renamed = spared(best.parameter_names, [*names, *table])
    named = read_columns(best.folder / "best.parquet", [*names, *best.parameter_names])
    by_id = np.argsort(named["instance"])
    rows = by_id[np.searchsorted(named["instance"], table["instance"], sorter=by_id)]
    return {renamed.get(name, name): values[rows] for name, values in named.items()} | table
