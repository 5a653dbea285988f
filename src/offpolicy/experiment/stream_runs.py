"""Reads an experiment's runs and measures where its task is a stream."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from offpolicy.common.arrays import Ints
from offpolicy.experiment.environment import rolled_out
from offpolicy.experiment.logged_runs import RunRequest, logged_runs
from offpolicy.experiment.measure_keys import Measures, read_measures
from offpolicy.inputs.entry import Entry
from offpolicy.measures.catalogue import needing
from offpolicy.tasks.logs.stream_log import LogFile
from offpolicy.tasks.streams.car_keys import CarKeys
from offpolicy.tasks.streams.logged import LoggedStream
from offpolicy.tasks.streams.mountain_car import MountainCar, driven_steps
from offpolicy.tasks.streams.steps import WIDEST_DENSE
from offpolicy.tasks.streams.stream import HEAD_STEPS, Stream, generator_of
from offpolicy.tasks.task import StreamKeys

_HELD_OUT_BYTES = 64 << 20  # They are in memory all at once.
_MOST_HELD_OUT_IF_WIDE = 50_000  # Each evaluation then goes over them all.
_HELD_OUT_FOR_EACH_FEATURE = 20
_DEFAULT_EVALUATIONS = 200


@dataclass(frozen=True)
class StreamRuns:
    stream: Stream
    description: Any  # The value of `task`, or the `LogFile`.
    runs: int
    rerun_runs: int
    steps: int
    measures: Measures


def read_stream_runs(
    source: StreamKeys,
    keys: dict[str, Entry],
    asked: RunRequest,
    default_steps: int,
    seed: int,
    episodes: int | None,
) -> StreamRuns:
    for key in keys.keys() & {"features", "transitions"}:
        raise keys[key].error("is for a task with states. A stream has its own: remove this key.")
    if episodes and not isinstance(source, CarKeys):
        raise keys["episodes"].error("a stored stream is counted in steps. Give `steps` instead.")
    measures = _measures(source, keys)
    valued = bool(needing("values", measures.names))
    asked = replace(asked, holds_out=bool(needing("held_out", measures.names)))
    stream: Stream
    description: Any
    if isinstance(source, LogFile):
        logged = logged_runs(source, asked, keys)
        runs, rerun_runs, steps, length = (
            logged.runs,
            logged.rerun_runs,
            logged.steps,
            logged.length,
        )
        stream, description = _logged(source, logged.starts, logged.of_file, length), source
    else:
        runs, steps = asked.runs or asked.default_runs, asked.steps or default_steps
        if asked.rerun_runs == 0:
            raise keys["rerun_runs"].error(
                "0 is for logs that have no runs to spare. Give 1 or more."
            )
        rerun_runs, length = asked.wanted(runs) - runs, asked.length(steps)
        if isinstance(source, CarKeys):
            stream, description = _car(source, seed), source.description
            if episodes:
                length = asked.length(steps := _steps_in_episodes(stream, episodes))
        else:
            stream, description = rolled_out(source, seed, runs + rerun_runs, length, valued), None
    if asked.holds_out:
        stream = replace(stream, held_out=_held_out(stream, length - steps, measures, keys))
    return StreamRuns(stream, description, runs, rerun_runs, steps, measures)


def default_every(stream: Stream, steps: int) -> int:
    """Taking the error costs far more than a step where features are many."""
    is_large = stream.is_wide or stream.is_long(steps)
    return max(1, steps // _DEFAULT_EVALUATIONS) if is_large else 1


def _steps_in_episodes(stream: Stream, episodes: int) -> int:
    """About as many as they take."""
    gamma = np.concatenate([steps["gamma"] for steps in itertools.islice(stream.chunks(0), 8)])
    return int(episodes * len(gamma) / max(1, int(np.sum(gamma == 0)))) + 1


def _measures(source: StreamKeys, keys: dict[str, Entry]) -> Measures:
    is_valued = not isinstance(source, LogFile) or bool(source.evaluations)
    default = "ve" if is_valued else "pbe"
    if isinstance(source, LogFile) and not is_valued and source.size > WIDEST_DENSE:
        default = "neu"
        if "measures" not in keys:
            keys["task"].warn(
                f"√PBE is estimated for up to {WIDEST_DENSE:,} features, so these {source.size:,} "
                "are scored by the norm of the expected update. Confirm that with `measures: neu`."
            )
    measures = read_measures(keys, None, default)
    if "be" in measures.names:
        raise keys["measures"].error("be needs a model of the task, which a stream lacks. Use pbe.")
    for name in () if is_valued else needing("values", measures.names):
        raise keys["measures"].error(
            f"{name} needs true values. Add `evaluation: FILE` to the task, or measure {default}."
        )
    return measures


def _held_out(stream: Stream, rest: int, measures: Measures, keys: dict[str, Entry]) -> int:
    count = min(rest, _HELD_OUT_BYTES // stream.dtype.itemsize)
    if stream.size > WIDEST_DENSE:
        if "pbe" in measures.names:
            raise keys["measures"].error(
                f"pbe needs a factor of features × features, and {stream.size:,} are past the "
                f"limit of {WIDEST_DENSE:,}. Measure neu, which has the same zero."
            )
        return min(count, _MOST_HELD_OUT_IF_WIDE)
    if count < _HELD_OUT_FOR_EACH_FEATURE * stream.size:
        keys["task"].warn(
            f"{count:,} held-out steps a run are few for {stream.size:,} features, so the "
            "estimated error is largely noise. Use longer runs, or measure against true values."
        )
    return count


def _logged(log: LogFile, starts: Ints, of_file: Ints, length: int) -> LoggedStream:
    evaluations = log.evaluations
    return LoggedStream(
        name=log.name,
        size=log.size,
        active=log.active,
        head=log.head,
        contents=log.contents,
        likelier=log.likelier,
        starts=starts,
        length=length,
        evaluations=[evaluations[k] for k in of_file] if len(evaluations) > 1 else evaluations,
    )


def _car(keys: CarKeys, seed: int) -> MountainCar:
    coding, epsilon = keys.coding, keys.epsilon
    return MountainCar(
        name=keys.name,
        size=coding.size,
        active=coding.active,
        head=next(driven_steps(coding, epsilon, generator_of(seed, 0)))[:HEAD_STEPS].copy(),
        coding=coding,
        epsilon=epsilon,
        seed=seed,
    )
