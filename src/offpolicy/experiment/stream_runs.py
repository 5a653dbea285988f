"""Reads an experiment's runs and measures where its task is a stream.

Each kind of stream has a function here that splits it into runs, and says how to record it.
"""

import itertools
from dataclasses import replace

import numpy as np

from offpolicy.common.digests import digest
from offpolicy.experiment.experiment import Experiment, Rollout, TaskRecord
from offpolicy.experiment.logged_coding import coded_size
from offpolicy.experiment.logged_runs import RunRequest
from offpolicy.experiment.logged_stream import StreamRuns, keys_of_stored_steps, runs_of_a_log
from offpolicy.experiment.measure_keys import read_measures
from offpolicy.experiment.size_keys import (
    DEFAULT_RUNS,
    DEFAULT_STEPS,
    MAX_RUNS,
    MAX_STEPS,
    read_count,
    read_episodes,
    read_schedule,
)
from offpolicy.inputs.entry import Entry
from offpolicy.measures.catalogue import MEASURES, RETURN_ERROR, needing
from offpolicy.measures.chosen import ChosenMeasures
from offpolicy.measures.returns import LEAST_DISCOUNT
from offpolicy.tasks.gymnasium.environment_keys import EnvironmentKeys
from offpolicy.tasks.gymnasium.preparing import rolled_out
from offpolicy.tasks.gymnasium.rolled_out import RolledOut
from offpolicy.tasks.logs.stream_log import LogQuestion
from offpolicy.tasks.streams.car_keys import CarKeys
from offpolicy.tasks.streams.coding_keys import coding_as_keys
from offpolicy.tasks.streams.mountain_car import MountainCar, driven_steps
from offpolicy.tasks.streams.steps import WIDEST_DENSE
from offpolicy.tasks.streams.stream import HEAD_STEPS, Stream, generator_of
from offpolicy.tasks.task import StreamKeys

_HELD_OUT_BYTES = 64 << 20  # They are in memory all at once.
_MOST_HELD_OUT_IF_WIDE = 50_000  # Each evaluation then goes over them all.
_HELD_OUT_FOR_EACH_FEATURE = 20
_DEFAULT_EVALUATIONS = 200
_STEPS_IN_A_ROLLOUT = 100  # A guess, for the estimate of cost.
_SIMULATED = {"rerun_trajectories": "sampled", "rerun_features": "fixed"}


def read_stream_runs(name: str, seed: int, task: StreamKeys, keys: dict[str, Entry]) -> Experiment:
    """Returns the experiment, still without its labels."""
    for key in ("features", "transitions"):
        if key in keys:
            raise keys[key].error(
                "is for a task with states. A stream has its own: remove this key."
            )
    episodes = read_episodes(keys)
    if episodes and isinstance(task, EnvironmentKeys):
        raise keys["episodes"].error("an environment is rolled out by steps. Give `steps` instead.")
    measures = _read_measures(task, keys)
    request = RunRequest(
        runs=read_count(keys, "runs", MAX_RUNS),
        rerun_runs=read_count(keys, "rerun_runs", MAX_RUNS, fewest=0),
        steps=read_count(keys, "steps", MAX_STEPS),
        episodes=episodes,
        holds_out=bool(needing("held_out", measures.names)),
        default_runs=DEFAULT_RUNS,
    )

    if isinstance(task, LogQuestion):
        given = runs_of_a_log(task, request, keys)
    elif request.rerun_runs == 0:
        raise keys["rerun_runs"].error("0 is for logs that have no runs to spare. Give 1 or more.")
    elif isinstance(task, CarKeys):
        given = _of_mountain_car(task, request, seed, episodes)
    else:
        needs_values = bool(needing("values", measures.names))
        given = _of_an_environment(task, request, seed, needs_values)

    stream = given.stream
    if request.holds_out:
        held_out = _held_out(stream, given.spare, measures, keys)
        stream = replace(stream, held_out=held_out)
        if RETURN_ERROR in measures.names and not given.has_returns(held_out):
            measures = _without_returns(measures, keys)
        if measures.select_by in ("pbe", "neu"):
            _warn_of_few_steps(stream, keys)
    every = 1 if episodes else _default_every(stream, given.steps)
    schedule = read_schedule(keys, given.steps, episodes, every)
    record = given.record
    if not episodes:  # Its default may not be 1.
        record = replace(record, keys=record.keys | {"evaluate_every": schedule.every})
    rollout = _rollout(stream) if isinstance(stream, RolledOut) else None
    return Experiment(
        name,
        stream,
        record,
        given.runs,
        given.rerun_runs,
        schedule,
        seed,
        measures,
        rollout=rollout,
    )


def _of_mountain_car(
    car: CarKeys, request: RunRequest, seed: int, episodes: int | None
) -> StreamRuns:
    """Simulates the runs whenever they are read, so the record needs only the task's keys."""
    first_steps = next(driven_steps(car.coding, car.epsilon, generator_of(seed, 0)))
    stream = MountainCar(
        name=car.name,
        size=car.coding.size,
        active=car.coding.active,
        head=first_steps[:HEAD_STEPS].copy(),
        coding=car.coding,
        epsilon=car.epsilon,
        seed=seed,
    )
    runs = request.runs or DEFAULT_RUNS
    steps = _steps_in_episodes(stream, episodes) if episodes else request.steps or DEFAULT_STEPS
    record = TaskRecord({"task": car.description}, digest(car.description), _SIMULATED)
    rerun_runs = request.rerun_runs or runs
    return StreamRuns(stream, record, runs, rerun_runs, steps, request.length(steps) - steps)


