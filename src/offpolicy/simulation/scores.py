"""Simulates some instances over some runs, and reduces their errors to a shard's columns."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from offpolicy.algorithms.parameters import PARAMETERS
from offpolicy.common.arrays import Bools, Columns, Floats, Ints
from offpolicy.experiment.label import Label
from offpolicy.experiment.schedule import CRITERIA, Schedule
from offpolicy.measures.returns import ReturnFacts
from offpolicy.simulation.moments import Moments, pooled, pooled_mean, sum_in_order
from offpolicy.simulation.source import RunErrors, Source
from offpolicy.store.columns import of_measure, stored_measures

# An instance whose weights never move is not unstable, whichever way its sum rounds.
_ROUNDING = 1 + 1e-12
_NO_STEP = 1e-100  # A step size at which nothing is learned, and by which a rule may divide.
_RULE_START = "own_start_error"  # A shard's column for the error that a rule starts itself from.


def simulate(
    source: Source, label: Label, rows: Ints, runs: range
) -> tuple[Columns, dict[str, Any]]:
    """Returns a shard's columns for these rows of a label, and what holds for all instances."""
    measures = source.measures.names
    tally = _Tally(source.schedule, len(runs), len(measures), len(rows))
    for errors in source.errors(label, label.parameters_at(rows), runs, _not_learning(label, rows)):
        tally.add(errors)

    initial_errors = dict(zip(measures, tally.initial.mean(axis=0).tolist(), strict=True))
    columns = _identity(label, rows)
    columns["first_run"] = np.full(len(rows), runs.start)
    columns["diverged_runs"] = np.isinf(tally.scores["auc"][:, 0]).sum(axis=0)
    by_measure = dict(zip(measures, tally.columns_by_measure(), strict=True))
    if "ve" not in measures:  # Its columns are always there.
        like = by_measure[measures[-1]]
        by_measure["ve"] = {name: np.ma.masked_all_like(values) for name, values in like.items()}
    for measure, results in by_measure.items():
        columns |= {of_measure(measure, name): values for name, values in results.items()}
    return columns, {"initial_errors": initial_errors, "returns": tally.returns}


def _not_learning(label: Label, rows: Ints) -> Columns | None:
    """Returns the instances of a user's rule with no step size, or None for a built-in rule.

    A user's rule may set its own first weights. One update of these instances shows them.
    """
    if not label.program.user_rule:
        return None
    parameters = label.parameters_at(rows)
    if "alpha" in parameters and "alpha" not in label.program.kernel_parameters:
        parameters["alpha"] = np.full(len(rows), _NO_STEP)
    return parameters


class _Tally:
    """Collects each run's scores, and the mean learning curve, as the runs come in."""

    def __init__(self, schedule: Schedule, runs: int, measures: int, instances: int) -> None:
        self.schedule = schedule
        # For each criterion, run × measure × instance.
        self.scores = {name: np.empty((runs, measures, instances)) for name in CRITERIA}
        self.initial = np.empty((runs, measures))
        self.rule_start = np.zeros((measures, instances))  # The mean over the runs.
        self.curves = Moments()
        self.returns: list[ReturnFacts] = []
        edges = schedule.edges
        self.first_final_segment = int(np.searchsorted(edges, schedule.final_start))
        self.final_splits_a_bin = len(edges) > len(schedule.bin_edges)
        self.final_evaluations = schedule.evaluations - schedule.final_start

    def add(self, errors: RunErrors) -> None:
        """Takes in the next runs. Their sums are overwritten."""
        sums, final = errors.sums, self.first_final_segment
        runs = slice(self.curves.count, self.curves.count + len(sums))
        self.initial[runs] = errors.initial
        self.returns += errors.returns
        if errors.rule_start is not None:
            for of_one_run in np.nan_to_num(errors.rule_start, posinf=0):
                self.rule_start += of_one_run / len(self.initial)
        self.scores["auc"][runs] = sum_in_order(sums, axis=2) / self.schedule.evaluations
        final_sums = sum_in_order(sums[:, :, final:].copy(), axis=2)
        self.scores["final"][runs] = final_sums / self.final_evaluations
        if self.final_splits_a_bin:
            sums[:, :, final - 1] += sums[:, :, final]
            sums = np.delete(sums, final, axis=2)
        self.curves.add(sums)

    def columns_by_measure(self) -> list[Columns]:
        """Returns each measure's columns, which have a row for each instance."""
        bin_widths = np.diff(self.schedule.bin_edges)[:, np.newaxis]
        curve_mean, curve_stderr = self.curves.result()
        stacked = np.stack([self.scores[criterion] for criterion in CRITERIA], axis=1)
        mean, stderr = Moments().add(stacked).result()
        tables = []
        for m, initial in enumerate(self.initial.mean(axis=0)):
            columns: Columns = {"unstable": _unstable(mean[0, m], initial, self.rule_start[m])}
            for c, criterion in enumerate(CRITERIA):
                columns[f"{criterion}_mean"] = mean[c, m]
                columns[f"{criterion}_stderr"] = stderr[c, m]
                columns[criterion] = self.scores[criterion][:, m].T
            columns["curve_mean"] = (curve_mean[m] / bin_widths).T
            columns["curve_stderr"] = (curve_stderr[m] / bin_widths).T
            columns[_RULE_START] = self.rule_start[m]
            tables.append(columns)
        return tables


def _unstable(auc_mean: Floats, initial_error: float, rule_start_error: Floats) -> Bools:
    """Tells which instances did worse than if they had stayed where they started."""
    return auc_mean > np.maximum(initial_error, rule_start_error) * _ROUNDING


def over_all_runs(
    counts: Sequence[int], parts: list[Columns], initial_errors: dict[str, float]
) -> Columns:
    """Joins some instances' columns from each part of the runs. `counts` are the parts' runs."""
    if len(parts) == 1:
        return parts[0]

    def by_part(measure: str, name: str) -> list[Floats]:
        return [part[of_measure(measure, name)] for part in parts]

    columns = parts[0] | {"diverged_runs": np.sum([p["diverged_runs"] for p in parts], axis=0)}
    for measure in stored_measures(initial_errors):
        joined: Columns = {name: np.hstack(by_part(measure, name)) for name in CRITERIA}
        if measure in initial_errors:
            for name in (*CRITERIA, "curve"):
                mean, stderr = f"{name}_mean", f"{name}_stderr"
                means, stderrs = by_part(measure, mean), by_part(measure, stderr)
                joined[mean], joined[stderr] = pooled(counts, means, stderrs)
            start = joined[_RULE_START] = pooled_mean(counts, by_part(measure, _RULE_START))
            joined["unstable"] = _unstable(joined["auc_mean"], initial_errors[measure], start)
        columns |= {of_measure(measure, name): values for name, values in joined.items()}
    return columns


def _identity(label: Label, rows: Ints) -> Columns:
    """Returns the columns that say which instances these are. Unusual parameters share one."""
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
