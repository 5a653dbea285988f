"""Settles the coding of a log's states: its box, and whether the states suit that."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offpolicy.common.arrays import Floats, Ints
from offpolicy.common.digests import digest
from offpolicy.common.text import plain_name
from offpolicy.experiment.logged_runs import LogSplit
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.logs.evaluation_file import MAX_EVALUATION_BYTES
from offpolicy.tasks.logs.stream_log import LogFile
from offpolicy.tasks.streams.coding import Box, Coding
from offpolicy.tasks.streams.coding_keys import read_coding
from offpolicy.tasks.streams.coverage import Coverage
from offpolicy.tasks.streams.stream import Evaluation

# A few held-out states always lie beyond the range of the others. The report counts them.
_USUAL_SHARE_OUTSIDE = 0.01


class LogCoding(NamedTuple):
    """Holds a log's coding, with what follows from it."""

    coding: Coding | None
    evaluations: list[Evaluation]  # With coded features.
    outside_box: int = 0  # How many states of the runs are outside the box.


def coded_size(log: LogFile) -> int:
    """Returns the number of features, which does not depend on the box."""
    if not log.keys.coding:
        return log.size
    members = log.keys.coding.members()
    kind = {key: m for key, m in members.items() if plain_name(key) not in ("low", "high")}
    return read_coding(replace(log.keys.coding, value=kind), _unit_box(log)).size


def log_coding(log: LogFile, split: LogSplit) -> LogCoding:
    """Returns the coding for these runs. The log's other questions get it without a reading."""
    if not log.keys.coding:
        return LogCoding(None, log.evaluations)
    runs = digest(split.starts, split.learned, split.stops)
    if runs not in log.codings:
        log.codings[runs] = _settled(log, log.keys.coding, split)
    return log.codings[runs]


def _settled(log: LogFile, entry: Entry, split: LogSplit) -> LogCoding:
    """Reads the log for the range of its states, and warns if the box does not suit them."""
    given = {"low", "high"} & set(map(plain_name, entry.members()))
    default = _unit_box(log) if len(given) == 2 else _range_of(log, split)
    coding = read_coding(entry, default)
    coverage = Coverage(coding.box, log.keys.state)
    for states in _states(log, split.starts, split.stops):
        coverage.add(states)
    if given or coverage.outside > _USUAL_SHARE_OUTSIDE * coverage.states:
        for doubt in coverage.doubts():
            entry.warn(doubt)
    if not given and (outliers := coverage.outlier_words()):
        entry.warn(outliers)
    return LogCoding(coding, _coded_evaluations(log, entry, coding), coverage.outside)


def _unit_box(log: LogFile) -> Box:
    """Returns a box that says no more than how many numbers a state has."""
    return Box((0.0,) * log.size, (1.0,) * log.size)


def _range_of(log: LogFile, split: LogSplit) -> Box:
    """Returns the range of the states that are learned from. A constant gets a width of 1."""
    learned = Coverage(_unit_box(log))
    for states in _states(log, split.starts, split.learned):
        learned.add(states)
    high = np.where(learned.high > learned.low, learned.high, learned.low + 1)
    return Box(tuple(learned.low.tolist()), tuple(high.tolist()))


def _states(log: LogFile, starts: Ints, stops: Ints) -> Iterator[Floats]:
    """Yields the states of the steps between each start and its stop."""
    for first, steps in log.placed_steps():
        positions = first + np.arange(len(steps))
        run = np.searchsorted(starts, positions, "right") - 1
        yield steps["x"][(run >= 0) & (positions < stops[run])]


def _coded_evaluations(log: LogFile, entry: Entry, coding: Coding) -> list[Evaluation]:
    """Returns the evaluation states with their features, and warns of those outside the box."""
    coverage = Coverage(coding.box, log.keys.state)
    for states in log.evaluations:
        coverage.add(states.features)
    if coverage.states * (4 * coding.active or 8 * coding.size) > MAX_EVALUATION_BYTES:
        raise entry.error(
            f"the features of {coverage.states:,} evaluation states are past the limit of "
            f"{MAX_EVALUATION_BYTES >> 20} MB. Use fewer states, or fewer features."
        )
    if coverage.outside:
        entry.warn(f"in `evaluation`, {coverage.outside_words()}")
    return [replace(states, features=coding(states.features)) for states in log.evaluations]
