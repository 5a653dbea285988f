"""Points at the line of a user's code that is at fault."""

import linecache
import traceback

from offpolicy.common.errors import InputError
from offpolicy.common.libraries import is_library


class Untraceable(BaseException):
    """The rule did something that has no compiled form. The rule itself must not catch this."""


def at_line(file: str, line: int | None, problem: str) -> str:
    """A message with its place, and the line itself where the file can be read."""
    linecache.checkcache(file)
    text = linecache.getline(file, line or 0).strip()
    return f"{file}, line {line}: {problem}" + (f"\n    {text}" if text else "")


def explain(fault: BaseException, fallback: str) -> str:
    """A message that points at the last line of the user's own code in the traceback."""
    own = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(fault.__traceback__)
        if not is_library(frame.f_code.co_filename)
    ]
    # Code from `eval`, or made by a dataclass, has no line to show.
    own = [place for place in own if place[0] != "<string>"] or own
    plain = isinstance(fault, Untraceable | AttributeError | InputError)
    problem = str(fault) if plain else f"{type(fault).__name__}: {fault}"
    return at_line(*own[-1], problem) if own else f"{fallback}: {problem}"
