"""Points at the line of a user's code that is at fault."""

import linecache
import traceback
from typing import Any

from offpolicy.common.errors import InputError
from offpolicy.common.libraries import is_library


class Untraceable(BaseException):
    """Says that a rule did something with no compiled form. `except Exception` lets it pass."""


def origin_of(function: Any) -> tuple[str, int | None]:
    """Returns the file and the line that define a function, or else its name and None."""
    call = function.__call__ if callable(function) else None
    for candidate in (function, getattr(function, "func", None), call):
        if code := getattr(candidate, "__code__", None):
            return code.co_filename, code.co_firstlineno
    return getattr(function, "__name__", "the function"), None


def place_of(function: Any) -> str:
    """Returns where a function is defined, for a message: "mine.py, line 3"."""
    file, line = origin_of(function)
    return f"{file}, line {line}" if line else file


def at_line(file: str, line: int | None, problem: str) -> str:
    """Returns a message with its place, and with the line's text if the file can be read."""
    linecache.checkcache(file)
    text = linecache.getline(file, line or 0).strip()
    return f"{file}, line {line}: {problem}" + (f"\n    {text}" if text else "")


def explain(fault: BaseException, fallback: str) -> str:
    """Returns an error as a message that points at the last of the user's lines in its traceback.

    If there is no such line, the message starts with `fallback`.
    """
    lines = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(fault.__traceback__)
        if not is_library(frame.f_code.co_filename)
    ]
    # Code from `eval`, or made by a dataclass, has no line to show.
    lines = [(file, line) for file, line in lines if file != "<string>"] or lines
    is_plain = isinstance(fault, Untraceable | AttributeError | InputError)
    problem = str(fault) if is_plain else f"{type(fault).__name__}: {fault}"
    return at_line(*lines[-1], problem) if lines else f"{fallback}: {problem}"
