"""Simulates some instances over some runs, and reduces the errors to a shard's columns."""

import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from offpolicy.algorithms.parameters import PARAMETERS
from offpolicy.common.arrays import Bools, Columns, Floats, Ints
from offpolicy.common.errors import InputError
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.simulation.mdp_scoring import MeasuredSweep
from offpolicy.simulation.mdp_source import Experience
from offpolicy.simulation.moments import Moments, pooled, pooled_mean, sum_in_order
from offpolicy.simulation.stream_scoring import StreamSweep
from offpolicy.store.columns import CRITERIA, of_measure, stored_measures

# An instance whose weights never move is not unstable, whichever way its sum rounds.
_ROUNDING = 1 + 1e-12
_SUMS_AT_ONCE = 200_000  # They stay in the cache while their moments are taken.
_FEWEST_RUNS = 8  # Enough to fill the lanes, for instances that are few enough to gain by it.
_FEW_INSTANCES = 256
_NO_STEP = 1e-100  # A step size at which nothing is learned, and by which a rule may divide.


# Of some runs: their sums, their errors at step 0, and the errors of each instance's own start.
# A user's rule may set its first weights, which a first update with no reward or step size shows.
Scored = tuple[Floats, Floats, Floats | None]


def _not_learning(label: Label, rows: Ints) -> Columns:
    parameters = label.parameters_at(rows)
    if "alpha" in parameters and "alpha" not in label.program.kernel_parameters:
        parameters["alpha"] = np.full(len(rows), _NO_STEP)
    return parameters


def _first_updates(trajectories: list[Trajectory]) -> list[Trajectory]:
    return [trajectory.first_update_without_reward() for trajectory in trajectories]


def _own_start(sums: Callable[..., Floats], *arguments: Any) -> Floats | None:
    """Returns the errors after the made-up first update, unless the rule will not make that."""
    try:
        return sums(*arguments)[..., 1, :]
    except InputError:  # As from `assert alpha > 1e-9`.
        return None


def _scored_on_stream(
    experiment: Experiment, label: Label, rows: Ints, runs: range
) -> Iterator[Scored]:
    sweep, start = StreamSweep(experiment, label, label.parameters_at(rows)), None
    if label.program.user_rule:
        start = StreamSweep(experiment, label, _not_learning(label, rows))
    for run in map(sweep.experience.in_chunks, runs):
        trajectories, own_start = sweep.trajectories(run), None
        if start:
            first = _first_updates(trajectories or start.trajectories(run))
            own_start = _own_start(start.error_sums, run.first_update_without_reward(), first)
        initial = run.measures.errors(np.zeros((1, len(run.measures.columns)))).T
        yield sweep.error_sums(run, trajectories)[np.newaxis], initial, own_start


def _scored(experience: Experience, label: Label, rows: Ints, runs: range) -> Iterator[Scored]:
    """Yields the scores of some runs at a time."""
    experiment, start = experience.experiment, None
    if experiment.stream:
        yield from _scored_on_stream(experiment, label, rows, runs)
        return
    if label.program.user_rule:
        start = MeasuredSweep(experiment, label.program, _not_learning(label, rows))
    sweep = MeasuredSweep(experiment, label.program, label.parameters_at(rows))
    size = _SUMS_AT_ONCE // (len(experiment.measures) * len(experience.edges) * len(rows))
    if len(rows) <= _FEW_INSTANCES:
        size = max(size - size % _FEWEST_RUNS, _FEWEST_RUNS)
    for batch in experience.batches(runs):
        for first in range(0, len(batch[0].runs), size or 1):
            some = [trajectory.sliced(first, first + (size or 1)) for trajectory in batch]
            own_start = _own_start(start.sums_by_run, _first_updates(some)) if start else None
            yield sweep.sums_by_run(some), sweep.initial_errors(some), own_start


