"""The tables that come from the task itself: its outcomes, its values and the fixed points."""

from pathlib import Path

import numpy as np

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.analysis.budget import is_solvable, solved_runs
from offpolicy.analysis.exact import Solver, best_weights
from offpolicy.common.arrays import Columns, Floats
from offpolicy.engine.sweep import Sweep
from offpolicy.engine.trajectory import record
from offpolicy.simulation.experience import Experience
from offpolicy.store.columns import of_measure
from offpolicy.store.parquet import concatenate, take, write_table
from offpolicy.store.view import View, rows_of
from offpolicy.tasks.measures import error_form, initial_weights
from offpolicy.tasks.model import END, Model


def write_solutions(view: View, experience: Experience, draft: Path) -> None:
    experiment = experience.experiment
    best = view.table("best")
    winners = take(best, np.sort(np.unique(best["instance"], return_index=True)[1]))
    task = experiment.task
    write_table(draft / "task.parquet", _outcomes(task))
    write_table(draft / "learned_values.parquet", _learned_values(view, experience))
    if not is_solvable(experience):
        return
    count = solved_runs(experience, len(winners["label"]))
    for folder, runs in (
        (draft, experiment.sweep_range),
        (draft / "rerun", experiment.rerun_range),
    ):
        features = np.array([experience.features(run) for run in runs[:count]])
        # Fixed features are solved once.
        features = features[:1] if np.all(features == features[0]) else features
        table = _fixed_points(view, task, winners, features, runs[:count])
        write_table(folder / "exact.parquet", table)
        if folder == draft:
            write_table(draft / "values.parquet", _values(task, features))


def _outcomes(task: Model) -> Columns:
    def of_target(name: str, policy: Floats, reward: Floats, discount: Floats) -> Columns:
        return {
            "target": np.full(len(task.state), name, object),
            "state": task.state,
            "state_name": np.array(task.states, object)[task.state],
            "action": np.array(task.actions, object)[task.action],
            "next_state": np.ma.masked_equal(task.next_state, END),
            "probability": task.probability,
            "reward": reward,
            "gamma": discount,
            "b": task.taken(task.behaviour),
            "pi": task.taken(policy),
            "start": task.start[task.state],
        }

    return concatenate([of_target(t.name, t.policy, t.reward, t.discount) for t in task.targets])


def _by_state(task: Model, k: int, same: dict[str, object], **by_state: Floats) -> Columns:
    states = np.flatnonzero(task.targets[k].active)
    same = same | {"target": task.targets[k].name}
    return {
        **{name: np.full(len(states), value) for name, value in same.items()},
        "state": states,
        "true": task.values[k, states],
        **{name: values[states] for name, values in by_state.items()},
    }


def _values(task: Model, features: Floats) -> Columns:
    return concatenate(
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


def _learned_values(view: View, experience: Experience) -> Columns:
    """The best instance's values at four times in the rerun's first run."""
    experiment = experience.experiment
    task, run = experiment.task, experiment.runs
    winner = view.best_of_sweep()
    label = experiment.labels[winner["label"]]
    sweep = Sweep(label.program, label.parameters_at(label.rows_of(np.array([winner["instance"]]))))
    features = experience.features(run)
    parts = []
    for step in sorted({0, view.steps // 100, view.steps // 40, view.steps}):
        weights = [initial_weights(task, features)] * len(task.targets)
        if step:
            trajectories = record(
                task, experience.run(run).first(step), experiment.measures, np.array([0, step])
            )
            weights = [sweep.final_weights(trajectory)[0] for trajectory in trajectories]
        same = {"instance": winner["instance"], "run": run, "step": step}
        for k, w in enumerate(weights):
            finite = np.isfinite(w).all()
            value = features @ w if finite else np.full(len(features), np.inf)
            parts.append(_by_state(task, k, same, value=value))
    return concatenate(parts)


def _fixed_points(
    view: View, task: Model, winners: Columns, features: Floats, runs: range
) -> Columns:
    """A row for each winner and run. A user's own rule has the best error alone."""
    solvers = [Solver(task, target, features) for target in task.targets]
    forms = {
        measure: [[error_form(measure, task, k, x) for x in features] for k in range(len(solvers))]
        for measure in dict.fromkeys(["ve", *view.about["measures"]])
    }

    def errors(name: str, measure: str, weights: list[Floats]) -> Columns:
        by_target = [
            [np.linalg.norm(m @ w - y) for (m, y), w in zip(by_run, own, strict=True)]
            for by_run, own in zip(forms[measure], weights, strict=True)
        ]
        return {of_measure(measure, name): np.resize(np.mean(by_target, axis=0), len(runs))}

    lowest: Columns = {}
    for measure, by_target in forms.items():
        best = [np.array([best_weights(*form) for form in by_run]) for by_run in by_target]
        lowest |= errors("best_error", measure, best)
    parts = []
    for row in rows_of(winners):
        names = ("instance", "label", "algorithm", *view.parameter_columns)
        part = {name: np.full(len(runs), row[name]) for name in names}
        part |= {"run": np.array(runs), **lowest}
        weights = [np.full_like(features[:, 0], np.nan)] * len(solvers)
        part["stable"] = np.ma.masked_all(len(runs), bool)
        if row["algorithm"] in CATALOGUE:
            solutions = [solver.solve(row["algorithm"], view.parameters(row)) for solver in solvers]
            weights = [solution.weights for solution in solutions]
            part["stable"] = np.resize(np.all([s.stable for s in solutions], axis=0), len(runs))
        for measure in forms:
            part |= errors("fixed_point_error", measure, weights)
        parts.append(part)
    return concatenate(parts)
