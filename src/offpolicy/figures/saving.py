"""Makes a folder's figures from their entries, and saves them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from offpolicy.common.parallel import forked_map
from offpolicy.figures.drawing import Drawing
from offpolicy.figures.entries import FigureEntry
from offpolicy.figures.fingerprint import fingerprint
from offpolicy.figures.fonts import fonts_for
from offpolicy.figures.styled_view import StyledComparison, StyledView
from offpolicy.store.reuse import Reuse


def make_drawings(
    view: StyledView | StyledComparison, entries: list[FigureEntry[Any]]
) -> dict[str, Drawing]:
    """Returns each entry's drawing by name, with the fonts that the user's names need."""
    fonts = fonts_for(view.user_texts())
    drawings = {}
    for entry in entries:
        make = getattr(entry.load_module(), entry.name)
        drawings[entry.name] = replace(make(view), fonts=fonts)
    return drawings


def save_figures(
    view: StyledView | StyledComparison,
    entries: list[FigureEntry[Any]],
    draft: Path,
    cores: int,
    reuse: Reuse | None = None,
) -> None:
    """Saves each figure under `draft` as PNG and PDF, or takes its old files if it is the same.

    With several cores, forked processes each take the largest figure that is left.
    """
    drawings = make_drawings(view, entries)
    for entry in entries:
        if reuse and (key := fingerprint(drawings[entry.name])) and reuse.has(entry.name, key):
            reuse.copy(entry.files, draft)
            del drawings[entry.name]
    pngs = {entry.name: draft / entry.png for entry in entries}

    def save(name: str) -> None:
        drawings[name].save(pngs[name].parent, name)

    names = sorted(drawings, key=lambda name: -len(drawings[name].panels))
    list(forked_map(save, names, min(cores, len(names))))
