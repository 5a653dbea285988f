"""All the code and values that a rule can reach: its globals, closure and `self`, at any depth."""

import builtins
import dis
import inspect
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from offpolicy.algorithms.contract import Algorithm
from offpolicy.common.blame import at_line
from offpolicy.common.digests import digest
from offpolicy.common.libraries import is_library
from offpolicy.tracer.symbols import Symbol
from offpolicy.usercode.bytecode import blocks
from offpolicy.usercode.object_state import contents, is_hidden_iterator, is_stateless
from offpolicy.usercode.variables import (
    UNNAMED,
    imports_environment,
    reads_environment,
    variable_read,
)

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic, type(...))
_BUILT_IN_RULES = "offpolicy.algorithms.rules"
# What Python keeps in a class or a module for its own purposes.
_BOOKKEEPING = {
    *("__builtins__", "__cached__", "__dict__", "__doc__", "__file__", "__firstlineno__"),
    *("__loader__", "__module__", "__path__", "__slotnames__", "__spec__", "__weakref__"),
    *("__annotations__", "__dataclass_fields__", "__warningregistry__", "_abc_impl"),
    *("__annotate__", "__annotate_func__", "__annotations_cache__", "__conditional_annotations__"),
}


@dataclass(frozen=True)
class Mention:
    """A name, and a line of the user's code that uses it."""

    name: str
    file: str
    line: int | None

    def message(self, problem: str) -> str:
        return at_line(self.file, self.line, problem)


@dataclass(frozen=True)
class Use:
    """A function's use of a value from outside itself, such as `memory` or `np.random.randn`."""

    mention: Mention
    value: Any
    load: dis.Instruction
    following: tuple[dis.Instruction, ...]  # The rest of its block of code.
    previous: dis.Instruction | None  # The one before `load`.
    modules: tuple[tuple[ModuleType, str], ...]  # Each on the way, with the member taken from it.


def instructions(function: FunctionType) -> Iterator[tuple[dis.Instruction, ...]]:
    yield from blocks(function.__code__, function.__code__.co_firstlineno)


def mention(function: FunctionType, instruction: dis.Instruction, name: str = "") -> Mention:
    line = instruction.positions.lineno if instruction.positions else None
    return Mention(name or str(instruction.argval), function.__code__.co_filename, line)


def _closure(function: FunctionType) -> dict[str, Any]:
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # It has no value yet.
            values[name] = cell.cell_contents
    return values


def uses(function: FunctionType, bound_to: Any = None) -> Iterator[Use]:
    """`bound_to` is the object that the function is a method of, if that outlives a run."""
    code, outer = function.__code__, _closure(function)
    if bound_to is not None:
        outer |= dict.fromkeys(code.co_varnames[:1], bound_to)
    scopes = {"LOAD_GLOBAL": vars(builtins) | function.__globals__, "IMPORT_NAME": sys.modules}
    scopes |= {"LOAD_DEREF": outer, "LOAD_FAST": outer}
    for position, block in enumerate(instructions(function)):
        for k, load in enumerate(block):
            inner_local = position > 0 and load.opname == "LOAD_FAST"
            if inner_local or load.opname not in scopes or load.argval not in scopes[load.opname]:
                continue
            name, value, rest = load.argval, scopes[load.opname][load.argval], block[k + 1 :]
            modules = []
            while rest[0].opname == "LOAD_ATTR" and (
                isinstance(value, ModuleType) or value is bound_to
            ):
                if not hasattr(value, rest[0].argval):
                    break
                if isinstance(value, ModuleType):
                    modules.append((value, rest[0].argval))
                name, value = f"{name}.{rest[0].argval}", getattr(value, rest[0].argval)
                rest = rest[1:]
            previous = block[k - 1] if k else None
            yield Use(mention(function, load, name), value, load, rest, previous, tuple(modules))


