"""Checks that a coding's box suits the states that it is given."""

from collections.abc import Sequence

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.tasks.streams.coding import Box

_RARE = 0.01  # The share of states, at each end of a range, that may be outliers.
_SAMPLE = 2000  # How many states of a batch are sampled to find its usual range.
OUTSIDE = "Tiles put such a state on the box's edge, and radial features fade to 0."


class Coverage:
    """Keeps the range of the states that it is shown, and counts those outside a box."""

    def __init__(self, box: Box, names: Sequence[str] = ()) -> None:
        self.box = box
        self.names = (
            names if len(names) == len(box) else [f"dimension {k}" for k in range(len(box))]
        )
        self.low, self.high = np.full(len(box), np.inf), np.full(len(box), -np.inf)
        self.usual_low, self.usual_high = self.low, self.high  # These leave out rare outliers.
        self.states = self.outside = 0

    def add(self, states: Floats) -> "Coverage":
        if len(states):
            self.low = np.minimum(self.low, states.min(axis=0))
            self.high = np.maximum(self.high, states.max(axis=0))
            sample = states[:: 1 + len(states) // _SAMPLE]
            low, high = np.quantile(sample, [_RARE, 1 - _RARE], axis=0, method="nearest")
            self.usual_low = np.minimum(self.usual_low, low)
            self.usual_high = np.maximum(self.usual_high, high)
            self.states += len(states)
            self.outside += int(self.box.is_outside(states).any(axis=1).sum())
        return self

    def _ranges(self, dimensions: Sequence[int]) -> str:
        return "; ".join(
            f"{self.names[k]} runs from {self.low[k]:g} to {self.high[k]:g}, and the box from "
            f"{self.box.low[k]:g} to {self.box.high[k]:g}"
            for k in dimensions[:2]
        )

    def outside_words(self) -> str:
        """Says how many states are outside the box and in which dimensions, if any are."""
        if not self.outside:
            return ""
        stray = self.box.is_outside(np.array([self.low, self.high])).any(axis=0)
        ranges = self._ranges(np.flatnonzero(stray).tolist())
        return (
            f"{self.outside:,} of {self.states:,} states are outside the box: {ranges}. {OUTSIDE}"
        )

    def too_wide_words(self) -> str:
        """Says in which dimensions the box is so wide that the states all look alike, if in any."""
        wasted = np.flatnonzero(self.box.is_far_too_wide(self.low, self.high)).tolist()
        if not wasted:
            return ""
        return f"the box is so wide that the states look alike: {self._ranges(wasted)}."

    def outlier_words(self) -> str:
        """Says in which dimension a few states stretch the box so that the rest look alike."""
        usual = self.usual_high - self.usual_low
        stretched = np.flatnonzero((usual > 0) & (usual < _RARE * (self.high - self.low)))
        if not len(stretched):
            return ""
        k = stretched[0]
        return (
            f"a few states stretch the box so that the others look alike: {self.names[k]} runs "
            f"from {self.low[k]:g} to {self.high[k]:g}, but nearly always from "
            f"{self.usual_low[k]:g} to {self.usual_high[k]:g}. Correct those rows, or set `low` "
            "and `high` in `features`."
        )

    def doubts(self) -> list[str]:
        """Returns what to warn of, with its cure."""
        found = filter(None, [self.outside_words(), self.too_wide_words()])
        return [f"{words} Set `low` and `high` in `features`." for words in found]
