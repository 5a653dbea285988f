"""Cuts the figures' font out of Matplotlib's DejaVu Sans. Run it from the repository's top.

A PDF holds only the letters that it uses, and finding those in the whole font took half of the
time of drawing. Other letters still come from the whole one.
"""

import shutil
from pathlib import Path

import matplotlib
from fontTools import subset

from offpolicy.figures.fonts import FILE, USUAL_FONT

LETTERS = "".join(map(chr, range(32, 127))) + "±²³·¹×÷αβγδζηλμπρ–‖“”…′⁰⁴⁵⁶⁷⁸⁹⁻−√≈≤≥"

fonts = Path(matplotlib.get_data_path(), "fonts", "ttf")
options = subset.Options(layout_features=[], legacy_kern=True, notdef_outline=True, hinting=False)
options.drop_tables += ["FFTM", "GDEF", "GPOS", "GSUB", "MATH"]
font = subset.load_font(fonts / "DejaVuSans.ttf", options)
subsetter = subset.Subsetter(options)
subsetter.populate(text=LETTERS)
subsetter.subset(font)
for record in font["name"].names:  # The licence asks that a changed font has another name.
    if record.nameID in (1, 3, 4, 6, 16):
        record.string = USUAL_FONT.replace(" ", "") if record.nameID == 6 else USUAL_FONT
font.save(FILE)
shutil.copy(fonts / "LICENSE_DEJAVU", FILE.with_name("LICENSE"))
