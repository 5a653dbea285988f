"""Lays an experiment's files, mappings and `key=value` overrides over one another."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from offpolicy.algorithms.catalogue import builtin_name
from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import plain_name
from offpolicy.inputs.entry import Entry
from offpolicy.inputs.yaml_file import parse_yaml, read_yaml

Layer = str | os.PathLike[str] | Mapping[str, Any]  # A YAML file, or a mapping with its keys.
_ALTERNATIVES = {"steps": "episodes", "episodes": "steps"}


def layered(layers: Sequence[Layer], overrides: Sequence[str]) -> Entry:
    """Returns the keys of all the layers and then the overrides. A later one wins."""
    entry, *later_entries = map(_read_layer, layers)
    entry.members()  # Refuses a file that is no mapping.
    for later in (*later_entries, *map(_read_override, overrides)):
        entry = without_alternatives(entry, later).overridden(later, _spelling)
    return entry


def without_alternatives(entry: Entry, later: Entry) -> Entry:
    """Drops `steps` from an entry if the later one gives `episodes`, and the other way round."""
    dropped = {_ALTERNATIVES.get(plain_name(key)) for key in later.members()}
    kept = {key: m for key, m in entry.members().items() if plain_name(key) not in dropped}
    return replace(entry, value=kept)


def _spelling(key: str) -> str:
    return builtin_name(key) or plain_name(key)


def _read_layer(layer: Layer) -> Entry:
    return Entry(layer, "experiment") if isinstance(layer, Mapping) else read_yaml(Path(layer))


def _read_override(text: str) -> Entry:
    """Reads `steps=100`, `grid.alpha=[0.1, 0.2]` or `grid={alpha: 0.1}`."""
    path, equals, written = text.partition("=")
    if not equals:
        raise InputError(f"--config: {quoted(text)} has no value. Write key=value.")
    is_text = path.strip().lower() in ("name", "features", "transitions") and written
    value: Any = written if is_text else parse_yaml(written, "--config").plain()
    for key in reversed(path.strip().split(".")):
        value = {key: value}
    return Entry(value, "--config")
