"""Finds all the code and values that a function or any other value depends on, at any depth."""

import inspect
import os
import sys
from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import zip_longest
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from offpolicy.algorithms.contract import Algorithm
from offpolicy.common.blame import origin_of
from offpolicy.common.digests import digest
from offpolicy.common.libraries import is_library
from offpolicy.usercode.bytecode import instructions_of
from offpolicy.usercode.object_state import (
    SelfDescribing,
    contents,
    is_hidden_iterator,
    is_stateless,
)
from offpolicy.usercode.uses import Mention, closure_of, mention_at, uses_in
from offpolicy.usercode.variables import inner_import_of_os, reads_environ, variable_read

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic, type(...))
_BUILT_IN_RULES = [
    f"offpolicy.algorithms.{name}" for name in ("rules", "action_rules", "average_reward_rules")
]
# What Python keeps in a class or a module for its own purposes.
_BOOKKEEPING = {
    *("__builtins__", "__cached__", "__dict__", "__doc__", "__file__", "__firstlineno__"),
    *("__loader__", "__module__", "__path__", "__slotnames__", "__spec__", "__weakref__"),
    *("__annotations__", "__dataclass_fields__", "__warningregistry__", "_abc_impl"),
    *("__annotate__", "__annotate_func__", "__annotations_cache__", "__conditional_annotations__"),
}
# A name by which a value is reached. The line of a plain string is looked up only for a message.
_Name = Mention | str


def undeclared(value: Any) -> Any:
    """Returns the function or class under `@algorithm`, and any other value as it is."""
    return value.rule if isinstance(value, Algorithm) else value


