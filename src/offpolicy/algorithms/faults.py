"""Decides which of the errors that a running rule raises count as divergence."""

import re
from collections.abc import Mapping

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.common.errors import InputError

# Past this a step can overflow, and libraries then raise errors of every kind.
BLOWN_UP = 1e30
# What `math` says of a number outside a function's domain, before Python 3.14 and from it on.
_OUT_OF_DOMAIN = re.compile(r"math domain|^expected (a \w+ input|a number|a noninteger|argument v)")


def is_numerical(fault: BaseException) -> bool:
    """Returns whether Python raises this error where compiled code would give inf or NaN."""
    if isinstance(fault, ArithmeticError | np.linalg.LinAlgError):
        return True
    return isinstance(fault, ValueError) and bool(_OUT_OF_DOMAIN.search(str(fault)))


def is_blown_up(variables: Mapping[str, Floats]) -> bool:
    """Returns whether the state is so large that any error counts as divergence."""
    return not all(np.all(abs(value) < BLOWN_UP) for value in variables.values())


class Mismatch(InputError):
    """Says why a kernel's numbers are not the rule's, so that the rule has to run uncompiled."""
