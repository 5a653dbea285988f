"""Fits in and prices the rules that run uncompiled on a stream that is too wide to hold densely."""

import time
from dataclasses import replace

import numpy as np

from offpolicy.common.errors import InputError, warn
from offpolicy.common.machine import available_megabytes, process_megabytes
from offpolicy.engine.playback import StreamPlayback
from offpolicy.engine.uncompiled import states, working_bytes
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.simulation.stream_scoring import goes_stepwise, obstacles, written_rule
from offpolicy.simulation.stream_source import StreamExperience
from offpolicy.tasks.streams.steps import WIDEST_DENSE

_TIMED_SECONDS = 0.1


def cost_in_words(seconds_a_step: float, steps: int) -> str:
    """Returns what so many uncompiled steps take, as warnings say it."""
    seconds = seconds_a_step * steps
    total = f"{seconds / 60:,.0f} min" if seconds >= 120 else f"{max(seconds, 1):.0f} s"
    return f"{total} of CPU time ({seconds_a_step * 1e6:,.0f} µs a step of each instance)"


def refuse_state_past_memory(experiment: Experiment) -> None:
    """Raises an InputError if a rule's state would not fit, and allocates none of it."""
    stream = experiment.stream
    assert stream is not None
    if stream.size <= WIDEST_DENSE:
        return
    allowed = 1e6 * min(process_megabytes(), available_megabytes())
    for label in experiment.labels.values():
        ranks = label.program.ranks
        needed = working_bytes(ranks, stream.size)
        if 2 in ranks.values() and needed > allowed:
            raise InputError(
                f"{label.name} keeps a matrix of {stream.size:,} × {stream.size:,} numbers for the "
                f"features of {stream.name}. A step would take {needed / 1e9:,.0f} GB of memory, "
                f"and there are {allowed / 1e9:,.0f} GB. Remove it, or use fewer features."
            )


def with_stepwise_costs(experiment: Experiment) -> Experiment:
    """Returns the experiment with the measured time of each such rule, which it also warns of."""
    labels = dict(experiment.labels)
    for label in experiment.labels.values():
        program = label.program
        rows = np.flatnonzero(goes_stepwise(experiment, program, label.parameters))
        if not len(rows):
            continue
        obstacle = max(obstacles(experiment, program, label.parameters))
        reason = program.obstacle or f"the sparse kernel, which cannot take a rule that {obstacle}."
        program.require_mobile(reason)
        seconds = _seconds_a_step(experiment, label, rows[0])
        labels[label.name] = replace(label, program=replace(program, seconds=seconds))
        cost = cost_in_words(seconds, len(rows) * experiment.runs * experiment.steps)
        some = "" if len(rows) == len(label) else f" in {len(rows)} of {len(label)} instances"
        warn(
            f"{label.name} runs uncompiled{some}, on all features at each step, which takes "
            f"about {cost}, because of {reason}"
        )
    return replace(experiment, labels=labels)


def _seconds_a_step(experiment: Experiment, label: Label, row: int) -> float:
    experience = StreamExperience(experiment)
    playback = StreamPlayback(experience.trial_run(label.program), experience.stream.size)
    values = {name: column[row] for name, column in label.parameters.items()}
    updates = states(written_rule(label), values, playback, strict=False)
    next(updates)
    start, count = time.thread_time(), 0
    with np.errstate(all="ignore"):
        for _ in updates:
            count += 1
            if time.thread_time() - start > _TIMED_SECONDS:
                break
    return max(time.thread_time() - start, 1e-6) / max(count, 1)
