"""Makes features for continuous states, by tile coding or radial basis functions."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats

_ROUNDING = 1e-6
_LEAST_FILLED = 1e-3


@dataclass(frozen=True)
class Box:
    """Holds the lowest and the highest value of each coordinate of a state."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    def __len__(self) -> int:
        return len(self.low)

    def shares(self, states: Floats) -> Floats:
        """Returns each coordinate as a share of the way from low to high."""
        return (states - self.low) / np.subtract(self.high, self.low)

    def is_outside(self, states: Floats) -> Bools:
        """Marks each coordinate that is outside the box, by more than a float32 can be off."""
        return np.asarray(abs(self.shares(states) - 0.5) > 0.5 + _ROUNDING)

    def is_far_too_wide(self, low: Floats, high: Floats) -> Bools:
        """Marks the dimensions of which states from `low` to `high` fill next to nothing."""
        filled = self.shares(high) - self.shares(low)
        return (filled > 0) & (filled < _LEAST_FILLED)


@dataclass(frozen=True)
class Tiles:
    """Codes states by `tilings` offset grids of `tiles` a side, each of which covers the box.

    >>> Tiles(Box((0,), (1,)), tilings=2, tiles=2)(np.array([[0.0], [0.5], [1.0]])).tolist()
    [[0, 2], [0, 3], [1, 3]]
    """

    box: Box
    tilings: int
    tiles: int

    @property
    def size(self) -> int:
        return self.tilings * self.tiles ** len(self.box)

    @property
    def active(self) -> int:
        return self.tilings

    def __call__(self, states: Floats) -> Array:
        """Returns each state's active features. A state outside the box is on its edge."""
        # In units of the smallest offset, of which a tile has `tilings`.
        span = self.tilings * (self.tiles - 1) + 1
        fine = np.clip(self.box.shares(states) * span, 0, span - 1).astype(np.int32)
        # Offsets of 1, 3, 5 … units keep the grids' corners off the diagonal.
        odd = (k for k in itertools.count(1, 2) if math.gcd(k, self.tilings) == 1)
        tiling = np.arange(self.tilings, dtype=np.int32)[:, None]
        index = tiling
        for coordinate, stride in zip(fine.T, odd, strict=False):
            index = (
                index * self.tiles + (coordinate + tiling * stride % self.tilings) // self.tilings
            )
        return index.T


@dataclass(frozen=True)
class Radial:
    """Codes states by Gaussians on a grid of `centres` a side, `width` spacings wide."""

    box: Box
    centres: int
    width: float
    active = 0

    @property
    def size(self) -> int:
        return self.centres ** len(self.box)

    def __call__(self, states: Floats) -> Array:
        """Returns each state's dense features."""
        features = np.ones((len(states), 1))
        for place in self.box.shares(states).T * (self.centres - 1):
            along = np.exp(-0.5 * ((place[:, None] - np.arange(self.centres)) / self.width) ** 2)
            features = (features[:, :, None] * along[:, None]).reshape(len(states), -1)
        return features


@dataclass(frozen=True)
class Separately:
    """Codes each dimension alone, as `whole` would if it were the only one.

    >>> Separately(Tiles(Box((0, 0), (1, 1)), tilings=1, tiles=3))(np.array([[0.0, 1.0]])).tolist()
    [[0, 5]]
    """

    whole: Tiles | Radial

    @property
    def box(self) -> Box:
        return self.whole.box

    def _of(self, dimension: int) -> Tiles | Radial:
        low, high = self.box.low[dimension], self.box.high[dimension]
        return replace(self.whole, box=Box((low,), (high,)))

    @property
    def size(self) -> int:
        return len(self.box) * self._of(0).size

    @property
    def active(self) -> int:
        return len(self.box) * self.whole.active

    def __call__(self, states: Floats) -> Array:
        """Returns the features of the first dimension, then those of the second, and so on."""
        parts = [self._of(k)(states[:, k : k + 1]) for k in range(len(self.box))]
        if self.active:
            parts = [part + k * self._of(0).size for k, part in enumerate(parts)]
        return np.hstack(parts)


Coding = Tiles | Radial | Separately
