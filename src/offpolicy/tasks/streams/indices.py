"""Tidies the lists of active features that a user's log or function gives."""

import numpy as np

from offpolicy.common.arrays import Array, Bools
from offpolicy.tasks.streams.steps import PADDING

COUNTED_ONCE = (
    "lists a feature twice, as hashed tiles may. It counts once: the feature is 1, not 2. To count "
    "it twice, give dense features."
)


def look_binary(rows: Array) -> bool:
    """Says whether the rows look like the binary features themselves, and not their indices."""
    return rows.shape[1] > 2 and bool(np.all((rows == 0) | (rows == 1)))


def drop_repeats(rows: Array) -> Bools:
    """Sorts each row in place and keeps each index once. Returns which rows had a repeat.

    >>> rows = np.array([[7, 2, 7], [5, -1, -1]], np.int32)
    >>> drop_repeats(rows).tolist(), rows.tolist()
    ([True, False], [[2, 7, -1], [5, -1, -1]])
    """
    unsigned = rows.view(np.uint32)  # So PADDING comes last.
    unsigned.sort(axis=1)
    again = (rows[:, 1:] == rows[:, :-1]) & (rows[:, 1:] != PADDING)
    if again.any():
        rows[:, 1:][again] = PADDING
        unsigned.sort(axis=1)
    return again.any(axis=1)
