"""Runs a user's Python file to get the functions in it."""

import importlib
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from offpolicy.algorithms.contract import Algorithm, algorithm, arguments_of
from offpolicy.common.blame import explain
from offpolicy.common.errors import InputError, quoted, suggest, warn
from offpolicy.common.libraries import is_library
from offpolicy.common.text import decode, read_bytes
from offpolicy.common.trust import require_trust
from offpolicy.inputs.entry import Entry

IN_A_FILE = re.compile(r"(.+\.py)(?:\s*::?\s*(\w+))?", re.IGNORECASE)
_MAX_BYTES = 2 << 20


@dataclass(frozen=True)
class UserFunction:
    """Holds a user's function, and what a result folder needs to name it and run it again."""

    function: Any
    reference: str | None = None  # `file.py:name`, or None if the function was given in Python.
    sources: dict[str, bytes] = field(default_factory=dict)  # As in `PythonFile`.


@dataclass(frozen=True)
class PythonFile:
    """Holds what a user's file defined when it was run."""

    path: Path
    names: dict[str, Any]  # Its globals.
    # The file and the neighbours that it imports, by their paths from its folder.
    sources: dict[str, bytes]

    @property
    def functions(self) -> dict[str, Any]:
        kinds = (FunctionType, Algorithm)
        return {name: value for name, value in self.names.items() if isinstance(value, kinds)}

    def function(self, name: str, error: Callable[[str], InputError] = InputError) -> UserFunction:
        """Returns the function of this name. If there is none, it raises `error(message)`."""
        if name not in self.functions:
            cure = suggest(name, self.functions)
            raise error(f"{self.path} has no function {quoted(name)}. {cure}")
        return UserFunction(self.names[name], f"{self.path.name}:{name}", self.sources)

    def call(self, name: str) -> Any:
        """Calls what has this name with no arguments. It may import the file's neighbours."""
        with _running_beside(self.path, {}):
            return self.names[name]()

    def algorithms(self) -> dict[str, Algorithm]:
        """Returns the declared rules, or else the functions that take `alpha`, or else `s, t`."""
        rules = {name: as_algorithm(function) for name, function in self.functions.items()}
        return (
            {name: rule for name, rule in rules.items() if isinstance(self.names[name], Algorithm)}
            or {name: rule for name, rule in rules.items() if "alpha" in rule.parameters}
            or {name: rule for name, rule in rules.items() if _takes_s_and_t(rule)}
        )


def gives_function(entry: Entry) -> bool:
    """Tells whether an entry is a function, or a text such as `file.py:name`."""
    is_text = isinstance(entry.value, str | Path)
    return callable(entry.value) or (is_text and bool(IN_A_FILE.fullmatch(entry.text())))


def read_function(entry: Entry) -> UserFunction:
    """Returns the function that an entry is, or that it names as `file.py:name`."""
    if callable(entry.value):
        return UserFunction(entry.value)
    match = IN_A_FILE.fullmatch(entry.text())
    if not match or not match[2]:
        raise entry.error("names no function. Write file.py:function.")
    return read_python_file(entry.file_named(match[1])).function(match[2], entry.error)


def read_python_file(path: Path) -> PythonFile:
    """Runs a file, which may import its neighbours, and leaves none of them loaded."""
    require_trust()
    data = read_bytes(path, _MAX_BYTES)
    module = ModuleType("offpolicy_rule_file")
    module.__file__ = str(path)
    neighbours: dict[str, bytes] = {}
    sys.modules[module.__name__] = module
    try:
        with _running_beside(path, neighbours):
            exec(compile(decode(data), str(path), "exec"), module.__dict__)
    finally:
        sys.modules.pop(module.__name__)
    return PythonFile(path, module.__dict__, neighbours | {path.name: data})


@contextmanager
def _running_beside(path: Path, neighbours: dict[str, bytes]) -> Iterator[None]:
    """Lets a file's code import from its folder, and explains its errors.

    Afterwards, `neighbours` has the source of each module that came from there.
    """
    folder = path.resolve().parent
    loaded_before = set(sys.modules)
    usual_setting = sys.dont_write_bytecode
    sys.path.insert(0, str(folder))
    # Bytecode is matched to its source by the second, so a quick edit could go unseen.
    sys.dont_write_bytecode = True
    importlib.invalidate_caches()
    try:
        yield
    except SyntaxError as fault:
        raise InputError(
            f"{fault.filename}, line {fault.lineno}: {fault.msg}. Correct it."
        ) from None
    except (Exception, SystemExit) as fault:
        raise InputError(explain(fault, str(path))) from None
    finally:
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = usual_setting
        neighbours |= _forget_neighbours(set(sys.modules) - loaded_before, folder)


def _forget_neighbours(names: set[str], folder: Path) -> dict[str, bytes]:
    """Unloads the modules from `folder`, so that later reads see edits. Returns their sources."""
    sources = {}
    for name in names:
        file = Path(getattr(sys.modules[name], "__file__", None) or "")
        stem = folder.joinpath(*name.split("."))
        if file in (stem.with_suffix(".py"), stem / "__init__.py") and not is_library(str(file)):
            sources[str(file.relative_to(folder))] = file.read_bytes()
            del sys.modules[name]
    return sources


def _takes_s_and_t(rule: Algorithm) -> bool:
    return [argument.name for argument in arguments_of(rule.rule)[:2]] == ["s", "t"]


def as_algorithm(rule: Any) -> Algorithm:
    """Returns a rule as an `Algorithm`. One that declares no state has the weights alone."""
    if not isinstance(rule, Algorithm):
        return algorithm(rule)
    _warn_if_stale(rule)
    return rule


def _warn_if_stale(declared: Algorithm) -> None:
    """Warns of a rule whose module was reloaded. IPython's autoreload cannot update a rule."""
    function = inspect.unwrap(declared.rule.__call__ if declared.is_class else declared.rule)
    names = getattr(function, "__globals__", {})
    module, name = names.get("__name__", ""), declared.name
    if module == "__main__" or module not in sys.modules or names is not vars(sys.modules[module]):
        return
    is_replaced = isinstance(names.get(name), Algorithm) and names[name].rule is not declared.rule
    is_top_level = getattr(declared.rule, "__qualname__", None) == name
    if is_replaced and is_top_level and not any(value is declared for value in names.values()):
        warn(
            f"{name} is the rule from before {module} was reloaded, without your edits. Import it "
            f"again, or write {module}.{name}."
        )
