"""Decides which steps of a logged stream make the runs of the sweep, and of the rerun.

A file with several runs gives each of them as it is. A file that is one long run is cut into runs.
"""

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
    """Holds the sizes that an experiment asks for, with None for each that it leaves open."""

    runs: int | None
    rerun_runs: int | None
    steps: int | None
    episodes: int | None
    holds_out: bool  # Does a measure need steps that nothing learns from?
    default_runs: int

    def length(self, steps: int) -> int:
        """Returns the length of a run that learns for `steps`, with any held-out last quarter."""
        return steps + max(1, steps // 3) if self.holds_out else steps

    def wanted(self, otherwise: int) -> int:
        """Returns the sweep's and the rerun's runs together. `otherwise` is a default `runs`."""
        runs = self.runs or otherwise
        return runs + (runs if self.rerun_runs is None else self.rerun_runs)


@dataclass(frozen=True)
class LogSplit:
    """Says where in a log the runs are. The sweep's come first, and then the rerun's."""

    runs: int
    rerun_runs: int  # 0 if the sweep takes them all.
    starts: Ints  # Where each run begins among the log's steps.
    learned: Ints  # Where its learning stops.
    stops: Ints  # Where it stops, after the steps that can be held out.
    of_file: Ints  # Which of the file's runs each comes from.


def logged_runs(log: LogFile, asked: RunRequest, keys: dict[str, Entry]) -> LogSplit:
    """Returns the runs that a log gives an experiment. `keys` only give messages their place."""
    if asked.episodes:
        return _runs_of_episodes(log, asked, asked.episodes, keys)
    if len(log.lengths) == 1:
        cuts = _places_to_cut(log, asked)
        steps = asked.steps or _most_steps_when_split(log, cuts, asked, keys)
        _check_some_run_fits(log, steps, asked, keys)
        length = min(asked.length(steps), int(log.lengths[0]))
        starts = _run_starts(log, cuts, length, most=asked.wanted(asked.default_runs))
        of_file = np.zeros(len(starts), int)
    else:
        steps = asked.steps or _most_steps_in_every_run(log.lengths, asked, keys["task"])
        _check_some_run_fits(log, steps, asked, keys)
        of_file = np.flatnonzero(log.lengths >= _shortest_length(steps, asked))
        if short := len(log.lengths) - len(of_file):
            keys["task"].warn(f"ignored {short} runs that are too short for {steps:,} steps.")
        length = int(log.lengths[of_file].min()) if asked.holds_out else steps
        starts = log.run_starts[of_file]
    runs, rerun_runs = _sweep_and_rerun(len(starts), f"{steps:,} steps", asked, keys)
    starts, of_file = starts[: runs + rerun_runs], of_file[: runs + rerun_runs]
    return LogSplit(runs, rerun_runs, starts, starts + steps, starts + length, of_file)


def _episode_stops(log: LogFile) -> Ints:
    """Returns the position after each step at which an episode ends or is truncated."""
    return np.union1d(log.breaks.ends, log.breaks.truncations)


def _runs_of_episodes(
    log: LogFile, asked: RunRequest, episodes: int, keys: dict[str, Entry]
) -> LogSplit:
    """Returns runs of so many episodes. One long run is cut into several, as it is by steps."""
    stops, per_run = _episode_stops(log), asked.length(episodes)
    if len(log.lengths) == 1:
        firsts = np.arange(0, len(stops), per_run)[: asked.wanted(asked.default_runs)]
        # If there is but one run, it holds out whatever is left.
        firsts = firsts[(firsts + per_run <= len(stops)) | (firsts == 0)]
        bounds = np.concatenate([[0], stops, np.full(per_run, log.lengths[0])])
        starts, run_stops = bounds[firsts], bounds[firsts + per_run]
        of_file = np.zeros(len(firsts), int)
    else:
        starts, run_stops = log.run_starts, log.run_starts + log.lengths
        firsts, of_file = np.searchsorted(stops, starts, "right"), np.arange(len(starts))
    beyond = np.full(episodes, log.lengths.sum() + 1)
    learned = np.concatenate([stops, beyond])[firsts + episodes - 1]
    fits = learned + asked.holds_out <= run_stops
    if not fits.any():
        rest = ", with steps after them to hold out" if asked.holds_out else ""
        raise keys["episodes"].error(
            f"no run of {log.path.name} has {episodes:,} whole episodes{rest}. The log marks "
            f"{len(stops):,} in all. Lower `episodes`, or give `steps`."
        )
    if not fits.all():
        keys["task"].warn(
            f"ignored {np.sum(~fits)} runs that are too short for {episodes:,} episodes."
        )
    runs, rerun_runs = _sweep_and_rerun(int(fits.sum()), f"{episodes:,} episodes", asked, keys)
    used = np.flatnonzero(fits)[: runs + rerun_runs]
    run_stops = run_stops if asked.holds_out else learned
    return LogSplit(runs, rerun_runs, starts[used], learned[used], run_stops[used], of_file[used])


def _shortest_length(steps: int, asked: RunRequest) -> int:
    """Returns the fewest steps that a run can do with: one held-out step is enough."""
    return steps + 1 if asked.holds_out else steps


def _check_some_run_fits(
    log: LogFile, steps: int, asked: RunRequest, keys: dict[str, Entry]
) -> None:
    longest = log.lengths.max()
    if not steps or longest < _shortest_length(steps, asked):
        rest = ", and the error is estimated on those after `steps`" if asked.holds_out else ""
        raise keys.get("steps", keys["task"]).error(
            f"the longest run of {log.path.name} has {longest:,} steps{rest}. "
            "Lower `steps`, or leave it out."
        )


def _places_to_cut(log: LogFile, asked: RunRequest) -> Ints | None:
    """Returns the starts of a one-run log's episodes, or None if a run may start at any step.

    It may if the log has no episodes, or too few for the runs that are asked for.
    """
    starts = np.append(0, _episode_stops(log))
    length = min(asked.length(asked.steps or 1), int(log.lengths[0]))
    needed = (asked.runs or 1) + (asked.rerun_runs or 0)
    has_episodes = np.any((starts > 0) & (starts < log.lengths[0]))
    has_enough = len(_run_starts(log, starts, length, needed)) == needed
    return starts if has_episodes and has_enough else None


def _run_starts(log: LogFile, cuts: Ints | None, length: int, most: int) -> Ints:
    """Cuts a one-run log into up to `most` runs, and returns where they start.

    Each run starts at the first of the `cuts` that does not overlap the run before.
    """
    if cuts is None:
        return length * np.arange(min(most, log.lengths[0] // length))
    starts: list[int] = []
    cut = 0
    while len(starts) < most and cut < len(cuts):
        start = int(cuts[cut])
        if start + length > log.lengths[0]:
            break
        starts.append(start)
        cut = int(np.searchsorted(cuts, start + length))
    return np.array(starts, int)


def _most_steps_when_split(
    log: LogFile, cuts: Ints | None, asked: RunRequest, keys: dict[str, Entry]
) -> int:
    """Returns the most `steps` at which a one-run log can be cut into the runs that are wanted."""

    def most_steps(runs: int) -> int:
        def is_too_long(steps: int) -> bool:
            return len(_run_starts(log, cuts, asked.length(steps), runs)) < runs

        # This counts the candidates that come before the first that is too long.
        return bisect.bisect(range(1, log.lengths[0] + 1), False, key=is_too_long)

    if asked.runs in (None, 1) and not asked.rerun_runs:
        return most_steps(1)
    if steps := most_steps(asked.wanted(asked.rerun_runs or 1)):
        return steps
    if steps := most_steps(asked.runs or 1):  # There is enough for the sweep, but no rerun.
        return steps
    raise keys.get("runs", keys["task"]).error(
        f"{log.path.name} has {log.lengths[0]:,} steps, too few to be cut into so many runs. "
        "Lower `runs`."
    )


def _most_steps_in_every_run(lengths: Ints, asked: RunRequest, task: Entry) -> int:
    """Returns the most `steps` that the file's shortest run holds, beside its held-out steps."""
    shortest, longest = int(lengths.min()), int(lengths.max())
    if longest > shortest:
        task.warn(
            f"its runs have from {shortest:,} to {longest:,} steps, and only the first "
            f"{shortest:,} of each are used. Set `steps` to confirm that."
        )
    # This counts the candidates whose length is at most the shortest run's.
    return bisect.bisect(range(1, shortest + 1), shortest, key=asked.length)


def _sweep_and_rerun(
    available: int, length: str, asked: RunRequest, keys: dict[str, Entry]
) -> tuple[int, int]:
    """Returns how many of the available runs go to the sweep, and how many to the rerun."""
    runs = asked.runs or min(_default_sweep(available, asked.rerun_runs), asked.default_runs)
    if runs + (asked.rerun_runs or 0) > available:
        key = "runs" if runs > available else "rerun_runs"
        rerun = f" and {asked.rerun_runs} in the rerun" if asked.rerun_runs else ""
        raise keys[key].error(
            f"the stream gives {available} runs of {length}, too few for {runs} in the "
            f"sweep{rerun}. Lower `{key}`."
        )
    if asked.rerun_runs is not None:
        return runs, asked.rerun_runs
    if runs == available:
        keys["task"].warn(
            "no run is left for the rerun, so the winners' scores are optimistic. Set `runs` to "
            "half of the log's runs. If it is one long run, `runs: 10` cuts it into 20."
        )
    return runs, min(runs, available - runs)


def _default_sweep(available: int, rerun_runs: int | None) -> int:
    """Returns how many runs the sweep may take if the experiment does not give `runs`."""
    if rerun_runs is not None:
        return max(1, available - rerun_runs)
    if available < _FEWEST_TO_SHARE:
        return available
    return available - available // 2
