"""Names the parameters that are usual in the literature, and the values that they can take."""

import math
from dataclasses import dataclass

# Columns of every table, whether or not an algorithm has the parameter.
PARAMETERS = ("alpha", "lambda_", "eta", "beta", "zeta", "reg")
SYMBOLS = {"alpha": "α", "lambda_": "λ", "eta": "η", "beta": "β", "zeta": "ζ"}

Setting = float | bool | str
Grid = dict[str, tuple[Setting, ...]]


@dataclass(frozen=True)
class Range:
    """Holds the numbers that a parameter may be, and the `wording` that a message uses for them."""

    low: float
    high: float
    wording: str
    whole: bool = False

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high and (value.is_integer() or not self.whole)


ABOVE_ZERO = Range(math.ulp(0), math.inf, "a number above 0")
NOT_NEGATIVE = Range(0, math.inf, "a number of 0 or more")
FRACTION = Range(0, 1, "a number from 0 to 1")
# These hold for every rule, a user's too.
RANGES = {"alpha": ABOVE_ZERO, "lambda_": FRACTION}


def whole(low: int, high: int) -> Range:
    """Returns the range of the whole numbers from `low` to `high`."""
    return Range(low, high, f"a whole number from {low} to the limit of {high}", whole=True)
