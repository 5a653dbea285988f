"""Reads the `labels` and `colors` that a caller gives to `plot`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from matplotlib.colors import is_color_like

from offpolicy.common.errors import InputError, quoted
from offpolicy.store.labelled import LabelledFolder


@dataclass(frozen=True)
class Choice:
    """Says which labels a figure shows, in what order, and with which names and colours."""

    labels: list[str] | None = None  # None for all, in each figure's own order.
    names: dict[str, str] = field(default_factory=dict)
    colours: dict[str, Any] = field(default_factory=dict)


def read_choice(
    folder: LabelledFolder,
    labels: str | Iterable[str] | Mapping[str, str] | None,
    colors: Mapping[str, Any] | None,
) -> Choice:
    """Returns the choice with the folder's own labels, or raises an InputError."""
    picked, names = None, {}
    if labels is not None:
        picked = list(map(folder.label_named, [labels] if isinstance(labels, str) else labels))
        if not picked or len(set(picked)) < len(picked):
            raise InputError("plot: `labels` is empty, or has a label twice. Give each once.")
        if isinstance(labels, Mapping):
            renamed = zip(picked, labels.values(), strict=True)
            names = {label: str(name) for label, name in renamed if name is not None}
    if not isinstance(colors, Mapping | None):
        raise InputError("plot: `colors` is by label. Write it as {'td': 'black'}.")
    by_name = {name: label for label, name in names.items() if name not in folder.algorithms}
    colours = {}
    for key, colour in (colors or {}).items():
        if not is_color_like(colour):
            raise InputError(
                f"plot: {quoted(colour)} is no colour. Give one such as 'C0' or 'red'."
            )
        colours[by_name.get(key) or folder.label_named(key)] = colour
    return Choice(picked, names, colours)
