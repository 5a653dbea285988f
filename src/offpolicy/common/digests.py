"""Short fingerprints of values and of the package's own code."""

import ast
import dataclasses
import hashlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).parents[1]


def digest(*parts: Any) -> str:
    """Sixteen hex digits that change with any part: plain values, arrays or dataclasses."""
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


def _files(patterns: tuple[str, ...]) -> list[Path]:
    return [path for pattern in patterns for path in sorted(_PACKAGE.glob(pattern))]


@cache
def logic_digest(*patterns: str) -> str:
    """Of the package's matching modules, blind to comments, docstrings and layout."""
    return digest([_logic(ast.parse(path.read_bytes())) for path in _files(patterns)])


def _logic(node: Any) -> str:
    if isinstance(node, list):
        return "[" + ",".join(_logic(item) for item in node if not _is_docstring(item)) + "]"
    if isinstance(node, ast.AST):
        return type(node).__name__ + _logic([getattr(node, name, None) for name in node._fields])
    return repr(node)


def _is_docstring(node: Any) -> bool:
    return type(node) is ast.Expr and type(node.value) is ast.Constant


@cache
def source_digest(*patterns: str) -> str:
    """Of the package's matching files, byte for byte."""
    return digest([path.read_bytes() for path in _files(patterns)])
