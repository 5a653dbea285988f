"""The tables that come from the task itself: its outcomes, its values and the fixed points."""

from contextlib import closing
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.analysis.budget import is_solvable, solved_runs
from offpolicy.analysis.exact import Solver, best_weights
from offpolicy.common.arrays import Columns, Floats
from offpolicy.engine.sweep import Sweep
from offpolicy.engine.trajectory import record
from offpolicy.experiment.model import Experiment
from offpolicy.simulation.experience import Experience
from offpolicy.store.best import Winner
from offpolicy.store.columns import of_measure
from offpolicy.store.frames import spared, write_frame
from offpolicy.store.parquet import TableWriter
from offpolicy.store.view import View
from offpolicy.tasks.measures import error_form, initial_weights, norm_of, norm_order
from offpolicy.tasks.model import END, Model, Target
from offpolicy.tasks.own_measure import MeasuredTask

# A dense task has millions.
_OUTCOMES_AT_ONCE = 100_000


def write_solutions(view: View, experience: Experience, draft: Path) -> None:
    experiment = experience.experiment
    winners = list({winner.id: winner for winner in view.all_winners}.values())
    task = experiment.task
    with closing(TableWriter(draft / "task.parquet")) as writer:
        for target, first in product(task.targets, range(0, len(task.state), _OUTCOMES_AT_ONCE)):
            writer.write(_outcomes(task, target, slice(first, first + _OUTCOMES_AT_ONCE)))
    write_frame(draft / "learned_values.parquet", _learned_values(view, experience))
    if not is_solvable(experience):
        return
    count = solved_runs(experience, len(winners))
    for folder, runs in (
        (draft, experiment.sweep_range),
        (draft / "rerun", experiment.rerun_range),
    ):
        features = np.array([experience.features(run) for run in runs[:count]])
        # Fixed features are solved once.
        features = features[:1] if np.all(features == features[0]) else features
        table = _fixed_points(view, experiment, winners, features, runs[:count])
        write_frame(folder / "exact.parquet", table)
        if folder == draft:
            write_frame(draft / "values.parquet", _values(task, features))


def _outcomes(task: Model, target: Target, rows: slice) -> Columns:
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


def _by_state(task: Model, k: int, same: dict[str, object], **by_state: Floats) -> pd.DataFrame:
    states = np.flatnonzero(task.targets[k].active)
    where = {"target": task.targets[k].name, "state": states, "true": task.values[k, states]}
    return pd.DataFrame(same | where | {name: values[states] for name, values in by_state.items()})


def _values(task: Model, features: Floats) -> pd.DataFrame:
    return pd.concat(
        [
            _by_state(
                task,
                k,
                {"run": run},
                best=x @ best_weights(*error_form("ve", task, k, x)),
                mu=task.weighting(target),
            )
            for run, x in enumerate(features)
            for k, target in enumerate(task.targets)
        ]
    )


def _learned_values(view: View, experience: Experience) -> pd.DataFrame:
    """The best instance's values at four times in the rerun's first run."""
    experiment = experience.experiment
    task, run = experiment.task, experiment.runs
    winner = view.best_winner()
    label = experiment.labels[winner.label]
    sweep = Sweep(label.program, label.parameters_at(label.rows_of(np.array([winner.id]))))
    whole = experience.run(run)
    features, steps = whole.features, len(whole.outcomes)
    parts = []
    for step in sorted({0, steps // 100, steps // 40, steps}):
        weights = [initial_weights(task, features)] * len(task.targets)
        if step:
            trajectories = record(
                task, whole.first(step), experiment.compiled_measures, np.array([0, step])
            )
            weights = [sweep.final_weights(trajectory)[0] for trajectory in trajectories]
        same: dict[str, object] = {"instance": winner.id, "run": run, "step": step}
        for k, w in enumerate(weights):
            finite = np.isfinite(w).all()
            value = features @ w if finite else np.full(len(features), np.inf)
            parts.append(_by_state(task, k, same, value=value))
    return pd.concat(parts)


def _fixed_points(
    view: View, experiment: Experiment, winners: list[Winner], features: Floats, runs: range
) -> pd.DataFrame:
    """A row for each winner and run. A user's own rule has the best error alone."""
    task, own_measures = experiment.task, experiment.own_measures
    solvers = [Solver(task, target, features) for target in task.targets]
    measures = dict.fromkeys(["ve", *view.measures])
    forms = {
        measure: [[error_form(measure, task, k, x) for x in features] for k in range(len(solvers))]
        for measure in measures
        if measure not in own_measures
    }

    def error(measure: str, k: int, run: int, w: Floats) -> Any:
        if measure in forms:
            return norm_of(measure, forms[measure][k][run], w)
        if np.isnan(w).any():
            return np.nan
        return own_measures[measure].errors(MeasuredTask(task, k, features[run]), w[None])[0]

    def errors(name: str, measure: str, weights: list[Floats]) -> dict[str, Floats]:
        by_target = [
            [error(measure, k, run, w) for run, w in enumerate(own)]
            for k, own in enumerate(weights)
        ]
        return {of_measure(measure, name): np.resize(np.mean(by_target, axis=0), len(runs))}

    unknown = [np.full_like(features[:, 0], np.nan)] * len(solvers)
    lowest: dict[str, Floats] = {}
    for measure in measures:
        best = unknown  # Only a Euclidean norm has a formula for its lowest.
        if measure in forms and norm_order(measure) == 2:
            best = [np.array([best_weights(*form) for form in by_run]) for by_run in forms[measure]]
        lowest |= errors("best_error", measure, best)
    # No update moves the part of the first weights that no state's features can see.
    unmoved = [solver.unused @ initial_weights(task, features[0]) for solver in solvers]
    parts = []
    for winner in winners:
        weights = unknown
        stable = [None] * len(runs)
        if winner.algorithm in CATALOGUE:
            parameters: Any = winner.parameters
            solutions = [solver.solve(winner.algorithm, parameters) for solver in solvers]
            weights = [s.weights + rest for s, rest in zip(solutions, unmoved, strict=True)]
            in_all = np.ma.stack([solution.stable for solution in solutions]).all(axis=0)
            stable = np.ma.resize(in_all, len(runs)).tolist()
        part = {"instance": winner.id, "label": winner.label, "algorithm": winner.algorithm}
        part |= {"run": runs, **lowest, "stable": pd.array(stable, "boolean")}
        for measure in measures:
            part |= errors("fixed_point_error", measure, weights)
        parts.append(pd.DataFrame(part))
    return _with_parameters(view, pd.concat(parts))


def _with_parameters(view: View, table: pd.DataFrame) -> pd.DataFrame:
    """They follow the three columns that name the instance."""
    parameters = view.parameters.rename(columns=spared(view.parameter_names, table.columns))
    order = [*table.columns[:3], *parameters.columns, *table.columns[3:]]
    return table.join(parameters, on="instance")[order]
