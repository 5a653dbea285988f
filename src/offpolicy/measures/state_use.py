"""Finds out from its code whether a user's measure takes the rule's state, and what it reads."""

from collections.abc import Callable
from itertools import pairwise
from types import FunctionType
from typing import Any

from offpolicy.algorithms.contract import arguments_of
from offpolicy.usercode.bytecode import blocks_of

_ON_LOCALS = ("LOAD_FAST", "STORE_FAST", "DELETE_FAST")
_ON_SHARED = ("LOAD_DEREF", "STORE_DEREF", "DELETE_DEREF")  # Inner functions see these too.


def takes_state(function: Callable[..., Any]) -> bool:
    """Tells whether a measure cannot be called without a third argument.

    >>> takes_state(lambda w, task, s: 0), takes_state(lambda w, task, scale=2.0: 0)
    (True, False)
    """
    try:
        required = [each for each in arguments_of(function) if each.default is each.empty]
        if len(required) >= 3:
            # A decorator may supply the third itself, which the signature does not show.
            function(None, None)
    except Exception as fault:
        return isinstance(fault, TypeError) and "required positional argument" in str(fault)
    return False


def variables_read(function: Callable[..., Any]) -> frozenset[str] | None:
    """Returns each name in an `s.name`, or None if the measure uses `s` in any other way.

    >>> variables_read(lambda w, task, s: abs(s.rate)), variables_read(lambda w, task, s: vars(s))
    (frozenset({'rate'}), None)
    """
    if not isinstance(function, FunctionType) or function.__code__.co_argcount < 3:
        return None
    state = function.__code__.co_varnames[2]
    names = set()
    for depth, block in enumerate(blocks_of(function)):
        uses = _ON_SHARED if depth else _ON_LOCALS + _ON_SHARED
        for use, following in pairwise(block):
            if use.opname not in uses or use.argval != state:
                continue
            is_read = use.opname.startswith("LOAD") and following.opname == "LOAD_ATTR"
            if not is_read or following.argval.startswith("__"):
                return None
            names.add(following.argval)
    return frozenset(names)
