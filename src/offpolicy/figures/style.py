"""Defines the colours, dashes and text sizes that all figures share."""

import textwrap
from typing import Any

import matplotlib as mpl
import numpy as np

from offpolicy.algorithms.catalogue import CATALOGUE

Style = dict[str, Any]

RC: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titley": 1.03,
    "lines.linewidth": 1.4,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # A label with $ in it is text.
    "text.usetex": False,
}
RED, BLUE, GREY, BLACK = "#CC3311", "#0077BB", "#AAAAAA", "#222222"

# No dozen colours are distinct to every reader, so each family has a dash of its own too.
_DASHES: tuple[Any, ...] = ("-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1, 1.2)))
_FAMILY_DASHES = {"variable λ": _DASHES[1], "least squares": _DASHES[2]}
_SPARE_COLOURS = ("#EE3377", "#117733", "#663333", *(entry.colour for entry in CATALOGUE.values()))


def label_styles(algorithms: dict[str, str]) -> dict[str, Style]:
    """Returns a distinct colour and dash for each label, given each label's algorithm.

    A built-in algorithm has the same colour in every study.
    """
    taken: dict[str, tuple[str, Any]] = {}
    for label, algorithm in sorted(algorithms.items(), key=lambda pair: pair[0] != pair[1]):
        options = [(colour, dash) for dash in _DASHES for colour in _SPARE_COLOURS]
        if algorithm in CATALOGUE:
            usual = _FAMILY_DASHES.get(CATALOGUE[algorithm].family, "-")
            options[:0] = [(CATALOGUE[algorithm].colour, dash) for dash in (usual, _DASHES[-1])]
        free = (option for option in options if option not in taken.values())
        taken[label] = next(free, options[len(taken) % len(options)])
    return {label: {"color": taken[label][0], "linestyle": taken[label][1]} for label in algorithms}


def shades(values: list[Any]) -> dict[Any, Any]:
    """Returns a colour for each of a parameter's ordered values, from dark to light."""
    colours = mpl.colormaps["viridis"](np.linspace(0, 0.88, len(values)))
    return dict(zip(values, map(tuple, colours), strict=True))


def shortened(label: str, width: int = 26, lines: int = 1) -> str:
    """Cuts the middle out of a name that is too long, since names tend to differ at their ends."""
    if len(label) > width * lines:
        half = (width * lines - 1) // 2
        label = f"{label[:half]}…{label[-half:]}"
    return textwrap.fill(label, width + 6) if lines > 1 else label