def simulate(
    experience: Experience, label: Label, rows: Ints, runs: range
) -> tuple[Columns, dict[str, float]]:
    """A shard's columns, and each measure's mean error at step 0."""
    experiment = experience.experiment
    schedule, measures = experiment.schedule, experiment.measures
    bins, count, final_start = schedule.bin_edges, schedule.evaluations, schedule.final_start
    last = int(np.searchsorted(experience.edges, final_start))

    scores = np.empty((len(runs), len(CRITERIA), len(measures), len(rows)))
    initial = np.empty((len(runs), len(measures)))
    own_initial = np.zeros((len(measures), len(rows)))
    curves = Moments()
    for sums, at_start, own_start in _scored(experience, label, rows, runs):
        own_runs = slice(curves.count, curves.count + len(sums))
        initial[own_runs] = at_start
        if own_start is not None:
            for errors in np.nan_to_num(own_start, posinf=0).reshape(-1, *own_initial.shape):
                own_initial += errors / len(runs)
        scores[own_runs, 0] = sum_in_order(sums, axis=2) / count
        scores[own_runs, 1] = sum_in_order(sums[:, :, last:].copy(), axis=2) / (count - final_start)
        if len(experience.edges) > len(bins):  # The start of `final` has split a bin in two.
            sums[:, :, last - 1] += sums[:, :, last]
            sums = np.delete(sums, last, axis=2)
        curves.add(sums)
    curve_mean, curve_stderr = (part / np.diff(bins)[:, None] for part in curves.result())
    mean, stderr = Moments().add(scores.copy()).result()
    initial_errors = dict(zip(measures, initial.mean(axis=0).tolist(), strict=True))

    columns = identity(label, rows)
    columns["first_run"] = np.full(len(rows), runs.start)
    columns["diverged_runs"] = np.isinf(scores[:, 0, 0]).sum(axis=0)
    for m, measure in enumerate(measures):
        own: Columns = {"unstable": _unstable(mean[0, m], initial_errors[measure], own_initial[m])}
        for c, criterion in enumerate(CRITERIA):
            own[f"{criterion}_mean"], own[f"{criterion}_stderr"] = mean[c, m], stderr[c, m]
            own[criterion] = scores[:, c, m].T
        own["curve_mean"], own["curve_stderr"] = curve_mean[m].T, curve_stderr[m].T
        own["own_start_error"] = own_initial[m]
        columns |= {of_measure(measure, name): values for name, values in own.items()}
    if "ve" not in measures:
        columns |= {name: np.ma.masked_all_like(values) for name, values in own.items()}
    return columns, initial_errors


def _unstable(auc_mean: Floats, initial_error: float, own_start_error: Floats) -> Bools:
    return auc_mean > np.maximum(initial_error, own_start_error) * _ROUNDING


def over_all_runs(
    experiment: Experiment, counts: list[int], parts: list[Columns], initial: dict[str, float]
) -> Columns:
    """From some instances' columns for each part of the runs, which has so many of them."""
    if len(parts) == 1:
        return parts[0]

    def each(measure: str, name: str) -> list[Floats]:
        return [part[of_measure(measure, name)] for part in parts]

    columns = parts[0] | {"diverged_runs": np.sum([p["diverged_runs"] for p in parts], axis=0)}
    for measure in stored_measures(experiment):
        own: Columns = {criterion: np.hstack(each(measure, criterion)) for criterion in CRITERIA}
        if measure in experiment.measures:
            for mean, stderr in (
                (f"{name}_mean", f"{name}_stderr") for name in (*CRITERIA, "curve")
            ):
                own[mean], own[stderr] = pooled(counts, each(measure, mean), each(measure, stderr))
            start = own["own_start_error"] = pooled_mean(counts, each(measure, "own_start_error"))
            own["unstable"] = _unstable(own["auc_mean"], initial[measure], start)
        columns |= {of_measure(measure, name): values for name, values in own.items()}
    return columns


def identity(label: Label, rows: Ints) -> Columns:
    """The columns that say which instances these are. A rule's own parameters share one."""
    parameters = label.parameters_at(rows)
    others = {name: v.tolist() for name, v in parameters.items() if name not in PARAMETERS}
    encoded = [json.dumps({name: others[name][i] for name in others}) for i in range(len(rows))]
    return {
        "instance": label.ids[rows],
        "label": np.full(len(rows), label.name, object),
        "algorithm": np.full(len(rows), label.algorithm, object),
        **{name: parameters.get(name, np.full(len(rows), np.nan)) for name in PARAMETERS},
        "other_parameters": np.array(encoded, object),
    }
