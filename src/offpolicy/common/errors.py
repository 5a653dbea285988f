"""Defines the exception and the warning for bad input, and wording that messages share."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Refuses something that the user gave. The message says where, why and the cure."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Returns the cure for a name that is not among `choices`.

    >>> suggest("stpes", ["runs", "steps"])
    "Did you mean 'steps'?"
    >>> suggest("colour", ["runs", "steps"])
    'Choose from: runs, steps.'
    """
    names = list(choices)
    if close := difflib.get_close_matches(word.casefold(), names, n=1):
        return f"Did you mean '{close[0]}'?"
    return f"Choose from: {', '.join(names[:20])}{', …' if len(names) > 20 else '.'}"


def quoted(value: object) -> str:
    """Returns a user's value in quotes, short enough for a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "…")


class InputWarning(UserWarning):
    """Says that something the user gave is used, but maybe not as they meant."""


def warn(message: str) -> None:
    """Gives an InputWarning, which the commands print as a plain line."""
    warnings.warn(message, InputWarning, stacklevel=2)
