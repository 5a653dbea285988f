"""Turns a parameter's values into text and back, for those that may be None or tuples."""

import ast
from contextlib import suppress
from typing import Any

_WORDS = {"None": None, "True": True, "False": False}


def to_text(value: Any) -> str:
    """Returns a value as it stands in a column of results.

    >>> [to_text(value) for value in (None, 2.0, (0.9, 0.999), "soft")]
    ['None', '2', '(0.9, 0.999)', 'soft']
    """
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return str(value)


def from_text(text: str) -> Any:
    """Returns the value that `to_text` gave this text for. A number comes back as a float."""
    with suppress(ValueError, SyntaxError):
        if text.startswith("(") and isinstance(value := ast.literal_eval(text), tuple):
            return value
    with suppress(ValueError):
        return float(text)
    return _WORDS.get(text, text)