class Dependencies:
    """Records all that a value depends on at this moment: attributes, closures and globals.

    A user's code counts by all that it holds, and a library's by its name and version. With
    `every_attribute`, even what a user's class leaves out of its pickles counts.
    """

    def __init__(self, value: Any, every_attribute: bool = False) -> None:
        self.functions: list[FunctionType] = []  # The user's, in the order in which they are met.
        self.modules: dict[str, ModuleType] = {}  # The user's, by name.
        self.bound_to: dict[FunctionType, Any] = {}  # The object that each method belongs to.
        self.variables: dict[str, str | None] = {}  # The environment variables that are read.
        self._root = root = undeclared(value)
        self._declared_state = sorted(value.ranks.items()) if root is not value else []
        self._package = str(getattr(root, "__module__", "")).partition(".")[0]
        self._every_attribute = every_attribute
        self._descriptions: list[tuple[_Name, str]] = []
        self._current: _Name = ""  # The name whose value is being described.
        self._hidden: list[_Name] = []  # These lead to state that cannot be seen.
        self._unnamed: list[_Name] = []  # These lead to the whole of `os.environ`.
        self._members_read: dict[ModuleType, dict[str, Any]] = {}
        self._seen: dict[int, tuple[int, Any]] = {}  # By id, each object's number and the object.

        for name, part in _named_parts(root):
            self._add(name, part)
        for function in self.functions:  # The list grows meanwhile.
            self._add_uses(function)
        if self._unnamed:  # A job then has to see its environment variables as they are.
            self.variables.clear()

    @cached_property
    def digest(self) -> str:
        """Changes with any code or value that was recorded, and not with comments."""
        environ = sorted(os.environ.items()) if self._unnamed else []
        return digest(self._declared_state, [text for _, text in self._descriptions], environ)

    @property
    def objects(self) -> list[Any]:
        """Lists the functions, classes, modules and other objects that were met, but no tuples."""
        return [*(value for _, value in self._seen.values()), *self._members_read]

    def first_change(self, later: "Dependencies") -> Mention | None:
        """Returns the first name whose value differs in a later record, or may differ unseen."""
        for before, after in zip_longest(self._descriptions, later._descriptions):
            if before != after:
                return self.mention((after or before)[0])
        return later.first_hidden_state()

    def first_hidden_state(self) -> Mention | None:
        """Returns the first name that leads to an iterator, or other state that cannot be seen."""
        return self.mention(self._hidden[0]) if self._hidden else None

    def first_unnamed_variable(self) -> Mention | None:
        """Returns where an environment variable is first read without being plainly named."""
        return self.mention(self._unnamed[0]) if self._unnamed else None

    def members_read(self, module: ModuleType) -> dict[str, Any]:
        """Returns what is read of a user's module, if that is only ever as `module.name`."""
        return {} if id(module) in self._seen else self._members_read.get(module, {})

    def mention(self, name: _Name) -> Mention:
        """Returns the first line outside `__init__` that has a name, or else the code's first."""
        if isinstance(name, Mention):
            return name
        for function in self.functions:
            if function.__name__ == "__init__":
                continue
            for instruction in instructions_of(function):
                if isinstance(instruction.argval, str) and instruction.argval == name:
                    return mention_at(function, instruction)
        return Mention(name, *origin_of(self._root))

    def _add(self, name: _Name, value: Any) -> None:
        self._current = name
        self._descriptions.append((name, self._describe(value)))

    def _add_uses(self, function: FunctionType) -> None:
        """Records each outside value that a function uses."""
        if statement := inner_import_of_os(function):
            self._unnamed.append(mention_at(function, statement))
        for use in uses_in(function, self.bound_to.get(function)):
            for module, name in use.module_members:
                if self._is_users(module.__name__, getattr(module, "__file__", None)):
                    self._members_read.setdefault(module, {})[name] = getattr(module, name)
            if reads_environ(use.value) and (variable := variable_read(function, use)):
                self.variables[variable] = os.environ.get(variable)
                self._add(use.mention, (variable, self.variables[variable]))
            else:
                self._add(use.mention, use.value)

    def _is_users(self, module: str | None, file: str | None) -> bool:
        """Tells whether the code of a module or a file counts as the user's, and no library's.

        So do the built-in rules, and the package of the recorded value even if it is installed.
        """
        if module in _BUILT_IN_RULES:
            return True
        if module and module.partition(".")[0] == self._package != "offpolicy":
            return self._package not in sys.stdlib_module_names
        if file is None or file.startswith("<"):
            loaded = sys.modules.get(module or "")
            if loaded is None or module == "__main__":
                return True
            file = getattr(loaded, "__file__", None)
        return file is not None and not is_library(file)

    def _describe(self, value: Any) -> str:
        """Returns a text that changes with a value's contents, and notes the code among them."""
        if isinstance(value, SelfDescribing):
            return value.digest
        if isinstance(value, _PLAIN):
            return repr(value)
        if type(value) in (tuple, frozenset):
            parts = list(map(self._describe, value))
            return digest(parts if type(value) is tuple else sorted(parts))
        if reads_environ(value):
            self._unnamed.append(self._current)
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
        if self._every_attribute:
            if not isinstance(value, type) and self._is_users(type(value).__module__, None):
                parts.append(self._describe(getattr(value, "__dict__", None)))
        elif self._may_hide_state(value):
            del self._hidden[hidden_before:]
        return digest(type(value).__name__, parts)

    def _may_hide_state(self, value: Any) -> bool:
        """Tells whether hidden state in a value does no harm.

        A library's function is trusted, and each run gets a copy of a Gymnasium environment.
        """
        if isinstance(value, FunctionType):
            return value not in self.functions
        return hasattr(type(value), "unwrapped")

    def _parts(self, value: Any) -> Iterable[Any]:
        """Returns the values that an object is made of."""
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
            self._hidden.append(self._current)
        return held or (type(value), getattr(value, "__dict__", None))

    def _definition(self, value: ModuleType | FunctionType | type) -> Iterable[Any]:
        """Returns the parts of a module, function or class. A library's are name and version."""
        module, file = getattr(value, "__module__", None), None
        if isinstance(value, ModuleType):
            module, file = value.__name__, getattr(value, "__file__", None)
        elif isinstance(value, FunctionType):  # A decorator's wrapper claims another's module.
            module, file = value.__globals__.get("__name__"), value.__code__.co_filename
        if not self._is_users(module, file):
            package = sys.modules.get(str(module).partition(".")[0])
            held = closure_of(value) if isinstance(value, FunctionType) else None
            return module, value.__name__, str(getattr(package, "__version__", "")), held
        if module in sys.modules and module != "__main__":
            self.modules[module] = sys.modules[module]
        if isinstance(value, FunctionType):
            self.functions.append(value)
            names = value.__code__.co_varnames[: value.__code__.co_argcount]
            return value.__code__, names, value.__defaults__, value.__kwdefaults__, vars(value)
        return [*getattr(value, "__bases__", ()), *_members(vars(value))]


def _named_parts(value: Any) -> list[tuple[str, Any]]:
    """Lists a value under the name `self`. An object's attributes come first, under theirs."""
    if inspect.isroutine(value) or inspect.isclass(value):
        return [("self", value)]
    parts = [*_members(getattr(value, "__dict__", {})), ("self", value)]
    return [*parts, ("__call__", value.__call__)] if callable(value) else parts


def _members(names: Mapping[str, Any]) -> list[tuple[str, Any]]:
    return sorted((name, value) for name, value in names.items() if name not in _BOOKKEEPING)
