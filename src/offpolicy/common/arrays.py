"""Names for the array types that the package passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Array = NDArray[Any]
# One array a column, all of one length.
Columns = dict[str, Array]


def times_each(matrices: Floats, vectors: Floats) -> Floats:
    """A stack of matrices times a vector for each, or one for all."""
    return (matrices @ vectors[..., np.newaxis])[..., 0]
