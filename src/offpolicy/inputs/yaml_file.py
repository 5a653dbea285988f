"""Reads YAML into entries, with line numbers, merge keys and limits, and writes it."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import decode, plain_name, read_bytes
from offpolicy.inputs.entry import Entry

MAX_DEPTH = 20
MAX_BYTES = 2 << 20
MAX_VALUES = 500_000

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_TOO_DEEP = f"nested past the limit of {MAX_DEPTH} levels. Flatten it."
_NULLS = {"", "~", "null", "Null", "NULL"}
_TYPOGRAPHIC_QUOTES = ("“”", "‘’", "„“", "«»")


def read_yaml(path: Path, scale: int = 1) -> Entry:
    """Returns a file's one document. `scale` multiplies the limits on its size."""
    return parse_yaml(decode(read_bytes(path, MAX_BYTES * scale)), str(path), scale)


def parse_yaml(text: str, source: str, scale: int = 1) -> Entry:
    """Returns the one document in some text. `source` names the text in messages."""
    # Events, not yaml.load: they carry line numbers, and limits apply before anything is built.
    try:
        return _Composer(yaml.parse(text, _LOADER), source, MAX_VALUES * scale).document()
    except yaml.MarkedYAMLError as error:
        if "nesting" in str(error.problem):  # The scanner reads ahead, and has a limit too.
            raise InputError(f"{source}: {_TOO_DEEP}") from None
        mark = error.problem_mark or error.context_mark
        line = mark.line if mark else 0
        has_tab = "\t" in "".join(text.split("\n")[line : line + 1])
        cure = "Indent with spaces, not tabs." if has_tab else "Check indents, brackets and quotes."
        raise Entry(None, source, line + 1).error(f"not YAML: {error.problem}. {cure}") from None
    except yaml.YAMLError:
        raise InputError(f"{source}: not a text file. Save it as plain-text YAML.") from None


class _Dumper(yaml.SafeDumper):
    """Writes a repeated value out in full, where PyYAML would write an alias."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


def to_yaml(keys: dict[str, Any]) -> str:
    return yaml.dump(
        keys, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=96
    )


class _Composer:
    """Builds entries from PyYAML's events, and stops at the limits of size and depth."""

    def __init__(self, events: Iterator[Any], source: str, max_values: int) -> None:
        self.events = events
        self.source = source
        self.max_values = max_values
        self.values = 0
        self.deepest = 0
        # Each anchor's entry, with the size and depth that an alias of it adds.
        self.anchors: dict[str, tuple[Entry, int, int]] = {}

    def document(self) -> Entry:
        """Returns the one document that is not empty."""
        documents = [
            self.entry(next(self.events), 0)
            for event in self.events
            if isinstance(event, yaml.DocumentStartEvent)
        ]
        filled = [document for document in documents if document.value is not None]
        if len(filled) > 1:
            raise filled[1].error("a second document starts here. Remove the `---` before it.")
        return filled[0] if filled else Entry(None, self.source, 1)

    def entry(self, event: Any, depth: int) -> Entry:
        """Returns the value that starts with this event, and consumes the rest of its events."""
        here = Entry(None, self.source, event.start_mark.line + 1)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise here.error(f"*{event.anchor} has no anchor. Put &{event.anchor} above it.")
            entry, size, height = self.anchors[str(event.anchor)]
            self.count(here, size, depth + height)
            return entry
        values_before, deepest_before = self.values, self.deepest
        self.deepest = depth
        self.count(here, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            entry = Entry(self.scalar(event), self.source, here.line)
        elif isinstance(event, yaml.SequenceStartEvent):
            entry = Entry(
                list(self.entries(yaml.SequenceEndEvent, depth + 1)), self.source, here.line
            )
        else:
            entry = Entry(self.mapping(depth + 1), self.source, here.line)
        if event.anchor:
            self.anchors[event.anchor] = entry, self.values - values_before, self.deepest - depth
        self.deepest = max(self.deepest, deepest_before)
        return entry

    def count(self, here: Entry, values: int, depth: int) -> None:
        """Adds to the count of values, and checks it and the depth against their limits."""
        self.values += values
        self.deepest = max(self.deepest, depth)
        if depth > MAX_DEPTH:
            raise here.error(_TOO_DEEP)
        if self.values > self.max_values:
            raise here.error(
                f"past the limit of {self.max_values:,} values, with aliases expanded. "
                "Use ranges, fewer aliases, or a table for a task's transitions."
            )

    def entries(self, end: type, depth: int) -> Iterator[Entry]:
        """Yields the values up to the next event of the type `end`."""
        while not isinstance(event := next(self.events), end):
            yield self.entry(event, depth)

    @staticmethod
    def scalar(event: Any) -> str | None:
        """Returns a scalar's text without any quotes, or None for a null."""
        text: str = event.value
        if event.style:
            return text.strip()
        if text in _NULLS:
            return None
        return text[1:-1] if text[0] + text[-1] in _TYPOGRAPHIC_QUOTES else text

    def mapping(self, depth: int) -> dict[str, Entry]:
        """Returns the members of the mapping that has just begun, with `<<` merged in."""
        members: dict[str, Entry] = {}
        merged: dict[str, Entry] = {}
        flat = self.entries(yaml.MappingEndEvent, depth)
        for key, value in zip(flat, flat, strict=True):
            name = key.value if isinstance(key.value, str) and key.value else key.text()
            if name == "<<":
                for base in value.items():
                    merged = _with_defaults(merged, base.members())
            elif name in members:
                raise key.error(
                    f"{quoted(name)} repeats line {members[name].line}. Keep one of them."
                )
            else:
                members[name] = value if value.line == key.line else replace(value, line=key.line)
        return _with_defaults(members, merged) if merged else members


def _with_defaults(members: dict[str, Entry], defaults: dict[str, Entry]) -> dict[str, Entry]:
    """Returns `members`, with the keys of `defaults` that it lacks in any spelling."""
    written = set(map(plain_name, members))
    return {key: item for key, item in defaults.items() if plain_name(key) not in written} | members
