"""Reads a parameter's values: numbers, booleans, text, None or tuples."""

import math
import re
from itertools import pairwise
from typing import Any

import numpy as np

from offpolicy.algorithms.literals import from_text, to_text
from offpolicy.algorithms.parameters import PARAMETERS, Grid, ParameterValue
from offpolicy.common.errors import quoted
from offpolicy.inputs.entry import Entry

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_WORD = re.compile(r"(?!(inf|infinity|nan)$)[^\W\d]", re.IGNORECASE)
_INFINITE = re.compile(r"([-+]?)(\.|np\.|math\.)?(inf|infinity|∞)", re.IGNORECASE)
_ROUNDING = 1e-14


def kind_of(parameter: str, default: Any, given: Entry) -> type:
    """Returns float, bool or str: the type of the default, or else of the given values."""
    if parameter in PARAMETERS:
        return float
    if isinstance(default, bool | np.bool_):
        return bool
    if default is not None:
        is_number = not isinstance(default, str) or (
            re.match(r"[-+.]*\d", default) and _parses(default)
        )
        return float if is_number else str
    texts = {item.text().lower() for item in given.items()}
    if texts <= {"true", "false"}:
        return bool
    if texts <= _BOOLEANS.keys():
        raise given.error(
            "could be text or a boolean. Write true and false, or give the parameter a default."
        )
    texts = {text for text in texts if not _INFINITE.fullmatch(text)}
    return str if any(map(_WORD.match, texts)) and not any(map(_parses, texts)) else float


def _parses(text: str) -> bool:
    """Tells whether text is a number or a range of numbers."""
    try:
        Entry(text, "").numbers()
    except ValueError:
        return False
    return True


def read_values(entry: Entry, kind: type, infinite: bool = False) -> dict[ParameterValue, Entry]:
    """Returns each value, with the item that gave it. With `infinite`, a number may be ±inf."""
    values = {value: item for item in entry.items() for value in _read(item, kind, infinite)}
    if not values:
        raise entry.error("has no values. Give at least one.")
    return values


def read_literals(entry: Entry, default: Any) -> list[str] | None:
    """Returns the values as text if any is None or a tuple, and otherwise None."""
    items = entry.items()
    if not any(map(_is_literal, items)):
        if not (entry.is_list and isinstance(default, tuple)):
            return None
        items = [entry]  # The members of one tuple.
    return [to_text(value) for item in items for value in _literals(item, default)]


def _is_literal(item: Entry) -> bool:
    """Tells whether a value is None or a tuple, however it is written."""
    return (
        item.is_list
        or item.value is None
        or not isinstance(from_text(item.text()), str | float | bool)
    )


def _literals(item: Entry, default: Any) -> list[Any]:
    """Returns the values that an item stands for, where a list is one tuple."""
    if item.value is None:
        return [None]
    if item.is_list:
        members = [value for each in item.items() for value in _literals(each, None)]
        if math.inf in members or -math.inf in members:
            raise item.error("a tuple holds finite numbers. Use a large one, such as 1e300.")
        of_floats = isinstance(default, tuple) and any(isinstance(x, float) for x in default)
        return [tuple(x if of_floats else _as_typed(x) for x in members)]
    if _INFINITE.fullmatch(item.text()) or _parses(item.text()):
        return _read(item, float, infinite=True)
    return [{"true": True, "false": False}.get(item.text(), from_text(item.text()))]


def _as_typed(value: Any) -> Any:
    """Returns a float such as 3.0 as an int, and anything else as it is."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _read(item: Entry, kind: type, infinite: bool) -> list[ParameterValue]:
    """Returns the values of this kind that an item stands for. A range gives several."""
    if kind is float and infinite and (match := _INFINITE.fullmatch(item.text())):
        return [float(f"{match[1]}inf")]
    if kind is float:
        return list(item.numbers())
    if kind is str:
        return [item.value if item.value == "" else item.text()]
    flags = _BOOLEANS | {"1": True, "0": False}
    if item.text().lower() not in flags:
        raise item.error(f"{quoted(item.value)} is not a boolean. Write true or false.")
    return [flags[item.text().lower()]]


def merge_rounding(grids: list[Grid]) -> None:
    """Replaces a parameter's values that differ by rounding alone with the shortest of them."""
    for name in {name for grid in grids for name in grid}:
        values = {value for grid in grids for value in grid.get(name, ())}
        numbers = sorted(value for value in values if isinstance(value, float))
        alike = [numbers[:1]]
        for before, value in pairwise(numbers):
            if not math.isclose(before, value, rel_tol=_ROUNDING):
                alike.append([])
            alike[-1].append(value)
        kept: dict[ParameterValue, ParameterValue] = {
            value: min(group, key=lambda each: len(repr(each)))
            for group in alike
            if len(group) > 1
            for value in group
        }
        for grid in grids:
            if kept and name in grid:
                grid[name] = tuple(sorted({kept.get(value, value) for value in grid[name]}))
