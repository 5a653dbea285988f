"""Names the parameters that are usual in the literature, and defines ranges for their values."""

import math
from collections.abc import Container
from dataclasses import dataclass

# The results have a column for each of these, whether or not an algorithm has it: the step size,
# the trace decay, the ratio of the second step size to α, the emphasis's decay, ABTD's ζ, and
# TDRC's regularisation.
PARAMETERS = ("alpha", "lambda_", "eta", "beta", "zeta", "reg")
SYMBOLS = {"alpha": "α", "lambda_": "λ", "eta": "η", "beta": "β", "zeta": "ζ"}

ParameterValue = float | bool | str  # Integers are held as floats.
Grid = dict[str, tuple[ParameterValue, ...]]


@dataclass(frozen=True)
class Range:
    """Holds the numbers that a parameter may be, and the `wording` that a message uses for them."""

    low: float
    high: float
    wording: str
    only_integers: bool = False

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high and (value.is_integer() or not self.only_integers)


ABOVE_ZERO = Range(math.ulp(0), math.inf, "a number above 0")  # From the smallest positive float.
NOT_NEGATIVE = Range(0, math.inf, "a number of 0 or more")
FRACTION = Range(0, 1, "a number from 0 to 1")
# These apply to users' algorithms too. `catalogue.py` has the ranges of built-in ones' other
# parameters.
RANGES = {"alpha": ABOVE_ZERO, "lambda_": FRACTION}


def lambda_name_in(parameters: Container[str]) -> str | None:
    """Returns the parameter for each value of which a winner is chosen: λ, or else ζ, or None."""
    return next((name for name in ("lambda_", "zeta") if name in parameters), None)


def integer_range(low: int, high: int) -> Range:
    """Returns the range of the integers from `low` to `high`."""
    return Range(low, high, f"a whole number from {low} to the limit of {high}", only_integers=True)
