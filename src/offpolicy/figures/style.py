"""Defines the colours, dashes and text sizes that all figures share."""

import textwrap
from typing import Any

import matplotlib as mpl
import numpy as np

from offpolicy.algorithms.catalogue import CATALOGUE

Style = dict[str, Any]

# These hold on a new page unless the caller has set them otherwise.
FRAME: Any = {
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titley": 1.03,
    "axes.titlesize": "medium",
    "lines.linewidth": 1.4,
}
# The settings of the files that the pipeline saves.
RC: Any = FRAME | {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "legend.fontsize": 8.5,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,
    "text.hinting": "no_hinting",  # Text is then measured as a PDF sets it.
    "text.parse_math": False,  # A label with $ in it is text.
}
RED, BLUE, GREY, BLACK = "#CC3311", "#0077BB", "#AAAAAA", "#222222"

# Twelve colours are hard to tell apart, so two families of algorithms are dashed.
_DASHES: tuple[Any, ...] = ("-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1, 1.2)))
_FAMILY_DASHES = {"variable λ": _DASHES[1], "least squares": _DASHES[2]}
_BUILT_IN_COLOURS = dict.fromkeys(entry.colour for entry in CATALOGUE.values())
_SPARE_COLOURS = ("#EE3377", "#117733", "#663333", *_BUILT_IN_COLOURS)


def label_styles(algorithm_of_label: dict[str, str]) -> dict[str, Style]:
    """Returns a colour and dash for each label. Styles repeat only once all are taken.

    A label that is named after a built-in algorithm has that algorithm's colour in every study.
    """
    taken: dict[str, tuple[str, Any]] = {}
    # Those labels choose first.
    for label in sorted(algorithm_of_label, key=lambda label: label != algorithm_of_label[label]):
        options = [(colour, dash) for dash in _DASHES for colour in _SPARE_COLOURS]
        if builtin := CATALOGUE.get(algorithm_of_label[label]):
            usual_dash = _FAMILY_DASHES.get(builtin.family, "-")
            options = [(builtin.colour, usual_dash), (builtin.colour, _DASHES[-1]), *options]
        free = [option for option in options if option not in taken.values()]
        taken[label] = free[0] if free else options[len(taken) % len(options)]
    return {
        label: {"color": taken[label][0], "linestyle": taken[label][1]}
        for label in algorithm_of_label
    }


def legend_name(name: str) -> str:
    """Returns a name that a legend shows. Matplotlib hides one that starts with an underscore."""
    return f" {name}" if name.startswith("_") else name


def named(name: str, look: Style) -> Style:
    """Returns the look with a name, which a line then carries as its label."""
    return look | {"label": legend_name(name)}


def shades(values: list[Any]) -> dict[Any, Any]:
    """Returns a colour for each of a parameter's ordered values, from dark to light."""
    colours = mpl.colormaps["viridis"](np.linspace(0, 0.88, len(values)))
    return dict(zip(values, map(tuple, colours), strict=True))


def shortened(label: str, width: int = 26, lines: int = 1) -> str:
    """Fits a name into `lines` lines of about `width` letters.

    A name that is too long loses its middle, since names tend to differ at their ends.
    """
    if len(label) > width * lines:
        half = (width * lines - 1) // 2
        label = f"{label[:half]}…{label[-half:]}"
    if lines == 1:
        return label
    return textwrap.fill(label, width + 6)  # Lines break between words, so they need some slack.
