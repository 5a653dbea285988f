"""Reads a long list of mappings one key at a time, which is ten times as fast as item by item."""

from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array, Floats
from offpolicy.common.errors import InputError
from offpolicy.inputs.entry import Entry

_ABSENT = object()


class MappingList:
    """Checks each item's keys as `Entry.keys` does, but makes entries only for messages."""

    def __init__(
        self, entry: Entry, known: Collection[str], required: Iterable[str], **aliases: str
    ) -> None:
        self.entry = entry
        self.items = [_bare(item) for item in entry.value] if entry.is_list else [entry.value]
        self._keys = lambda row: self.item(row).keys(known, required, **aliases)
        self.values: dict[str, list[Any]] = {name: [_ABSENT] * len(self.items) for name in known}
        # Items that spell their keys alike are checked only once.
        meanings: dict[Any, list[str]] = {}
        for row, item in enumerate(self.items):
            spelling = tuple(item) if isinstance(item, dict) else row
            if spelling not in meanings:
                meanings[spelling] = list(self._keys(row))
            for name, value in zip(meanings[spelling], item.values(), strict=True):
                self.values[name][row] = value

    def item(self, row: Any) -> Entry:
        """Returns one item of the list as an entry."""
        if not self.entry.is_list:
            return self.entry
        items = self.entry.value if isinstance(self.entry.value, list) else self.items
        return self.entry.member(items[row], f"{self.entry.path}[{row}]")

    def error(self, row: Any, problem: str) -> InputError:
        return self.item(row).error(problem)

    def has(self, name: str) -> bool:
        """Says whether any item has this key."""
        return any(value is not _ABSENT for value in self.values[name])

    def read(self, name: str, convert: Callable[[Entry], Any], default: Any) -> Array:
        """Returns one key's values. `convert` is called once for each distinct value."""
        converted: dict[Any, Any] = {_ABSENT: default}
        column = []
        for row, value in enumerate(map(_bare, self.values[name])):
            key = value if value is _ABSENT or value is None else str(value)
            if key not in converted:
                converted[key] = convert(self._keys(row)[name])
            column.append(converted[key])
        return np.array(column)

    def numbers(self, name: str, default: float) -> Floats:
        """Returns one key's values as numbers, with `default` where it is absent."""
        values = (default if value is _ABSENT else _bare(value) for value in self.values[name])
        with suppress(ValueError):
            plain = np.array([x if isinstance(x, float) else float(str(x)) for x in values])
            if np.isfinite(plain).all():
                return plain + 0.0
        return self.read(name, Entry.number, default)


def _bare(value: Any) -> Any:
    """Returns a value without the entry that may wrap it."""
    return value.value if isinstance(value, Entry) else value
