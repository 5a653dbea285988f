"""Finds fonts for the letters in a user's names."""

from collections.abc import Iterable
from pathlib import Path

from matplotlib import font_manager

from offpolicy.common.errors import quoted, warn

# The common letters of DejaVu Sans, which a PDF embeds many times faster than the whole font.
USUAL_FONT, _WHOLE_FONT = "Offpolicy Sans", "DejaVu Sans"
FILE = Path(__file__).with_name("font") / "usual.ttf"
font_manager.fontManager.addfont(FILE)


def fonts_for(texts: Iterable[str]) -> tuple[str, ...]:
    """Returns the usual font and the fallbacks that the texts need. Warns of letters in none."""
    texts = list(texts)
    missing = {letter for text in texts for letter in text if letter.isprintable()}
    # Matplotlib's Last Resort font has every letter, as a box.
    files = {
        font.name: font.fname
        for font in font_manager.fontManager.ttflist
        if (font.style, font.weight) == ("normal", 400) and not font.name.startswith("Last Resort")
    }
    fonts = []
    for name in sorted(files, key=lambda name: (name != USUAL_FONT, name != _WHOLE_FONT, name)):
        if not missing:
            break
        try:
            letters = set(map(chr, font_manager.get_font(files[name]).get_charmap()))
        except (OSError, RuntimeError):  # A broken font file is no reason to stop.
            continue
        if missing & letters or name == USUAL_FONT:
            fonts.append(name)
            missing -= letters
    if illegible := [text for text in dict.fromkeys(texts) if missing & set(text)]:
        warn(
            f"no font here has all the letters of {', '.join(map(quoted, illegible[:5]))}, so the "
            "figures show boxes in their place. Use other letters, or install a font that has "
            "them and delete Matplotlib's font cache."
        )
    return tuple(fonts) or (USUAL_FONT,)
