"""Draws a figure for the caller, with their rcParams: on a new page, or on their axes."""

from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from offpolicy.common.errors import InputError
from offpolicy.figures.drawing import Drawing
from offpolicy.figures.lettering import Lettering
from offpolicy.figures.style import FRAME


class Page(Figure):
    """Saves with TrueType fonts, since conferences reject Matplotlib's usual Type 3."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with mpl.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)


def plot(
    drawing: Drawing,
    name: str,
    axes: Axes | Sequence[Axes] | None,
    panel: int | None,
    markup: Iterable[str],
) -> Figure:
    """Draws all panels or one, and returns the page. `markup` has the caller's own names."""
    count = len(drawing.panels)
    if panel is not None:
        if not 0 <= panel < count:
            raise InputError(f"'{name}' has no panel {panel}. Give one from 0 to {count - 1}.")
        drawing = drawing.only(panel)
    flat = [] if axes is None else list(np.ravel(np.array(axes, object)))[: len(drawing.panels)]
    if axes is not None and len(flat) < len(drawing.panels):
        raise InputError(f"'{name}' has {count} panels. Give as many axes, or choose a `panel`.")

    earlier = {artist for ax in flat for artist in ax.lines}
    earlier_texts = {text: text.get_text() for text in _texts(flat)}
    with mpl.rc_context(_settings(drawing, is_new_page=axes is None)):
        if axes is None:
            page = _new_page(drawing)
            flat = page.axes
        else:
            page = flat[0].figure.figure  # The whole page, even for axes in a subfigure.
            drawing.draw(flat)
            drawing.add_legend(flat[-1], flat)

    lettering = Lettering(markup)
    texts = _texts(flat) + (page.legends[0].texts if axes is None and page.legends else [])
    lettering.apply(flat, (text for text in texts if text.get_text() != earlier_texts.get(text)))
    for line in (line for ax in flat for line in ax.lines if line not in earlier):
        if not (label := str(line.get_label())).startswith("_"):
            line.set_label(lettering(label))
    return page


def _is_default(key: Any) -> bool:
    return mpl.rcParams[key] == mpl.rcParamsDefault[key]


def _settings(drawing: Drawing, is_new_page: bool) -> Any:
    """Returns what is added to the caller's rcParams. None of it overrides a choice of theirs."""
    settings = {key: value for key, value in FRAME.items() if is_new_page and _is_default(key)}
    if fallbacks := drawing.fonts[1:]:  # For letters of the user's names that most fonts lack.
        settings["font.family"] = [*mpl.rcParams["font.family"], *fallbacks]
    return settings


def _new_page(drawing: Drawing) -> Figure:
    from matplotlib import pyplot

    page = pyplot.figure(FigureClass=Page)
    return drawing.page(page, keep_size=not _is_default("figure.figsize"))


def _texts(axes: Iterable[Axes]) -> list[Text]:
    """Returns all the text of some axes, except their tick labels."""
    texts: list[Text] = []
    for ax in axes:
        legend = ax.get_legend()
        titles = [child for child in ax.get_children() if isinstance(child, Text)]
        texts += [*titles, ax.xaxis.label, ax.yaxis.label, *(legend.texts if legend else [])]
    return texts
