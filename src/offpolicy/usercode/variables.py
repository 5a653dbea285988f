"""Finds which environment variables a user's code reads, and takes their values to a job.

We never copy the whole environment, since it may hold secrets.
"""

import dis
import os
from collections.abc import Iterator, Mapping
from types import FunctionType, MethodType, ModuleType
from typing import Any

from offpolicy.common.errors import InputError
from offpolicy.usercode.bytecode import FIRST_ARGUMENT, instructions_of, takers
from offpolicy.usercode.uses import Use, closure_of, is_among

UNNAMED = (
    "it is not plain which environment variable this reads, so a change to any runs it again. "
    'Read it at the top of the file, or import os there and write os.environ.get("NAME").'
)
_LOOKUPS = ("get", "setdefault", "__getitem__", "__contains__")
_NAMES_IN_OS = {"environ", "environb", "getenv", "getenvb"}


class Variables(Mapping[str, str]):
    """Stands in for `os.environ` in packed code. A variable that was not set has None."""

    def __init__(self, values: dict[str, str | None]) -> None:
        self._values = values

    def __getitem__(self, name: str) -> str:
        if name not in self._values:
            raise InputError(UNNAMED)
        if (value := self._values[name]) is None:
            raise KeyError(name)
        return value

    def __iter__(self) -> Iterator[str]:
        raise InputError(UNNAMED)

    def __len__(self) -> int:
        raise InputError(UNNAMED)

    setdefault = Mapping.get


class _Os(ModuleType):
    """Stands in for `os` in packed code."""

    def __init__(self, variables: Variables) -> None:
        super().__init__("os")
        self.environ, self.getenv = variables, variables.get

    def __getattr__(self, name: str) -> Any:
        return getattr(os, name)

    def __reduce__(self) -> Any:
        return _Os, (self.environ,)


def reads_environ(value: Any) -> bool:
    """Tells whether a value is `os.environ`, or a function that reads it."""
    if isinstance(value, MethodType):
        value = value.__self__
    return is_among(value, (os.environ, os.environb, os.getenv, os.getenvb, os.path.expandvars))


def inner_import_of_os(function: FunctionType) -> dis.Instruction | None:
    """Returns an `import os` inside a function that reads variables. Nothing can stand in there."""
    if _NAMES_IN_OS.isdisjoint(function.__code__.co_names):
        return None
    for instruction in instructions_of(function):
        if instruction.opname == "IMPORT_NAME" and instruction.argval.partition(".")[0] == "os":
            return instruction
    return None


def variable_read(function: FunctionType, use: Use) -> str | None:
    """Returns the variable that one use of `os.environ` reads, or None if that is not plain."""
    reader, following = use.value, use.following
    if isinstance(reader, MethodType) and reader.__name__ == "get":
        reader = reader.__self__
    elif reader is os.environ and following[0].opname == "CONTAINS_OP":
        return _loaded_text(use.previous, function)
    elif reader is os.environ and following[0].opname == "LOAD_ATTR":
        if following[0].argval not in _LOOKUPS:
            return None
        following = following[1:]
    if reader is not os.environ and reader is not os.getenv:
        return None
    if following[0].opname == "PUSH_NULL":
        following = following[1:]
    # The name must be the whole of the first argument, or of the index.
    lookup, _ = next(takers(following), (None, 0))
    taker, operand = next(takers(following[1:]), (None, 0))
    if taker is None or taker is not lookup:
        return None
    is_whole = (taker.opname, operand) in (("CALL", FIRST_ARGUMENT), ("BINARY_SUBSCR", 1))
    return _loaded_text(following[0], function) if is_whole else None


def _loaded_text(load: dis.Instruction | None, function: FunctionType) -> str | None:
    """Returns the string that an instruction loads, if it is a constant or an outer name's."""
    if load is None or load.opname not in ("LOAD_CONST", "LOAD_GLOBAL", "LOAD_DEREF"):
        return None
    scope = function.__globals__ | closure_of(function)
    value = load.argval if load.opname == "LOAD_CONST" else scope.get(load.argval)
    return value if isinstance(value, str) else None


def reduced_environ(value: Any, values: dict[str, str | None]) -> Any:
    """Returns how to pickle a value if it leads to `os.environ`, and otherwise None.

    A job finds `values` there. If there are none, it finds its own variables.
    """
    if values and value is os:
        return _Os, (Variables(values),)
    if values and value is os.getenv:
        return getattr, (Variables(values), "get")
    if values and value is os.environ:
        return Variables, (values,)
    if value is os.environ or value is os.environb:
        return getattr, (os, "environ" if value is os.environ else "environb")
    return None
