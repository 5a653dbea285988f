"""Simulates some instances over some runs, and reduces the errors to a shard's columns."""

import json

import numpy as np

from offpolicy.algorithms.parameters import PARAMETERS
from offpolicy.common.arrays import Columns, Floats, Ints
from offpolicy.engine.trajectory import Trajectory
from offpolicy.experiment.label import Label
from offpolicy.experiment.model import Experiment
from offpolicy.simulation.experience import Experience
from offpolicy.simulation.own_measures import MeasuredSweep
from offpolicy.simulation.stream_sweep import StreamSweep
from offpolicy.store.columns import CRITERIA, of_measure

# A finite error can reach 1e154. Scaled by this, sums of its square stay finite.
_SCALE = 2.0**-32
# An instance whose weights never move is not unstable, whichever way its sum rounds.
_ROUNDING = 1 + 1e-12
_NO_STEP = 1e-100  # A step size at which nothing is learned, and by which a rule may divide.


class Moments:
    """The mean and standard error over runs, of arrays that come one run at a time."""

    def __init__(self, first: Floats) -> None:
        self.count = 1
        # Sums are taken about the first run, so that little cancels in the variance.
        self.origin = first
        self.total, self.squares = np.zeros_like(first), np.zeros_like(first)

    def add(self, values: Floats) -> None:
        self.count += 1
        with np.errstate(invalid="ignore"):
            deviation = values - self.origin
            deviation *= _SCALE
            self.total += deviation
            deviation *= deviation
            self.squares += deviation

    def result(self) -> tuple[Floats, Floats]:
        """Both are inf where a run diverged. One run has no standard error: NaN, stored as null."""
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = self.origin + self.total / self.count / _SCALE
            scatter = np.maximum(self.squares - self.total**2 / self.count, 0)
            stderr = np.sqrt(scatter / (self.count * (self.count - 1))) / _SCALE
        finite = np.isfinite(mean)
        return np.where(finite, mean, np.inf), np.where(finite, stderr, np.inf)


def _moments(by_run: Floats) -> tuple[Floats, Floats]:
    moments = Moments(by_run[0])
    for values in by_run[1:]:
        moments.add(values)
    return moments.result()


class _OwnStart:
    """The error of not learning, for a user's rule, which may set its own first weights."""

    def __init__(self, experiment: Experiment, label: Label, rows: Ints) -> None:
        parameters = label.parameters_at(rows)
        if "alpha" in parameters and "alpha" not in label.program.kernel_parameters:
            parameters["alpha"] = np.full(len(rows), _NO_STEP)
        self.sweep = MeasuredSweep(experiment, label.program, parameters)

    def errors(self, trajectories: list[Trajectory]) -> Floats:
        """Measure × instance, after a first update with no reward and no step size."""
        first = [trajectory.first_update_without_reward() for trajectory in trajectories]
        return np.nan_to_num(self.sweep.error_sums(first)[:, 1], posinf=0)


def simulate(
    experience: Experience, label: Label, rows: Ints, runs: range
) -> tuple[Columns, dict[str, float]]:
    """A shard's columns, and each measure's mean error at step 0."""
    experiment = experience.experiment
    schedule, measures = experiment.schedule, experiment.measures
    bins, count, final_start = schedule.bin_edges, schedule.evaluations, schedule.final_start
    last = int(np.searchsorted(experience.edges, final_start))
    sweep = MeasuredSweep(experiment, label.program, label.parameters_at(rows))
    on_stream = StreamSweep(experiment, label, rows) if experiment.stream else None

    scores = np.empty((len(runs), len(CRITERIA), len(measures), len(rows)))
    initial = np.empty((len(runs), len(measures)))
    own_start = _OwnStart(experiment, label, rows) if label.program.own else None
    own_initial = np.zeros((len(measures), len(rows)))
    curves = None
    for position, run in enumerate(runs):
        if on_stream:
            sums, initial[position], trajectories = on_stream.scored(run)
        else:
            trajectories = experience.trajectories(run)
            sums = sweep.error_sums(trajectories)
            initial[position] = sweep.initial_errors(trajectories)
        if own_start and trajectories:
            own_initial += own_start.errors(trajectories) / len(runs)
        scores[position, 0] = _in_order(sums) / count
        scores[position, 1] = _in_order(sums[:, last:]) / (count - final_start)
        if len(experience.edges) > len(bins):  # The start of `final` has split a bin in two.
            sums[:, last - 1] += sums[:, last]
            sums = np.delete(sums, last, axis=1)
        if curves is None:
            curves = Moments(sums)
        else:
            curves.add(sums)
    assert curves is not None
    curve_mean, curve_stderr = (part / np.diff(bins)[:, None] for part in curves.result())
    mean, stderr = _moments(scores)
    initial_errors = dict(zip(measures, initial.mean(axis=0).tolist(), strict=True))

    columns = identity(label, rows)
    columns["diverged_runs"] = np.isinf(scores[:, 0, 0]).sum(axis=0)
    for m, measure in enumerate(measures):
        not_learning = np.maximum(initial_errors[measure], own_initial[m])
        own: Columns = {"unstable": mean[0, m] > not_learning * _ROUNDING}
        for c, criterion in enumerate(CRITERIA):
            own[f"{criterion}_mean"], own[f"{criterion}_stderr"] = mean[c, m], stderr[c, m]
            own[criterion] = scores[:, c, m].T
        own["curve_mean"], own["curve_stderr"] = curve_mean[m].T, curve_stderr[m].T
        columns |= {of_measure(measure, name): values for name, values in own.items()}
    if "ve" not in measures:
        columns |= {name: np.ma.masked_all_like(values) for name, values in own.items()}
    return columns, initial_errors


def _in_order(sums: Floats) -> Floats:
    """The sum over segments. NumPy would add in another order for a lone instance."""
    return sums.cumsum(axis=1)[:, -1] if sums.shape[2] == 1 else sums.sum(axis=1)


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
