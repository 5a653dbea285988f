"""Fits a figure's text to the caller's settings: their font, mathtext, and LaTeX."""

import re
from collections.abc import Callable, Iterable
from functools import partial

import matplotlib as mpl
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.text import Text

from offpolicy.common import tex

# Written so, each shows as itself in mathtext and in LaTeX alike.
_ALWAYS = {"$": r"\$", "\\": r"$\backslash$"}
_UNDER_LATEX = {
    **{sign: f"$\\{sign}$" for sign in "#%_{}"},
    **{sign: f"${sign}$" for sign in "<>|"},
    "~": r"$\sim$",
    "^": r"$\wedge$",
    "&": "and",
    '"': "''",
}
# LaTeX reads these as they are.
_ALSO_IN_LATEX = re.compile("[–—‘’“”¡¿ßøØæÆ]|[À-ÏÑ-ÖÙ-Ýà-ïñ-öù-ý]")
_MARKUP = re.compile(r"\$.+?\$|\\[A-Za-z]+(?:\{.*\})?|\\.")  # A formula, or a command of LaTeX.


def _is_for_latex() -> bool:
    """Says whether the caller's settings show that LaTeX will set the text."""
    is_pgf = str(mpl.rcParams._get("backend")).lower() == "pgf"
    has_chosen = mpl.rcParams["pgf.texsystem"] != mpl.rcParamsDefault["pgf.texsystem"]
    return bool(mpl.rcParams["text.usetex"] or is_pgf or has_chosen)


class Lettering:
    """Rewrites text so that it shows as it is written. The caller's `markup` keeps its meaning."""

    def __init__(self, markup: Iterable[str]) -> None:
        self.is_for_latex = _is_for_latex()
        self.parses_math = self.is_for_latex or mpl.rcParams["text.parse_math"]
        font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
        self.in_font = set(map(chr, font.get_charmap()))
        kept = {part for name in markup for part in _MARKUP.findall(name)}
        self.kept = re.compile(f"({'|'.join(map(re.escape, sorted(kept, key=len, reverse=True)))})")
        self.has_markup = bool(kept)

    def __call__(self, text: str) -> str:
        if not self.parses_math:
            return text
        parts = self.kept.split(text) if self.has_markup else [text]
        parts[::2] = map(self._literal, parts[::2])
        return "".join(parts)

    def _literal(self, text: str) -> str:
        written = ""
        for piece in map(self._piece, tex.pieces(text)):
            if piece.startswith("$") and written.endswith("$") and not written.endswith(r"\$"):
                written = f"{written[:-1]} {piece[1:]}"  # `$$` would start a displayed formula.
            else:
                written += piece
        return written

    def _piece(self, piece: str) -> str:
        if piece in _ALWAYS:
            return _ALWAYS[piece]
        if not self.is_for_latex:
            return piece if set(piece) <= self.in_font else tex.as_math(piece) or piece
        if piece.isascii() or _ALSO_IN_LATEX.fullmatch(piece):
            return _UNDER_LATEX.get(piece, piece)
        return tex.as_math(piece) or tex.by_code(piece)

    def apply(self, axes: Iterable[Axes], texts: Iterable[Text]) -> None:
        """Rewrites the texts, and the names that the axes give their ticks."""
        for text in texts:
            text.set_text(self(text.get_text()))
        for ax in axes:
            for axis in (ax.xaxis, ax.yaxis):
                formatter = axis.get_major_formatter()
                # Axes that are shared have one formatter, and must not be rewritten twice.
                if isinstance(formatter, ticker.FuncFormatter) and not isinstance(
                    formatter, _Lettered
                ):
                    axis.set_major_formatter(_Lettered(partial(self._tick, formatter)))

    def _tick(self, name: Callable[[float, int | None], str], value: float, at: int | None) -> str:
        return self(name(value, at))


class _Lettered(ticker.FuncFormatter):
    """Gives names of ticks that are rewritten already."""
