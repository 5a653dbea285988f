"""Pickles a user's code so that a job finds the values that its key was made from."""

import io
from types import FunctionType, ModuleType
from typing import Any, ForwardRef

from offpolicy.usercode.copies import WholePickler
from offpolicy.usercode.dependencies import Reach
from offpolicy.usercode.variables import reduced_environment

_OF_A_FUNCTION = ("__name__", "__qualname__", "__module__", "__doc__", "__dict__")
_DEFAULTS = ("__defaults__", "__kwdefaults__")


class ReachPickler(WholePickler):
    """Takes from the environment, and from the user's modules, only what `reach` has seen."""

    def __init__(self, buffer: io.BytesIO, reach: Reach) -> None:
        super().__init__(buffer)
        self._reach = reach

    def _for_a_trial(self) -> WholePickler:
        return ReachPickler(io.BytesIO(), self._reach)

    def reducer_override(self, value: Any) -> Any:
        if reduced := reduced_environment(value, self._reach.variables):
            return reduced
        if isinstance(value, ModuleType) and (members := self._reach.members_read(value)):
            return ModuleType, (value.__name__,), members
        if isinstance(value, ForwardRef):  # From Python 3.14 it holds all of its module's globals.
            return ForwardRef, (value.__forward_arg__,)
        try:
            return super().reducer_override(value)
        except Exception:
            if not isinstance(value, FunctionType):
                raise
            # From Python 3.14 this first evaluates annotations, whose names need not exist.
            return super().reducer_override(_without_annotations(value))


def _without_annotations(function: FunctionType) -> FunctionType:
    """Returns a twin of a function, which shares its globals and its closure."""
    twin = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    for name in (*_OF_A_FUNCTION, *_DEFAULTS):
        setattr(twin, name, getattr(function, name))
    return twin
