"""Runs a user's Python file to get the algorithms in it."""

import importlib
import inspect
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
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
class RuleFile:
    path: Path
    names: dict[str, Any]
    sources: dict[str, bytes]  # The file and the neighbours it imports, relative to its folder.

    def algorithms(self) -> dict[str, Algorithm]:
        """The declared ones, or else the functions that take a step size, or else `s` and `t`."""
        declared = {name: v for name, v in self.names.items() if isinstance(v, Algorithm)}
        plain = {name: as_algorithm(self.names[name]) for name in self.functions()}
        return (
            declared
            or {name: rule for name, rule in plain.items() if "alpha" in rule.parameters}
            or {name: rule for name, rule in plain.items() if _takes_s_and_t(rule)}
        )

    def functions(self) -> list[str]:
        """The names that could be meant as algorithms."""
        return [
            name
            for name, value in self.names.items()
            if isinstance(value, Algorithm) or inspect.isfunction(value)
        ]


def _takes_s_and_t(rule: Algorithm) -> bool:
    return [argument.name for argument in arguments_of(rule.rule)[:2]] == ["s", "t"]


def as_algorithm(rule: Any) -> Algorithm:
    """A function that declares no state has the weights alone."""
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


def read_rule_file(path: Path) -> RuleFile:
    require_trust()
    data = read_bytes(path, _MAX_BYTES)
    folder = path.resolve().parent
    module = ModuleType("offpolicy_rule_file")
    module.__file__ = str(path)
    loaded_before, wrote_bytecode = set(sys.modules), sys.dont_write_bytecode
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(folder))
    # Bytecode is matched to its source by the second, so a quick edit could go unseen.
    sys.dont_write_bytecode = True
    importlib.invalidate_caches()
    try:
        exec(compile(decode(data), str(path), "exec"), module.__dict__)
    except SyntaxError as fault:
        raise InputError(
            f"{fault.filename}, line {fault.lineno}: {fault.msg}. Correct it."
        ) from None
    except (Exception, SystemExit) as fault:
        raise InputError(explain(fault, str(path))) from None
    finally:
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = wrote_bytecode
        sys.modules.pop(module.__name__)
        neighbours = _forget_neighbours(set(sys.modules) - loaded_before, folder)
    return RuleFile(path, module.__dict__, neighbours | {path.name: data})


def function_in_file(entry: Entry) -> tuple[Any, str, dict[str, bytes]]:
    """What `file.py:function` names, with that reference and the sources that it takes."""
    match = IN_A_FILE.fullmatch(entry.text())
    if not match or not match[2]:
        raise entry.error("names no function. Write file.py:function.")
    file, name = read_rule_file(entry.file_named(match[1])), match[2]
    if name not in file.functions():
        cure = suggest(name, file.functions())
        raise entry.error(f"{file.path} has no function {quoted(name)}. {cure}")
    return file.names[name], f"{file.path.name}:{name}", file.sources


def _forget_neighbours(names: set[str], folder: Path) -> dict[str, bytes]:
    """Unloads the modules that came from `folder`, so that the next read sees their edits."""
    sources = {}
    for name in names:
        file = Path(getattr(sys.modules[name], "__file__", None) or "")
        stem = folder.joinpath(*name.split("."))
        if file in (stem.with_suffix(".py"), stem / "__init__.py") and not is_library(str(file)):
            sources[str(file.relative_to(folder))] = file.read_bytes()
            del sys.modules[name]
    return sources
