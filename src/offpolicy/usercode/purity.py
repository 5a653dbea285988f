"""Refuses a user's function that keeps state between calls, or draws random numbers by itself.

Its results would depend on more than its arguments. Its code is read, which finds what acts only
late, and all that it depends on is compared before and after a call, which finds what code hides.
"""

import os
import platform
import random
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from offpolicy.algorithms.contract import Algorithm
from offpolicy.common.errors import InputError
from offpolicy.usercode.bytecode import instructions_of, is_known, takers
from offpolicy.usercode.dependencies import Dependencies
from offpolicy.usercode.uses import Mention, Use, is_among, mention_at, uses_in

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_SEEDABLE = (np.random.default_rng, np.random.RandomState, np.random.PCG64, random.Random)
_UNREPEATABLE = (os.urandom, time.time, time.time_ns, time.perf_counter, time.monotonic)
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
_RANDOMNESS_CURE = """
Results could not be repeated. Draw from the transition, which the seed decides:
    noise = t.normal()                        # or t.normal(len(t.x))
    u = t.past(t.random() * (t.step + 1))     # replay: any transition so far"""


def require_pure_code(dependencies: Dependencies) -> None:
    """Raises an InputError if any of the user's functions changes an outside value, or draws."""
    for function in dependencies.functions:
        outer_names = function.__code__.co_freevars
        for instruction in instructions_of(function):
            if not is_known(instruction):
                raise _unknown_instruction(mention_at(function, instruction, instruction.opname))
            sets_nonlocal = (
                instruction.opname == "STORE_DEREF" and instruction.argval in outer_names
            )
            if sets_nonlocal or instruction.opname in ("STORE_GLOBAL", "DELETE_GLOBAL"):
                raise _state_error(mention_at(function, instruction))
        for use in uses_in(function, dependencies.bound_to.get(function)):
            if _is_a_draw(use):
                problem = f"'{use.mention.name}' draws numbers of its own."
                raise InputError(use.mention.message(problem) + _RANDOMNESS_CURE)
            if _is_a_change(use):
                raise _state_error(use.mention)
    if hidden := dependencies.first_hidden_state():
        raise _state_error(hidden)


@contextmanager
def leaving_no_trace(algorithm: Algorithm) -> Iterator[None]:
    """Refuses a rule if anything that it depends on changes in the block, even if that fails."""
    before = Dependencies(algorithm)
    try:
        with algorithm.without_global_draws():
            yield
    finally:
        if change := before.first_change(Dependencies(algorithm)):
            raise _state_error(change) from None


def _is_a_draw(use: Use) -> bool:
    """Tells whether a use reads a lasting random generator, an unseeded one, or the clock."""
    if use.value is random or is_among(use.value, _UNREPEATABLE):
        return True
    first = next(instruction for instruction in use.following if instruction.opname != "PUSH_NULL")
    if is_among(use.value, _SEEDABLE) and first.opname == "CALL" and first.arg == 0:
        return True
    owner = getattr(use.value, "__self__", use.value) if callable(use.value) else use.value
    return isinstance(owner, _GENERATORS)


def _is_a_change(use: Use) -> bool:
    """Tells whether a use changes its value, as `memory.append(x)` and `counts[k] += 1` do."""
    first = use.following[0]
    if isinstance(use.value, list | deque | dict | set | np.ndarray):
        if first.opname == "LOAD_ATTR" and first.argval in _MUTATORS:
            return True
    elif isinstance(use.value, Iterator) and not hasattr(use.value, "write"):
        return True
    taken = [(taker.opname, operand) for taker, operand in takers(use.following)]
    if callable(use.value) and taken and taken[0][0] == "CALL":
        return False  # `np.ravel(s.z)[0] = 1` changes what the function returns, and not itself.
    return not _WRITES.isdisjoint(taken)


def _state_error(where: Mention) -> InputError:
    return InputError(where.message(f"'{where.name}' keeps state outside `s`.") + _STATE_CURE)


def _unknown_instruction(where: Mention) -> InputError:
    problem = (
        f"Python {platform.python_version()} turns this line into {where.name}, which offpolicy "
        "cannot check for state. Use Python 3.11 to 3.14, or a later offpolicy."
    )
    return InputError(where.message(problem))
