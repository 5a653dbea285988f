"""Names the array types that the package passes around, and converts users' arrays."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpolicy.common.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Array = NDArray[Any]
# One array a column, all of one length.
Columns = dict[str, Array]
_MOST_DENSE_NUMBERS = 500_000_000


def plain_array(value: Any) -> Any:
    """Returns a sparse matrix or an `np.matrix` as an ordinary array, and all else as it is."""
    if isinstance(value, np.matrix):
        return np.asarray(value)
    if not hasattr(type(value), "toarray"):  # Asking SciPy would import it.
        return value
    if math.prod(value.shape) > _MOST_DENSE_NUMBERS:
        raise InputError(
            f"a sparse matrix of shape {value.shape} is past the limit of "
            f"{_MOST_DENSE_NUMBERS:,} numbers, zeros included. Give a smaller one."
        )
    return value.toarray()


def copied_array(value: Any) -> Array:
    """Returns a new array of what a user gave, which may be lists of sparse matrices."""
    return np.array(_plain_throughout(value))


def _plain_throughout(value: Any) -> Any:
    """Applies `plain_array` at every depth of nested lists."""
    value = plain_array(value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {int, float}:
        return [_plain_throughout(item) for item in value]
    return value


def times_each(matrices: Floats, vectors: Floats) -> Floats:
    """Multiplies each matrix of a stack by its vector, or all of them by one vector."""
    return (matrices @ vectors[..., np.newaxis])[..., 0]
