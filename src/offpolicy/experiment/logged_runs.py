"""Decides which steps of a logged stream make the runs of the sweep, and of the rerun."""

import bisect
from dataclasses import dataclass

import numpy as np

from offpolicy.common.arrays import Ints
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.logs.stream_log import LogFile

# With fewer runs than this in a file, the sweep takes them all unless `runs` says otherwise.
_FEWEST_TO_SHARE = 4


@dataclass(frozen=True)
class RunRequest:
    """What the experiment gives, and None for what it leaves open."""

    runs: int | None
    rerun_runs: int | None
    steps: int | None
    holds_out: bool
    default_runs: int

    def length(self, steps: int) -> int:
        """Of a run whose last quarter is held out, if a measure needs that."""
        return steps + (max(1, steps // 3) if self.holds_out else 0)

    def wanted(self, otherwise: int) -> int:
        runs = self.runs or otherwise
        return runs + (runs if self.rerun_runs is None else self.rerun_runs)


@dataclass(frozen=True)
class StreamCuts:
    runs: int
    rerun_runs: int  # 0 if the sweep takes them all.
    steps: int
    length: int  # With the steps that can be held out.
    starts: Ints
    of_file: Ints  # Which of the file's runs each comes from.


def logged_runs(log: LogFile, asked: RunRequest, keys: dict[str, Entry]) -> StreamCuts:
    is_one = len(log.lengths) == 1
    steps = asked.steps or (_steps_of_pieces if is_one else _steps_of_runs)(log, asked, keys)
    fitting = np.flatnonzero(log.lengths >= steps + asked.holds_out)
    if not steps or not len(fitting):
        rest = ", and the error is estimated on those after `steps`" if asked.holds_out else ""
        raise keys.get("steps", keys["task"]).error(
            f"the longest run of {log.path.name} has {log.lengths.max():,} steps{rest}. "
            "Lower `steps`, or leave it out."
        )
    if short := len(log.lengths) - len(fitting):
        keys["task"].warn(f"ignored {short} runs that are too short for {steps:,} steps.")
    if is_one:
        length = min(asked.length(steps), int(log.lengths[0]))
        starts = _cut(log, length, asked.wanted(asked.default_runs))
        fitting = np.zeros(len(starts), int)
    else:
        length = int(log.lengths[fitting].min()) if asked.holds_out else steps
        starts = (np.cumsum(log.lengths) - log.lengths)[fitting]
    runs, rerun_runs = _shared_out(len(starts), steps, asked, keys)
    used = runs + rerun_runs
    return StreamCuts(runs, rerun_runs, steps, length, starts[:used], fitting[:used])


def _cut(log: LogFile, length: int, most: int) -> Ints:
    """The starts of pieces of one long log. Each begins with an episode, and none overlap."""
    starts: list[int] = []
    begins, position = log.episode_starts, 0
    while len(starts) < most and position < len(begins):
        if (start := int(begins[position])) + length > log.lengths[0]:
            break
        starts.append(start)
        position = int(np.searchsorted(begins, start + length))
    return np.array(starts, int)


def _steps_of_pieces(log: LogFile, asked: RunRequest, keys: dict[str, Entry]) -> int:
    """The most at which the log still gives as many runs as are wanted."""
    is_whole = asked.runs in (None, 1) and not asked.rerun_runs
    for count in (1,) if is_whole else (asked.wanted(asked.rerun_runs or 1), asked.runs or 1):

        def are_too_many(steps: int, count: int = count) -> bool:
            return len(_cut(log, asked.length(steps), count)) < count

        if steps := bisect.bisect(range(1, log.lengths[0] + 1), False, key=are_too_many):
            return steps
    if is_whole:
        return 0
    raise keys.get("runs", keys["task"]).error(
        f"{log.path.name} is one run, and has too few episodes to be cut into so many. A cut needs "
        "a row whose gamma is 0, or that is `truncated`. Lower `runs`, or add a column 'run'."
    )


def _steps_of_runs(log: LogFile, asked: RunRequest, keys: dict[str, Entry]) -> int:
    shortest, longest = int(log.lengths.min()), int(log.lengths.max())
    if longest > shortest:
        keys["task"].warn(
            f"its runs have from {shortest:,} to {longest:,} steps, and only the first "
            f"{shortest:,} of each are used. Set `steps` to confirm that."
        )
    return bisect.bisect(range(1, shortest + 1), shortest, key=asked.length)


def _shared_out(
    held: int, steps: int, asked: RunRequest, keys: dict[str, Entry]
) -> tuple[int, int]:
    if asked.rerun_runs is not None:
        otherwise = max(1, held - asked.rerun_runs)
    else:
        otherwise = held - held // 2 if held >= _FEWEST_TO_SHARE else held
    runs = asked.runs or min(otherwise, asked.default_runs)
    if runs + (asked.rerun_runs or 0) > held:
        key = "runs" if runs > held else "rerun_runs"
        raise keys[key].error(
            f"the stream gives {held} runs of {steps:,} steps, too few for {runs} in the sweep"
            f"{f' and {asked.rerun_runs} in the rerun' if asked.rerun_runs else ''}. Lower `{key}`."
        )
    if asked.rerun_runs is None and held == runs:
        keys["task"].warn(
            "no run is left for the rerun, so the winners' scores are optimistic. Set `runs` to "
            "half of a file's runs, or to the number to cut from each half of one long log."
        )
    return runs, min(runs, held - runs) if asked.rerun_runs is None else asked.rerun_runs
