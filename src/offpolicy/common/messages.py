"""Prints the warnings and refusals of commands and jobs."""

import signal
import sys
import warnings
from typing import Any

from offpolicy.common.errors import InputWarning

WARNING = "offpolicy: warning: "


def tell(message: str) -> None:
    print(message, file=sys.stderr)


def show_warnings_plainly() -> None:
    """Makes warnings about the user's input print without a line of our code."""
    usual = warnings.formatwarning

    def plain(message: Any, category: type[Warning], *place: Any, **more: Any) -> str:
        if issubclass(category, InputWarning):
            return f"{WARNING}{message}\n"
        return usual(message, category, *place, **more)

    warnings.formatwarning = plain


def refusal(error: Exception) -> int:
    """Prints the message, and returns the exit status."""
    cure = " Put that right, then run the same command." if isinstance(error, OSError) else ""
    print(f"offpolicy: {error}{'.' if cure else ''}{cure}", file=sys.stderr)
    return 2


def killed_by(number: int) -> str:
    """Says which signal ended a process.

    >>> killed_by(15)
    'It was killed by signal 15 (SIGTERM).'
    """
    names = {each.value: each.name for each in signal.Signals}
    cause = " The system sends that when memory runs out." if number == signal.SIGKILL else ""
    return f"It was killed by signal {number} ({names.get(number, 'unnamed')}).{cause}"
