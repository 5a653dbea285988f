"""Finds the lines on which a function uses values from outside itself, by reading its bytecode."""

import builtins
import dis
import inspect
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from offpolicy.algorithms.contract import Algorithm
from offpolicy.common.blame import at_line
from offpolicy.usercode.bytecode import Block, blocks_of, instructions_of, takers
from offpolicy.usercode.object_state import cell_contents


@dataclass(frozen=True)
class Mention:
    """Holds a name, and a line of the user's code on which that name appears."""

    name: str
    file: str
    line: int | None

    def message(self, problem: str) -> str:
        """Returns a message that gives the file, the line, the problem and the line's text."""
        return at_line(self.file, self.line, problem)


@dataclass(frozen=True)
class Use:
    """Describes a function's use of an outside value, such as `memory` or `np.random.randn`."""

    mention: Mention
    value: Any
    previous: dis.Instruction | None  # The instruction before those that load the value.
    following: Block  # The instructions after them.
    # For `np.random.randn` these are (np, "random") and (np.random, "randn").
    module_members: tuple[tuple[ModuleType, str], ...]


def mention_at(function: FunctionType, instruction: dis.Instruction, name: str = "") -> Mention:
    """Returns where one of a function's instructions is. `name` defaults to its argument."""
    line = instruction.positions.lineno if instruction.positions else None
    return Mention(name or str(instruction.argval), function.__code__.co_filename, line)


def closure_of(function: FunctionType) -> dict[str, Any]:
    """Returns the variables that a function takes from the functions around it, by name."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: value for name, cell in cells for value in cell_contents(cell)}


def uses_in(function: FunctionType, bound_to: Any = None) -> Iterator[Use]:
    """Yields each use that a function makes of a global, a built-in, its closure or an import.

    If the function is a method of the object `bound_to`, uses of `self` count too.
    """
    outer = closure_of(function)
    if bound_to is not None:
        outer |= dict.fromkeys(function.__code__.co_varnames[:1], bound_to)
    scopes = {"LOAD_GLOBAL": vars(builtins) | function.__globals__, "IMPORT_NAME": sys.modules}
    scopes |= {"LOAD_DEREF": outer, "LOAD_FAST": outer}
    for position, block in enumerate(blocks_of(function)):
        for k, load in enumerate(block):
            is_inner_local = position > 0 and load.opname == "LOAD_FAST"
            if is_inner_local or load.argval not in scopes.get(load.opname, ()):
                continue
            name, value = load.argval, scopes[load.opname][load.argval]
            following, members = block[k + 1 :], []
            # The attributes of a module or of `self` are followed, as in `np.random.randn`.
            while following[0].opname == "LOAD_ATTR":
                attribute, is_module = following[0].argval, isinstance(value, ModuleType)
                if not ((is_module or value is bound_to) and hasattr(value, attribute)):
                    break
                if is_module:
                    members.append((value, attribute))
                name, value = f"{name}.{attribute}", getattr(value, attribute)
                following = following[1:]
            previous = block[k - 1] if k else None
            yield Use(mention_at(function, load, name), value, previous, following, tuple(members))


def is_among(value: Any, objects: Iterable[Any]) -> bool:
    """Tells whether a value is one of the objects. Unlike `in`, it calls nobody's `__eq__`."""
    return any(value is other for other in objects)


def first_use(functions: Iterable[FunctionType], *values: Any) -> Mention | None:
    """Returns where the functions first use one of the values, or None if they never do."""
    uses = (use for function in functions for use in uses_in(function))
    return next((use.mention for use in uses if is_among(use.value, values)), None)


def reads_attribute(functions: Iterable[FunctionType], *names: str) -> bool:
    """Tells whether the functions read an attribute with one of these names, of any object."""
    instructions = (each for function in functions for each in instructions_of(function))
    return any(each.opname == "LOAD_ATTR" and each.argval in names for each in instructions)


def table_arguments(algorithm: Algorithm) -> list[str]:
    """Lists the arguments whose default is an array or a list of numbers that the rule indexes.

    Such a default is a table. Any other array or list is a grid of values to sweep.
    """
    tables = [name for name, default in algorithm.parameters.items() if _has_numbers(default)]
    if not tables:
        return []
    rule = inspect.unwrap(algorithm.rule)
    function = rule if isinstance(rule, FunctionType) else rule.__call__
    blocks = blocks_of(function) if hasattr(function, "__code__") else []
    return [name for name in tables if any(_is_indexed(name, block) for block in blocks)]


def _has_numbers(value: Any) -> bool:
    if isinstance(value, list):
        return all(isinstance(member, int | float | np.generic) for member in value)
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf"


def _is_indexed(name: str, block: Block) -> bool:
    """Tells whether a block has `name[…]`, `name.take(…)` or `np.take(name, …)`."""
    steps = [instruction for instruction in block if instruction.opname != "PUSH_NULL"]
    for k, load in enumerate(block):
        if load.opname in ("LOAD_FAST", "LOAD_DEREF") and load.argval == name:
            taken = [(taker.opname, operand) for taker, operand in takers(block[k + 1 :])]
            neighbours = steps[steps.index(load) - 1], block[k + 1]
            if ("BINARY_SUBSCR", 0) in taken or any(n.argval == "take" for n in neighbours):
                return True
    return False


def first_except(functions: Iterable[FunctionType]) -> Mention | None:
    """Returns where the functions first have an `except` clause, or None if they have none."""
    for function in functions:
        for first, second in pairwise(instructions_of(function)):
            is_bare = (first.opname, second.opname) == ("PUSH_EXC_INFO", "POP_TOP")
            if is_bare or second.opname in ("CHECK_EXC_MATCH", "CHECK_EG_MATCH"):
                return mention_at(function, second)
    return None