def _of_an_environment(
    environment: EnvironmentKeys, request: RunRequest, seed: int, needs_values: bool
) -> StreamRuns:
    """Leaves the runs to the `rollout` step. The record reads what that writes as a log."""
    runs = request.runs or DEFAULT_RUNS
    rerun_runs = request.rerun_runs or runs
    steps = request.steps or DEFAULT_STEPS
    length = request.length(steps)
    stream = rolled_out(environment, seed, runs + rerun_runs, length, needs_values)
    stream_bytes = stream.runs * length * stream.dtype.itemsize
    task = keys_of_stored_steps(stream, stream.size, needs_values)
    # The stored steps have features. `predict` needs to know what made them of observations.
    made_by = coding_as_keys(stream.coding) if stream.coding else "a function"
    record = TaskRecord(
        {"task": task}, "", _SIMULATED, stream_bytes=stream_bytes, notes={"features": made_by}
    )
    return StreamRuns(stream, record, runs, rerun_runs, steps, length - steps)


def _rollout(stream: RolledOut) -> Rollout:
    steps = stream.runs * stream.length + stream.states * stream.rollouts * _STEPS_IN_A_ROLLOUT
    return Rollout(stream.files, digest(stream.key, stream.code_key), steps)


def _default_every(stream: Stream, steps: int) -> int:
    """Returns the steps between evaluations. With many features, one costs far more than a step."""
    is_large = stream.is_wide or stream.is_long(steps)
    return max(1, steps // _DEFAULT_EVALUATIONS) if is_large else 1


def _steps_in_episodes(stream: Stream, episodes: int) -> int:
    """Estimates the steps that so many episodes take, from the start of the first run."""
    gamma = np.concatenate([steps["gamma"] for steps in itertools.islice(stream.chunks(0), 8)])
    return int(episodes * len(gamma) / max(1, int(np.sum(gamma == 0)))) + 1


def _default_measures(task: StreamKeys) -> list[str]:
    """Returns what is measured if the experiment does not say. The first of them selects."""
    if not isinstance(task, LogQuestion) or task.log.evaluations:
        return ["ve"]
    return [RETURN_ERROR, "pbe" if coded_size(task.log) <= WIDEST_DENSE else "neu"]


def _read_measures(task: StreamKeys, keys: dict[str, Entry]) -> ChosenMeasures:
    """Reads `measures`, and refuses those that this stream cannot give."""
    lacks_values = isinstance(task, LogQuestion) and not task.log.evaluations
    measures = read_measures(keys, None, _default_measures(task))
    for name in measures.names:
        if MEASURES[name].sampled_form is None:
            raise keys["measures"].error(
                f"{name} needs a model of the task, which a stream lacks. Use pbe."
            )
        if MEASURES[name].needs == "values" and lacks_values:
            raise keys["measures"].error(
                f"{name} needs true values. Add `evaluation: FILE` to the task, or measure "
                f"{RETURN_ERROR}."
            )
    return measures


def _without_returns(measures: ChosenMeasures, keys: dict[str, Entry]) -> ChosenMeasures:
    """Drops the return error from the default measures, of a log that has no return to hold out."""
    problem = (
        "in some run, no held-out step's return is complete: no episode ends there, and the "
        f"discount does not fall below {LEAST_DISCOUNT:g} before the log breaks off."
    )
    cure = "Lower `gamma`, or use fewer and longer runs."
    if "measures" in keys or ("select_by" in keys and measures.select_by == RETURN_ERROR):
        raise keys.get("measures", keys["task"]).error(f"{problem} {cure}")
    (other,) = (name for name in measures.names if name != RETURN_ERROR)
    if "select_by" not in keys:
        keys["task"].warn(f"{problem} So {other} selects, which may pick poor values. {cure}")
    return replace(measures, names=(other,), select_by=other)


def _held_out(stream: Stream, spare: int, measures: ChosenMeasures, keys: dict[str, Entry]) -> int:
    """Returns how many of a run's spare steps are held out to measure on."""
    count = min(spare, _HELD_OUT_BYTES // stream.dtype.itemsize)
    if stream.size > WIDEST_DENSE:
        for name in measures.names:
            if instead := MEASURES[name].if_too_wide:
                raise keys["measures"].error(
                    f"{name} needs a factor of features × features, and {stream.size:,} are past "
                    f"the limit of {WIDEST_DENSE:,}. Measure {instead}, which has the same zero."
                )
        return min(count, _MOST_HELD_OUT_IF_WIDE)
    return count


def _warn_of_few_steps(stream: Stream, keys: dict[str, Entry]) -> None:
    """Warns if the expected update, whose noise grows with the features, cannot be estimated."""
    if stream.size <= WIDEST_DENSE and stream.held_out < _HELD_OUT_FOR_EACH_FEATURE * stream.size:
        keys["task"].warn(
            f"{stream.held_out:,} held-out steps a run are few for {stream.size:,} features, so "
            "the estimated error is largely noise. Use longer runs, or measure against true values."
        )
