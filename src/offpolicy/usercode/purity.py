"""Refuses a rule that keeps state, or draws numbers, outside the contract.

Such a rule is no function of its instance and run. Its code is read, which finds what acts only
late, and its surroundings are compared before and after it runs, which finds what the code hides.
"""

import os
import platform
import random
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from types import FunctionType
from typing import Any

import numpy as np

from offpolicy.algorithms.contract import Algorithm
from offpolicy.common.errors import InputError
from offpolicy.usercode.bytecode import is_known, takers
from offpolicy.usercode.dependencies import Mention, Reach, Use, instructions, mention, uses

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_SEEDABLE = (np.random.default_rng, np.random.RandomState, np.random.PCG64, random.Random)
_UNREPEATABLE = (os.urandom, time.time, time.time_ns, time.perf_counter, time.monotonic)
_DATACLASS_GUARDS = ("__setattr__", "__delattr__")
_MUTATORS = {
    *("add", "append", "appendleft", "clear", "discard", "extend", "extendleft", "fill", "insert"),
    *("pop", "popitem", "popleft", "remove", "reverse", "rotate", "setdefault", "sort", "update"),
}
# The instructions that change an object, and which of their operands it is.
_WRITES = {("STORE_ATTR", 1), ("STORE_SUBSCR", 1), ("DELETE_ATTR", 0), ("DELETE_SUBSCR", 0)}
_STATE_CURE = """
All instances and runs would share it. Look back with t.past, count with t.step, or use a class:
    u = t.past(19)                            # the transition 19 updates ago
    u = t.past(t.random() * (t.step + 1))     # replay: any one so far
    if (t.step + 1) % 50 == 0: ...            # every 50 steps
    @offpolicy.algorithm
    class Mine:                               # made anew for each instance and run
        def __init__(self): self.memory = []
        def __call__(self, s, t, alpha): ..."""
_CHANCE_CURE = """
Results could not be repeated. Draw from the transition, which the seed decides:
    noise = t.normal()                        # or t.normal(len(t.x))
    u = t.past(t.random() * (t.step + 1))     # replay: any transition so far"""


def _kept(where: Mention) -> InputError:
    return InputError(where.message(f"'{where.name}' keeps state outside `s`.") + _STATE_CURE)


def _drawn(where: Mention) -> InputError:
    return InputError(where.message(f"'{where.name}' draws numbers of its own.") + _CHANCE_CURE)


def _unreadable(where: Mention) -> InputError:
    problem = (
        f"Python {platform.python_version()} turns this line into {where.name}, which offpolicy "
        "cannot check for state. Use Python 3.11 to 3.14, or a later offpolicy."
    )
    return InputError(where.message(problem))


def _among(value: Any, known: Iterable[Any]) -> bool:
    return any(value is each for each in known)


def _draws(use: Use) -> bool:
    first = next(i for i in use.following if i.opname != "PUSH_NULL")
    unseeded = _among(use.value, _SEEDABLE) and first.opname == "CALL" and first.arg == 0
    owner = getattr(use.value, "__self__", use.value) if callable(use.value) else use.value
    return unseeded or isinstance(owner, _GENERATORS) or _among(use.value, _UNREPEATABLE)


def _changes(use: Use) -> bool:
    first = use.following[0]
    if isinstance(use.value, list | deque | dict | set | np.ndarray):
        if first.opname == "LOAD_ATTR" and first.argval in _MUTATORS:
            return True
    elif isinstance(use.value, Iterator) and not hasattr(use.value, "write"):
        return True
    taken = [(taker.opname, operand) for taker, operand in takers(use.following)]
    if callable(use.value) and taken and taken[0][0] == "CALL":
        return False  # As in `np.ravel(s.z)[0] = 1`, what it returns need be no part of it.
    return not _WRITES.isdisjoint(taken)


def require_pure_code(reach: Reach) -> None:
    for function in reach.functions:
        for instruction in (i for block in instructions(function) for i in block):
            if not is_known(instruction):
                raise _unreadable(mention(function, instruction, instruction.opname))
            if instruction.opname in ("STORE_GLOBAL", "DELETE_GLOBAL") or (
                instruction.opname == "STORE_DEREF"
                and instruction.argval in function.__code__.co_freevars
            ):
                raise _kept(mention(function, instruction))
        for use in uses(function, reach.bound_to.get(function)):
            if _draws(use) or use.value is random:
                raise _drawn(use.mention)
            if _changes(use):
                raise _kept(use.mention)
    if hidden := reach.first_hidden_state():
        raise _kept(hidden)


@contextmanager
def leaving_no_trace(algorithm: Algorithm) -> Iterator[None]:
    """Refuses the rule if its surroundings change meanwhile, even if it then fails."""
    before = Reach(algorithm)
    try:
        with algorithm.without_global_draws():
            yield
    finally:
        if change := before.first_change(Reach(algorithm)):
            raise _kept(change) from None


def first_giveaway(functions: list[FunctionType]) -> str:
    """Points at code that can tell symbols from numbers, and so would be traced wrongly."""
    functions = [f for f in functions if f.__name__ not in _DATACLASS_GUARDS]
    if test := first_use(functions, (type,), "a test of a value's type cannot be compiled."):
        return test
    for function in functions:
        for block in instructions(function):
            for first, second in pairwise(block):
                bare = (first.opname, second.opname) == ("PUSH_EXC_INFO", "POP_TOP")
                if bare or second.opname in ("CHECK_EXC_MATCH", "CHECK_EG_MATCH"):
                    return mention(function, second).message("`except` cannot be compiled.")
    return ""


def first_use(functions: list[FunctionType], values: Iterable[Any], problem: str) -> str:
    """A message at the first use of one of these values, if there is one."""
    found = (use for function in functions for use in uses(function) if _among(use.value, values))
    return next((use.mention.message(problem) for use in found), "")