class Reach:
    """A snapshot of a rule's surroundings, or those of `started`, an object of its class."""

    def __init__(self, algorithm: Algorithm, started: Any = None) -> None:
        self.algorithm = algorithm
        self.functions: list[FunctionType] = []
        self.modules: dict[str, ModuleType] = {}  # The user's own.
        self.bound_to: dict[FunctionType, Any] = {}
        self.variables: dict[str, str | None] = {}  # Those of the environment that it reads.
        self._is_started = started is not None
        self._where: Mention | str = ""  # The name that is being described.
        self._hidden: list[Mention | str] = []  # Those that lead to state that cannot be seen.
        self._unnamed: list[Mention | str] = []  # Those that lead to the whole environment.
        self._members_read: dict[ModuleType, dict[str, Any]] = {}
        self._package = str(getattr(algorithm.rule, "__module__", "")).partition(".")[0]
        self._seen: dict[int, tuple[int, Any]] = {}
        rule = algorithm.rule if started is None else started
        # Attributes come one by one, so that a change can be named.
        is_object = not (inspect.isroutine(rule) or inspect.isclass(rule))
        named = self._members(getattr(rule, "__dict__", {})) if is_object else []
        named += [("self", rule), *([("__call__", rule.__call__)] if is_object else [])]
        self.values: list[tuple[Mention | str, str]] = []
        for name, value in named:
            self._add(name, value)
        for function in self.functions:  # It grows meanwhile.
            self._add_uses(function)
        if self._unnamed:  # It has to see the environment as it is.
            self.variables.clear()

    @cached_property
    def digest(self) -> str:
        whole = [sorted(os.environ.items())] if self._unnamed else []
        values = [value for _, value in self.values]
        return digest(sorted(self.algorithm.ranks.items()), values, *whole)

    def first_change(self, later: "Reach") -> Mention | None:
        """Returns the first name whose value has changed, or may have changed unseen."""
        for before, after in zip_longest(self.values, later.values):
            if before != after:
                return self._placed((after or before)[0])
        return later.first_hidden_state()

    def first_hidden_state(self) -> Mention | None:
        """Returns the first name that leads to an iterator, or other state that cannot be seen."""
        return self._placed(self._hidden[0]) if self._hidden else None

    def first_unnamed_variable(self) -> str:
        """Returns a message if the rule reads the environment by no plain name."""
        return self._placed(self._unnamed[0]).message(UNNAMED) if self._unnamed else ""

    def members_read(self, module: ModuleType) -> dict[str, Any]:
        """Returns what is read of a user's module, if that is only ever as `module.name`."""
        return {} if id(module) in self._seen else self._members_read.get(module, {})

    def mention(self, name: str) -> Mention:
        """The first line that has a name, outside `__init__`. Failing that, the rule's first."""
        for function in self.functions:
            for block in instructions(function) if function.__name__ != "__init__" else ():
                for instruction in block:
                    if isinstance(instruction.argval, str) and instruction.argval == name:
                        return mention(function, instruction)
        return Mention(name, *self.algorithm.origin)

    def _placed(self, where: Mention | str) -> Mention:
        return self.mention(where) if isinstance(where, str) else where

    def _add(self, where: Mention | str, value: Any) -> None:
        self._where = where
        self.values.append((where, self._describe(value)))

    def _add_uses(self, function: FunctionType) -> None:
        for block in instructions(function):
            if statement := imports_environment(function, block):
                self._unnamed.append(mention(function, statement))
        for use in uses(function, self.bound_to.get(function)):
            for module, name in use.modules:
                if self._is_own(module.__name__, getattr(module, "__file__", None)):
                    self._members_read.setdefault(module, {})[name] = getattr(module, name)
            value = use.value
            if reads_environment(value):
                scope = function.__globals__ | _closure(function)
                if variable := variable_read(value, use.previous, use.following, scope):
                    self.variables[variable] = os.environ.get(variable)
                    value = variable, self.variables[variable]
            self._add(use.mention, value)

    def _is_own(self, module: str | None, file: str | None) -> bool:
        """A library counts by its name and version, and the user's code by all that it holds."""
        if module == _BUILT_IN_RULES:
            return True
        if module and module.partition(".")[0] == self._package != "offpolicy":
            return self._package not in sys.stdlib_module_names
        if file is None or file.startswith("<"):
            loaded = sys.modules.get(module or "")
            if loaded is None or module == "__main__":
                return True
            file = getattr(loaded, "__file__", None)
        return file is not None and not is_library(file)

    def _members(self, names: Any) -> list[tuple[str, Any]]:
        return sorted((k, v) for k, v in names.items() if k not in _BOOKKEEPING)

    def _describe(self, value: Any) -> str:
        if isinstance(value, Symbol):
            return value.digest
        if isinstance(value, _PLAIN):
            return repr(value)
        if type(value) in (tuple, frozenset):
            parts = list(map(self._describe, value))
            return digest(parts if type(value) is tuple else sorted(parts))
        if reads_environment(value):
            self._unnamed.append(self._where)
            return "the environment"
        if is_stateless(value):
            return type(value).__name__
        if id(value) in self._seen:
            return f"#{self._seen[id(value)][0]}"
        self._seen[id(value)] = len(self._seen), value
        if isinstance(value, np.ndarray) and value.dtype != object:
            return digest(value)
        hidden_before = len(self._hidden)
        parts = [self._describe(part) for part in self._parts(value)]
        if self._is_started:
            # A class of the user's may leave attributes out of what it pickles.
            if not isinstance(value, type) and self._is_own(type(value).__module__, None):
                parts.append(self._describe(getattr(value, "__dict__", None)))
        elif self._may_hide_state(value):
            del self._hidden[hidden_before:]
        return digest(type(value).__name__, parts)

    def _may_hide_state(self, value: Any) -> bool:
        """A library's function is its own affair, and each run gets a copy of an environment."""
        if isinstance(value, FunctionType):
            return value not in self.functions
        return hasattr(type(value), "unwrapped")

    def _parts(self, value: Any) -> Any:
        if isinstance(value, list):
            return value
        if type(value) is dict:
            return value.items()
        if isinstance(value, set):
            return [frozenset(value)]
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_exceptiontable
        if isinstance(value, MethodType):
            if not inspect.isclass(value.__self__) and isinstance(value.__func__, FunctionType):
                self.bound_to[value.__func__] = value.__self__
            return value.__func__, value.__self__
        if isinstance(value, BuiltinMethodType):
            return value.__name__, value.__self__
        if isinstance(value, ModuleType | FunctionType | type):
            return self._definition(value)
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, cached_property):
            return [value.func]
        if "__wrapped__" in dir(value):  # A static method, or a function with a cache.
            return [value.__wrapped__]
        held = contents(value)
        if held is None or is_hidden_iterator(value):
            self._hidden.append(self._where)
        return held or (type(value), getattr(value, "__dict__", None))

    def _definition(self, value: ModuleType | FunctionType | type) -> Any:
        module, file = getattr(value, "__module__", None), None
        if isinstance(value, ModuleType):
            module, file = value.__name__, getattr(value, "__file__", None)
        elif isinstance(value, FunctionType):  # A decorator's wrapper claims another's module.
            module, file = value.__globals__.get("__name__"), value.__code__.co_filename
        if not self._is_own(module, file):
            package = sys.modules.get(str(module).partition(".")[0])
            held = _closure(value) if isinstance(value, FunctionType) else None
            return module, value.__name__, str(getattr(package, "__version__", "")), held
        if module in sys.modules and module != "__main__":
            self.modules[module] = sys.modules[module]
        if isinstance(value, FunctionType):
            self.functions.append(value)
            names = value.__code__.co_varnames[: value.__code__.co_argcount]
            return value.__code__, names, value.__defaults__, value.__kwdefaults__, vars(value)
        return [*getattr(value, "__bases__", ()), *self._members(vars(value))]
