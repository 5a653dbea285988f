"""All the code and values that a rule can reach: its globals, closure and `self`, at any depth."""

import builtins
import dis
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from offpolicy.algorithms.blame import at_line
from offpolicy.algorithms.contract import Algorithm
from offpolicy.algorithms.libraries import is_library
from offpolicy.common.digests import digest
from offpolicy.tracer.bytecode import blocks
from offpolicy.tracer.symbols import Symbol

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic, type(...))
_BUILT_IN_RULES = "offpolicy.algorithms.rules"
# What Python keeps in a class or a module for its own purposes.
_BOOKKEEPING = {
    *("__builtins__", "__cached__", "__dict__", "__doc__", "__file__", "__firstlineno__"),
    *("__loader__", "__module__", "__path__", "__slotnames__", "__spec__", "__weakref__"),
    *("__annotations__", "__dataclass_fields__", "__warningregistry__", "_abc_impl"),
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
            while rest[0].opname == "LOAD_ATTR" and (
                isinstance(value, ModuleType) or value is bound_to
            ):
                if not hasattr(value, rest[0].argval):
                    break
                name, value = f"{name}.{rest[0].argval}", getattr(value, rest[0].argval)
                rest = rest[1:]
            yield Use(mention(function, load, name), value, load, rest)


class Reach:
    """A snapshot of a rule's surroundings, or those of `started`, an object of its class."""

    def __init__(self, algorithm: Algorithm, started: Any = None) -> None:
        self.algorithm = algorithm
        self.functions: list[FunctionType] = []
        self.modules: dict[str, ModuleType] = {}  # The user's own.
        self.bound_to: dict[FunctionType, Any] = {}
        self._package = str(getattr(algorithm.rule, "__module__", "")).partition(".")[0]
        self._seen: dict[int, tuple[int, Any]] = {}
        rule = algorithm.rule if started is None else started
        # Attributes come one by one, so that a change can be named.
        is_object = not (inspect.isroutine(rule) or inspect.isclass(rule))
        named = self._members(getattr(rule, "__dict__", {})) if is_object else []
        named += [("self", rule), *([("__call__", rule.__call__)] if is_object else [])]
        self.values: list[tuple[Mention | str, str]] = [(k, self._describe(v)) for k, v in named]
        for function in self.functions:  # It grows meanwhile.
            for use in uses(function, self.bound_to.get(function)):
                self.values.append((use.mention, self._describe(use.value)))

    @cached_property
    def digest(self) -> str:
        return digest(sorted(self.algorithm.ranks.items()), [value for _, value in self.values])

    def first_change(self, later: "Reach") -> Mention | None:
        for before, after in zip_longest(self.values, later.values):
            if before != after:
                where = (after or before)[0]
                return self.mention(where) if isinstance(where, str) else where
        return None

    def mention(self, name: str) -> Mention:
        """The first line that has a name, outside `__init__`. Failing that, the rule's first."""
        for function in self.functions:
            for block in instructions(function) if function.__name__ != "__init__" else ():
                for instruction in block:
                    if isinstance(instruction.argval, str) and instruction.argval == name:
                        return mention(function, instruction)
        return Mention(name, *self.algorithm.origin)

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
        if id(value) in self._seen:
            return f"#{self._seen[id(value)][0]}"
        self._seen[id(value)] = len(self._seen), value
        if isinstance(value, np.ndarray) and value.dtype != object:
            return digest(value)
        return digest(type(value).__name__, list(map(self._describe, self._parts(value))))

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
        if value is np.random.mtrand._rand:
            return ()
        try:
            pickled = value.__reduce_ex__(4)
        except Exception:
            return type(value), getattr(value, "__dict__", None)
        return [list(part) if isinstance(part, Iterator) else part for part in pickled]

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
