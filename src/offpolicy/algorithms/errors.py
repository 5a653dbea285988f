"""What can go wrong while a rule runs, and which of its errors count as divergence."""

import numpy as np

# Past this a step can overflow, and libraries then raise errors of every kind.
BLOWN_UP = 1e30


def is_numerical(fault: BaseException) -> bool:
    """Is this an error that Python raises where compiled code would give inf or NaN?"""
    if isinstance(fault, ArithmeticError | np.linalg.LinAlgError):
        return True
    return isinstance(fault, ValueError) and "math domain" in str(fault)


class Mismatch(Exception):
    """A kernel's numbers are not the rule's, so it has to run uncompiled. The message says why."""
