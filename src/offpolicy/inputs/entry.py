"""Wraps a value from YAML or from Python with its place, so that errors can point at it."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from offpolicy.common.arrays import plain_array
from offpolicy.common.errors import InputError, quoted, suggest, warn
from offpolicy.common.text import plain_name
from offpolicy.inputs import numerals
from offpolicy.inputs.cells import cell_flag

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Entry:
    """Holds a user's value with its place, and reads it as text, numbers, a list or keys.

    `value` is None, a scalar, a sequence or a mapping, whose members may be entries already.
    Scalars from YAML stay text until asked for as numbers, so a label `no` or `1e3` is itself.
    """

    value: Any
    source: str
    line: int | None = None
    path: str = ""

    def __post_init__(self) -> None:
        try:
            object.__setattr__(self, "value", plain_array(self.value))
        except InputError as fault:
            raise self.error(str(fault)) from None

    @property
    def place(self) -> str:
        """Returns the file, the line and the key, as a message starts with them."""
        line = f", line {self.line}" if self.line else ""
        return self.source + line + (f": {self.path}" if self.path else "")

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.place}: {problem}")

    def warn(self, problem: str) -> None:
        warn(f"{self.place}: {problem}")

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.value, Mapping)

    @property
    def is_list(self) -> bool:
        if isinstance(self.value, np.ndarray):
            return self.value.ndim > 0
        return isinstance(self.value, Collection) and not isinstance(
            self.value, str | bytes | Mapping
        )

    def member(self, value: Any, path: str) -> "Entry":
        """Returns an entry for a value that stands inside this one, at `path`."""
        if isinstance(value, Entry):
            return Entry(value.value, value.source, value.line, path)
        return Entry(value, self.source, self.line, path)

    def members(self) -> dict[str, "Entry"]:
        """Returns a mapping's members under their keys as written. An empty value has none."""
        if self.value is None:
            return {}
        if not self.is_mapping:
            raise self.error("expected keys with values. Write `key: value`, one to a line.")
        prefix = self.path + "." if self.path else ""
        members = {
            str(key): self.member(item, f"{prefix}{key}") for key, item in self.value.items()
        }
        if len(members) < len(self.value):
            raise self.error("has a key twice, as a number and as text. Keep one of them.")
        return members

    def keys(
        self, known: Iterable[str], required: Iterable[str] = (), **aliases: str
    ) -> dict[str, "Entry"]:
        """Returns a mapping's members under their `known` names, and refuses other keys."""
        names = {plain_name(name): name for name in known}
        members: dict[str, Entry] = {}
        for key, member in self.members().items():
            name = names.get(plain_name(key)) or names.get(aliases.get(plain_name(key), ""))
            if name is None:
                raise member.error(f"unknown key. {suggest(plain_name(key), names)}")
            if name in members:
                raise member.error(f"repeats {quoted(members[name].path)}. Keep one of them.")
            members[name] = member
        for name in required:
            if name not in members or members[name].value is None:
                raise members.get(name, self).error(f"'{name}' is missing. Add `{name}: …`.")
        return members

    @property
    def folder(self) -> Path:
        """Returns the folder that paths start from: the entry's file's, or the current one."""
        return Path(self.source).parent

    def file(self) -> Path:
        """Returns the existing file that the entry names."""
        return self.file_named(self.text())

    def file_or_folder(self) -> Path:
        return self.file_named(self.text(), os.path.exists)

    def file_named(self, name: str, is_there: Callable[[Path], bool] = os.path.isfile) -> Path:
        """Returns the existing file of this name, relative to the entry's folder."""
        for spelling in (name, name.replace("\\", "/")):
            if is_there(path := self.folder / os.path.expanduser(spelling)):  # noqa: PTH111
                return path
        if os.path.isdir(path):  # noqa: PTH112
            raise self.error(f"{path} is a folder. Name a file in it.")
        raise self.error(f"there is no file {path}. Paths are relative to the file they are in.")

    def items(self) -> list["Entry"]:
        """Returns a list's members. Anything else counts as a list of one."""
        if not self.is_list:
            return [self]
        if hasattr(self.value, "columns"):  # A dataframe would list its headers, or its columns.
            raise self.error(
                "a dataframe could be read by row or by column. Pass an array or dicts."
            )
        return [self.member(item, f"{self.path}[{i}]") for i, item in enumerate(self.value)]

    def as_vector(self) -> "Entry":
        """Returns a matrix of one row or one column as a vector, since it has no other form."""
        value = self.value
        if isinstance(value, np.ndarray) and value.ndim == 2 and 1 in value.shape:
            return replace(self, value=value.ravel())
        return self

    def detached(self) -> "Entry":
        """Returns a copy that later changes to the user's arrays, lists and dicts do not reach."""
        if self.is_mapping:
            return replace(self, value={k: m.detached() for k, m in self.members().items()})
        if isinstance(self.value, np.ndarray):
            return replace(self, value=self.value.copy())
        if self.is_list and not callable(self.value):
            return replace(self, value=[item.detached() for item in self.items()])
        return self

    def text(self) -> str:
        """Returns the value as text, and refuses a list, a mapping or an empty value."""
        if self.is_list or self.is_mapping:
            raise self.error("expected one value, not a list or keys. Give one, or quote it.")
        if self.value is None or self.value == "":
            raise self.error("is empty. Give it a value, or remove it.")
        return str(self.value)

    def choice(self, choices: Iterable[str], what: str, **aliases: str) -> str:
        """Returns the choice that the value spells. `what` names such a thing in the error."""
        names = list(choices)
        name = plain_name(self.text())
        name = aliases.get(name, name)
        if name not in names:
            raise self.error(f"unknown {what} {quoted(self.value)}. {suggest(name, names)}")
        return name

    def _parsed(self, parse: Callable[[str], T]) -> T:
        text = self.text()
        try:
            return parse(text)
        except ValueError as fault:
            raise self.error(str(fault)) from None

    def number(self, low: float = -np.inf, high: float = np.inf) -> float:
        value = self._parsed(numerals.number)
        if not low <= value <= high:
            raise self.error(f"{value:g} is out of range. Give a number from {low:g} to {high:g}.")
        return value

    def flag(self) -> bool:
        return self._parsed(cell_flag)

    def numbers(self) -> list[float]:
        """Returns the numbers in one piece of text, which may list several or a range."""
        return self._parsed(numerals.numbers)

    def integer(self, low: int, high: int) -> int:
        value = self._parsed(numerals.integer)
        if not low <= value <= high:
            raise self.error(
                f"{quoted(self.value)} is out of range. "
                f"Give a whole number from {low:,} to the limit of {high:,}."
            )
        return value

    def plain(self, instead: Mapping[str, Any] | None = None) -> Any:
        """Returns the value as dicts, lists and scalars that YAML can write.

        `instead` gives values that replace the members at some paths.
        """
        if instead and self.path in instead:
            return instead[self.path]
        if self.is_mapping:
            return {key: member.plain(instead) for key, member in self.members().items()}
        if self.is_list:
            return [item.plain(instead) for item in self.items()]
        if isinstance(self.value, np.float64 | np.integer):
            return self.value.item()
        # Anything else is read by its text.
        is_plain = self.value is None or type(self.value) in (bool, int, float)
        return self.value if is_plain else str(self.value)

    def overridden(self, other: "Entry", meaning: Callable[[str], str]) -> "Entry":
        """Returns this entry with `other` laid over it. Keys match by their `meaning`."""
        if not (self.is_mapping and other.is_mapping):
            return other
        members = self.members()
        spellings = {meaning(key): key for key in members}
        for key, member in other.members().items():
            key = key if key in members else spellings.get(meaning(key), key)
            members[key] = members[key].overridden(member, meaning) if key in members else member
        return replace(self, value=members)
