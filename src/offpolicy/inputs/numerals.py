"""Reads numbers as people write them. Bad text raises a `ValueError` that gives the cure."""

import math
import re
import unicodedata
from contextlib import suppress

from offpolicy.common.errors import quoted

_DECIMAL = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_POWER = re.compile(rf"({_DECIMAL})\^[({{]?({_DECIMAL})[)}}]?")
_SUPERSCRIPTS = re.compile("[⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?:[, '’]\d{3})+")
_SIGNS = str.maketrans("−–—‐‑×·⁄", "-----**/")
_BOOLEANS = {"true", "false", "yes", "no", "on", "off"}
_LONGEST_RANGE = 1000


def _plain(text: str) -> str:
    """Returns the text in lower case, with plain signs, `^` for powers and no needless spaces."""
    text = _SUPERSCRIPTS.sub(lambda match: "^" + match[0], text)
    text = unicodedata.normalize("NFKC", text).translate(_SIGNS).lower().replace("**", "^")
    text = re.sub(r"(?<=\d)_(?=\d)", "", text)
    return re.sub(r"\s*([-+*/^(){}])\s*", r"\1", text).strip()


def number(text: str) -> float:
    """Returns the one finite number that the text spells.

    >>> [number(text) for text in ("2^-5", "2**-5", "1/32", "2⁻⁵", "3.125e−2")]
    [0.03125, 0.03125, 0.03125, 0.03125, 0.03125]
    """
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value + 0.0
    plain = _plain(text)
    if plain in _BOOLEANS:
        raise ValueError(f"{quoted(text)} is a boolean. Write a number, such as 0 or 1.")
    if re.fullmatch(r"[+-]?\d+,\d+", plain):
        raise ValueError(
            f"{quoted(text)} has a comma. Write {plain.replace(',', '.')} for one number, "
            f"or [{plain.replace(',', ', ')}] for two."
        )
    try:
        above, slash, below = plain.partition("/")
        value = math.prod(map(_factor, above.split("*"))) / (_factor(below) if slash else 1)
    except (ValueError, ArithmeticError):
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{quoted(text)} is not a finite number. Write 0.5, 1e-3, 2^-5 or 1/32.")
    return value + 0.0  # Makes -0 and 0 one value.


def _factor(text: str) -> float:
    """Returns the value of a decimal or of one power, such as 2^-5."""
    if power := _POWER.fullmatch(text):
        sign = -1 if text.startswith("-") else 1
        return sign * math.pow(abs(float(power[1])), float(power[2]))
    if not re.fullmatch(_DECIMAL, text):
        raise ValueError(text)
    return float(text)


def integer(text: str) -> int:
    """Returns the integer that the text spells.

    >>> integer("2e4"), integer("20,000"), integer("9007199254740993")
    (20000, 20000, 9007199254740993)
    """
    plain = _plain(text)
    if _THOUSANDS.fullmatch(plain) or re.fullmatch(r"\d{1,40}", plain):
        return int(re.sub(r"\D", "", plain))
    if re.fullmatch(r"[1-9]\d{0,2}\.000", plain):
        raise ValueError(f"{quoted(text)} is ambiguous. Write it without the point.")
    value = number(text)
    if not value.is_integer():
        raise ValueError(f"{quoted(text)} is not a whole number. Write one, such as 50.")
    return int(value)


def numbers(text: str) -> list[float]:
    """Returns the numbers and the ranges of powers in text that has ", " between them.

    >>> numbers("2^-2 .. 2^0, 3")
    [0.25, 0.5, 1.0, 3.0]
    """
    return [value for part in re.split(r",\s+", text) for value in _range(part)]


def _range(text: str) -> list[float]:
    """Returns all the powers in a range such as 2^-2 .. 2^0, or else the text's one number."""
    ends = re.split(r"\s*\.{2,3}\s*", _plain(text))
    if len(ends) == 1:
        return [number(text)]
    first, last = _POWER.fullmatch(ends[0]), _POWER.fullmatch(ends[-1])
    if len(ends) > 2 or not first or not last or float(first[1]) != float(last[1]):
        raise ValueError(
            f"{quoted(text)} is not a range. Write two powers of one base, as in 2^-8 .. 2^0, "
            "or list the values."
        )
    low, high = sorted((integer(first[2]), integer(last[2])))
    if high - low >= _LONGEST_RANGE:
        raise ValueError(f"{quoted(text)} is past the limit of {_LONGEST_RANGE} values. Narrow it.")
    return [number(f"{first[1]}^{exponent}") for exponent in range(low, high + 1)]
