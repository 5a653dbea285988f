"""Sums up a logged stream batch by batch, keeping only what it takes to plan its runs."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from offpolicy.common.arrays import Array, Ints
from offpolicy.common.digests import digest
from offpolicy.common.errors import warn
from offpolicy.tasks.logs.step_batches import StepBatch, as_type
from offpolicy.tasks.run_column import rows_by_code
from offpolicy.tasks.streams.steps import ends_episode, is_gap, max_pi_b_range
from offpolicy.tasks.streams.stream import HEAD_STEPS

_FEWEST_TO_TELL = 10


class Breaks(NamedTuple):
    """Says where a log's steps do not lead to the next. Each is the position after such a step."""

    ends: Ints
    truncations: Ints
    gaps: Ints  # The next features are not the next step's, though nothing marks that.


def digests_of(batch: StepBatch) -> list[str]:
    """Returns a digest of a batch's steps without their rewards, and then one of each reward."""
    fields = [name for name in batch.steps.dtype.names or () if name != "reward"]
    return [digest([batch.steps[name] for name in fields]), *map(digest, batch.rewards.T)]


class Survey:
    """Holds the sums so far. Runs are known by their codes."""

    head: StepBatch  # The first steps of one run.

    def __init__(self, action_values: bool) -> None:
        self.action_values = action_values
        self.lengths: Counter[int] = Counter()
        self.digests: list[list[str]] = []  # By batch.
        self.max_pi_b: list[float] = []  # The lowest and highest max(π, b) of each batch.
        self.highest_gamma = 0.0
        self.is_on_policy = True
        self._last_steps: dict[int, Array] = {}
        # For each kind of break, a run's code with some of that run's, as positions inside it.
        self._breaks: dict[str, list[tuple[int, Ints]]] = {kind: [] for kind in Breaks._fields}
        self._first_gap = ""
        # Of the steps before an action that the target might not take: all, and those whose x′ is
        # that action's features all the same.
        self._before_choices = self._sampled = 0

    def add(self, batch: StepBatch) -> None:
        steps = batch.steps
        if not self.digests:
            self.head = batch.take(np.flatnonzero(steps["run"] == steps["run"][0])[:HEAD_STEPS])
        self.digests.append(digests_of(batch))
        self.max_pi_b += max_pi_b_range(steps)
        self.highest_gamma = max(self.highest_gamma, float(steps["gamma"].max()))
        self.is_on_policy &= bool(np.all(steps["pi"] == steps["b"]))
        for code, rows in rows_by_code(steps["run"]).items():
            of_run = steps if len(rows) == len(steps) else steps[rows]
            gaps = np.flatnonzero(is_gap(of_run, self.action_values)) + 1
            if len(gaps) and not self._first_gap:
                self._first_gap = batch.place(rows[gaps[0] - 1])
            if code in self._last_steps:
                across = np.concatenate([as_type(self._last_steps[code], steps.dtype), of_run[:1]])
                if is_gap(across, self.action_values)[0]:
                    gaps = np.append(0, gaps)
                    self._first_gap = self._first_gap or f"the step before {batch.place(rows[0])}"
            self._last_steps[code] = of_run[-1:].copy()
            if self.action_values:
                self._count_sampled_next_features(of_run)
            ends = np.flatnonzero(of_run["gamma"] == 0) + 1
            truncations = np.flatnonzero(of_run["truncated"] * of_run["gamma"]) + 1
            for kind, found in Breaks(ends, truncations, gaps)._asdict().items():
                if len(found):
                    self._breaks[kind].append((code, self.lengths[code] + found))
            self.lengths[code] += len(rows)

    def _count_sampled_next_features(self, steps: Array) -> None:
        before_choice = ~ends_episode(steps[:-1]) & (steps["pi"][1:] != 1)
        self._before_choices += int(before_choice.sum())
        self._sampled += int(np.sum(before_choice & ~is_gap(steps)))

    def breaks(self, run_starts: dict[int, int]) -> Breaks:
        """Returns the breaks in rising order, given where each run starts among all the steps."""
        by_kind = {}
        for kind, pieces in self._breaks.items():
            # There may be one for each step, so no more copies are made than needed.
            positions = np.empty(sum(len(found) for _, found in pieces), np.int64)
            filled = 0
            for code, found in pieces:
                positions[filled : filled + len(found)] = run_starts[code] + found
                filled += len(found)
            positions.sort()
            by_kind[kind] = positions
        return Breaks(**by_kind)

    def warn_of_sampled_next_features(self, path: Path) -> None:
        """Warns if x′ is the behaviour's next pair. On-policy that is Sarsa, and has the same q."""
        if not self.is_on_policy and self._sampled == self._before_choices >= _FEWEST_TO_TELL:
            warn(
                f"{path}: its next features are always the following row's, which are those of "
                "the behaviour's action. For the target's action values they must be its expected "
                "ones, Σ π(a|S′) x(S′, a). Log those, or remove `values: action`."
            )

    def warn_of_gaps(self) -> None:
        if count := sum(len(found) for _, found in self._breaks["gaps"]):
            warn(
                f"{self._first_gap}: its next features are not the following row's, though gamma "
                f"is above 0 ({count:,} such rows). Traces carry on across these. If episodes "
                "were cut off there, mark the rows in a column 'truncated'."
            )
