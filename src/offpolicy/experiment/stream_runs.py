"""Reads an experiment's runs and measures where its task is a stream.

Each kind of stream has a function here that splits it into runs, and says how to record it.
"""

import itertools
from dataclasses import replace

import numpy as np

from offpolicy.common.digests import digest
from offpolicy.experiment.experiment import Experiment, Rollout, TaskRecord
from offpolicy.experiment.logged_runs import RunRequest
from offpolicy.experiment.logged_samples import with_stored_second_samples
from offpolicy.experiment.logged_stream import StreamRuns, keys_of_stored_steps, runs_of_a_log
from offpolicy.experiment.rule_needs import draws_again
from offpolicy.experiment.size_keys import (
    DEFAULT_RUNS,
    DEFAULT_STEPS,
    MAX_RUNS,
    MAX_STEPS,
    read_count,
    read_episodes,
    read_schedule,
)
from offpolicy.experiment.stream_measures import fitted_to_stream, read_stream_measures
from offpolicy.inputs.entry import Entry
from offpolicy.measures.catalogue import needing
from offpolicy.tasks.gymnasium.environment_keys import EnvironmentKeys
from offpolicy.tasks.gymnasium.player import blaming
from offpolicy.tasks.gymnasium.preparing import rolled_out
from offpolicy.tasks.gymnasium.rolled_out import RolledOut
from offpolicy.tasks.gymnasium.trial import with_second_samples
from offpolicy.tasks.logs.stream_log import LogQuestion
from offpolicy.tasks.streams.car_keys import CarKeys
from offpolicy.tasks.streams.coding_keys import coding_as_keys
from offpolicy.tasks.streams.mountain_car import ACTIONS, MountainCar
from offpolicy.tasks.streams.stream import Stream
from offpolicy.tasks.task import StreamKeys

_DEFAULT_EVALUATIONS = 200
_STEPS_IN_A_ROLLOUT, _STEPS_FOR_A_SECOND_SAMPLE = 100, 30  # Guesses, for the estimate of cost.
_NEEDS_THE_STATE = (
    "draws a second transition from a state (`t.again`, or `double`), and this environment cannot "
    "give one. Remove it, or mend this"
)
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
    measures = read_stream_measures(task, keys)
    request = RunRequest(
        runs=read_count(keys, "runs", MAX_RUNS),
        rerun_runs=read_count(keys, "rerun_runs", MAX_RUNS, fewest=0),
        steps=read_count(keys, "steps", MAX_STEPS),
        episodes=episodes,
        holds_out=bool(needing("held_out", measures.names)),
        default_runs=DEFAULT_RUNS,
    )

    if isinstance(task, LogQuestion):
        given = with_stored_second_samples(runs_of_a_log(task, request, keys), task)
    elif request.rerun_runs == 0:
        raise keys["rerun_runs"].error("0 is for logs that have no runs to spare. Give 1 or more.")
    elif isinstance(task, CarKeys):
        given = _of_mountain_car(task, request, seed, keys)
    else:
        needs_values = bool(needing("values", measures.names))
        given = _of_an_environment(task, request, seed, needs_values)

    stream, measures = fitted_to_stream(given, measures, keys)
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


def with_any_second_samples(experiment: Experiment, task: Entry) -> Experiment:
    """Returns the experiment with second samples, if a rule asks a simulator for them."""
    stream = experiment.data
    if not isinstance(stream, MountainCar | RolledOut):
        return experiment
    asking = [name for name, label in experiment.labels.items() if draws_again(label.program)]
    if not asking:
        return experiment
    if isinstance(stream, MountainCar):
        return replace(experiment, data=replace(stream, has_second_samples=True).with_head())
    with blaming(f"{task.place}: {asking[0]} {_NEEDS_THE_STATE}"):
        stream = with_second_samples(stream)
    record = replace(experiment.record, stream_bytes=2 * experiment.record.stream_bytes)
    return replace(experiment, data=stream, record=record, rollout=_rollout(stream))


def _of_mountain_car(
    car: CarKeys, request: RunRequest, seed: int, keys: dict[str, Entry]
) -> StreamRuns:
    """Simulates the runs whenever they are read, so the record needs only the task's keys."""
    episodes = request.episodes
    if episodes and car.gamma == 0:
        raise keys["episodes"].error("with `gamma: 0` every step is an episode. Give `steps`.")
    stream = MountainCar(
        name=car.name,
        size=car.size,
        active=car.coding.active,
        head=np.zeros(0),
        coding=car.coding,
        action_values=car.action_values,
        blocks=ACTIONS if car.action_values else 0,
        initial_weights=car.initial_weights,
        epsilon=car.epsilon,
        gamma=car.gamma,
        seed=seed,
    ).with_head()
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
    notes: dict[str, object] = {"features": made_by}
    if stream.blocks:
        notes["blocks"] = stream.blocks
    if stream.listed:
        notes["active"] = stream.listed
    record = TaskRecord({"task": task}, "", _SIMULATED, stream_bytes=stream_bytes, notes=notes)
    return StreamRuns(stream, record, runs, rerun_runs, steps, length - steps)


def _rollout(stream: RolledOut) -> Rollout:
    steps = stream.runs * stream.length + stream.states * stream.rollouts * _STEPS_IN_A_ROLLOUT
    key = digest(stream.key, stream.code_key)
    if stream.has_second_samples:  # They change no run, and so are not in the stream's own key.
        key = digest(key, "second samples")
        steps += stream.runs * stream.length * _STEPS_FOR_A_SECOND_SAMPLE
    return Rollout(stream.files, key, steps)


def _default_every(stream: Stream, steps: int) -> int:
    """Returns the steps between evaluations. With many features, one costs far more than a step."""
    is_large = stream.is_wide or stream.is_long(steps)
    return max(1, steps // _DEFAULT_EVALUATIONS) if is_large else 1


def _steps_in_episodes(stream: Stream, episodes: int) -> int:
    """Estimates the steps that so many episodes take, from the start of the first run."""
    gamma = np.concatenate([steps["gamma"] for steps in itertools.islice(stream.stretches(0), 8)])
    return int(episodes * len(gamma) / max(1, int(np.sum(gamma == 0)))) + 1
