"""Formats numbers and lists for the terminal, the figures and the report."""

import math
from collections.abc import Iterable
from typing import TypeVar

import numpy as np

T = TypeVar("T")
Value = float | bool | str  # Of a parameter.
_MOST_NAMED = 8


def spread(items: list[T], most: int) -> list[T]:
    """Returns at most `most` of the items, evenly spaced and with both ends.

    >>> spread([0, 1, 2, 3, 4], 3)
    [0, 2, 4]
    """
    if len(items) <= most:
        return list(items)
    positions = np.linspace(0, len(items) - 1, most)
    return [items[round(position)] for position in positions]


def power_of_two(exponent: int) -> str:
    return "2" + str(exponent).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def format_value(value: Value, powers: bool = True) -> str:
    """Formats a parameter's value, with a small power of two as such.

    >>> [format_value(x) for x in (2**-7, 0.25, 256, 0.9, True, "mean")]
    ['2⁻⁷', '0.25', '256', '0.9', 'true', 'mean']
    """
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return str(value).lower()
    mantissa, exponent = math.frexp(value)
    is_power = powers and mantissa == 0.5 and value < 0.25
    return power_of_two(exponent - 1) if is_power else f"{value:g}"


def format_error(mean: float, stderr: float = np.nan) -> str:
    """Formats an error as "mean ± stderr", or as "diverged"."""
    if not np.isfinite(mean):
        return "diverged"
    style = ".3f" if 0.01 <= mean < 100 or mean == 0 else ".2e"
    return f"{mean:{style}}" + (f" ± {stderr:{style}}" if np.isfinite(stderr) else "")


def aligned(rows: list[list[str]]) -> str:
    """Returns rows of text as a table with aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def listed(names: Iterable[str]) -> str:
    """Joins names as a sentence does, and counts the rest if there are many.

    >>> listed(["a", "b", "c"]), listed(["a"])
    ('a, b and c', 'a')
    """
    shown = list(names)
    if len(shown) > _MOST_NAMED + 1:
        shown = [*shown[:_MOST_NAMED], f"{len(shown) - _MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    """Formats a time in a unit that suits it.

    >>> duration(0.2), duration(150), duration(1e6)
    ('1 s', '2.5 min', '11.6 days')
    """
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{max(0, math.ceil(seconds))} s"
