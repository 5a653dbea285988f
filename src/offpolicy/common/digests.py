"""Makes short fingerprints of values and of the package's code."""

import dataclasses
import hashlib
import re
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).parents[1]
# The one form of import that the package uses for itself. Parsing would take ten times as long.
_IMPORT = re.compile(r"^ *from (offpolicy[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_STRINGS = "|".join(rf"{quote}(?:\\.|[^\\])*?{quote}" for quote in ('"""', "'''", '"', "'"))
_STRING_OR_COMMENT = re.compile(rf"({_STRINGS})|#[^\n]*", re.DOTALL)
# It starts a file or a block. A test holds this to what Python's parser finds in the package.
_DOCSTRING = re.compile(r'(\A|:)(?:\A|\n +)r?"""(?:(?!""").)*"""$', re.DOTALL | re.MULTILINE)


def digest(*parts: Any) -> str:
    """Returns sixteen hex digits that change with any part: a value, array or dataclass."""
    state = hashlib.blake2b(digest_size=8)

    def feed(part: Any) -> None:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype}{part.shape}".encode() + part.tobytes())
        elif dataclasses.is_dataclass(part):
            feed([getattr(part, field.name) for field in dataclasses.fields(part)])
        elif isinstance(part, list | tuple):
            state.update(b"%d[" % len(part))
            for member in part:
                feed(member)
        else:
            state.update(repr(part).encode() + b",")

    feed(parts)
    return state.hexdigest()


@cache
def _source(module: str) -> Path | None:
    """Returns the file of one of our modules, or None if the name is no module's."""
    stem = _PACKAGE.joinpath(*module.split(".")[1:])
    return next((f for f in (stem / "__init__.py", stem.with_suffix(".py")) if f.is_file()), None)


@cache
def _imports(module: str) -> list[str]:
    """Returns the package's modules that one imports, also inside its functions."""
    source = _source(module)
    assert source is not None, module
    found = []
    for parent, names in _IMPORT.findall(source.read_text(encoding="utf-8")):
        found += [parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
    return [name for name in found if _source(name)]


def imported_by(*modules: str) -> list[Path]:
    """Returns the files of these modules, and of all of ours that they import, at any depth."""
    reached = list(modules)
    for module in reached:
        reached += [name for name in dict.fromkeys(_imports(module)) if name not in reached]
    return [source for module in sorted(reached) if (source := _source(module))]


@cache
def logic_digest(*modules: str) -> str:
    """Returns a digest of all the code that these modules can run, without its comments."""
    return digest([_logic_of(source.read_bytes()) for source in imported_by(*modules)])


@cache
def _logic_of(source: bytes) -> str:
    """Returns a digest of Python source without its comments, docstrings and blank lines."""
    code = _STRING_OR_COMMENT.sub(lambda match: match[1] or "", source.decode())
    code = "\n".join(filter(None, map(str.rstrip, code.splitlines())))
    return digest(_DOCSTRING.sub(r"\1", code).lstrip("\n"))


@cache
def source_digest(*modules: str) -> str:
    """Returns a quicker digest of these modules' code, comments and templates included."""
    sources = imported_by(*modules)
    folders = dict.fromkeys(source.parent for source in sources)
    templates = [file for folder in folders for file in sorted(folder.glob("templates/*"))]
    return digest([np.frombuffer(file.read_bytes(), np.uint8) for file in sources + templates])
