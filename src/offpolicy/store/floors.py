"""Takes errors above their floor, which no weights can go below. Only the return error has one."""

import numpy as np
from numpy.typing import ArrayLike

from offpolicy.common.arrays import Floats


def above_floor(error: ArrayLike, floor: float) -> Floats:
    """Returns the part of a mean error that lies above the floor. The two add in squares.

    >>> float(above_floor(5, 4)), float(above_floor(5, 0))
    (3.0, 5.0)
    """
    error = np.asarray(error, float)
    if not floor:
        return error
    return np.sqrt(np.maximum(error - floor, 0)) * np.sqrt(error + floor)


def runs_above_floors(scores: Floats, floors: Floats) -> Floats:
    """Returns scores by run whose mean is `above_floor` of the mean of these, along the last axis.

    They are its linear approximation about the means, and so have its noise (the delta method).

    >>> runs_above_floors(np.array([4.0, 6.0]), np.array([3.0, 5.0])).round(3).tolist()
    [2.667, 3.333]
    """
    if not floors.any():
        return scores
    mean, floor = scores.mean(axis=-1, keepdims=True), floors.mean()
    excess = above_floor(mean, floor)
    with np.errstate(all="ignore"):
        linear = np.maximum(mean / excess * scores - floor / excess * floors, 0)
    return np.where(np.isinf(mean), scores, np.where(excess > 0, linear, 0))
