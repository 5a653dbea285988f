"""Names what can become of an instance. The table `statistics/by_task` stores these words."""

import math

LEARNED = "learned"  # Its error is below that of the starting weights.
FAILED = "failed"  # Its error is no lower than that.
UNMOVED = "unmoved"  # Its error stays that of the starting weights.
DIVERGED = "diverged"  # Its error overflowed in some run.
BARELY = 0.1  # It barely learns if its error falls by less than this share.


def is_unmoved(error: float, initial_error: float) -> bool:
    """Says whether a mean error equals the starting error, up to rounding."""
    return math.isclose(error, initial_error, rel_tol=1e-9)
