"""Stands in for the numbers that a stream's transitions lack, so that any use of one is refused.

Reading the attribute cannot be what fails, since `dataclasses.replace(t, …)` reads them all.
"""

from typing import NoReturn

import numpy as np

from offpolicy.common.errors import InputError

OF_FINITE_TASKS = ("state", "action")
NOT_ON_A_STREAM = (
    "`t.state` and `t.action` number the states and actions of a finite task, and a stream has no "
    "such numbers. Work from `t.x`, or use a finite task."
)


class _Absent(np.lib.mixins.NDArrayOperatorsMixin):
    """Raises an InputError in arithmetic, in comparisons, and as an index or a key."""

    def _refuse(self, *arguments: object, **named: object) -> NoReturn:
        raise InputError(NOT_ON_A_STREAM)

    __array_ufunc__ = __array__ = __index__ = __bool__ = __hash__ = __str__ = _refuse
    __round__ = _refuse

    def __repr__(self) -> str:
        return "<absent>"


ABSENT_FIELDS = dict.fromkeys(OF_FINITE_TASKS, _Absent())
