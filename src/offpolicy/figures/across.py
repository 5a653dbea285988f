"""The figure of `offpolicy compare`."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from offpolicy.algorithms.catalogue import label_title
from offpolicy.figures import plots
from offpolicy.figures.figure import Figure, Panel
from offpolicy.figures.fonts import fonts_for
from offpolicy.figures.scales import Scale
from offpolicy.figures.style import GREY, Style, label_styles, shortened

_HIGHEST_RATIO = 16
_UNSTABLE: Style = {"marker": "o", "linestyle": "none", "markerfacecolor": "white"}


def save_comparison(table: pd.DataFrame, folder: Path) -> None:
    algorithms = dict(zip(table["label"], table["algorithm"], strict=True))
    styles, labels = label_styles(algorithms), list(algorithms)
    names = [shortened(label_title(*pair)) for pair in algorithms.items()]

    def draw(rows: pd.DataFrame, ax: Axes) -> None:
        highest = rows["relative"].fillna(1).clip(upper=_HIGHEST_RATIO).max()
        scale = Scale("error ÷ lowest", max(1.2 * highest, 1.5), floor=0.85, log=True)
        ax.axhline(1, color=GREY, linewidth=0.7)
        for row in rows.itertuples():
            point = [labels.index(row.label)], [row.relative], [row.relative_stderr]
            look = {"color": styles[row.label]["color"]} | (_UNSTABLE if row.unstable else {})
            plots.errors_against(ax, scale, *map(np.array, point), markersize=5, **look)
        plots.apply_scale(ax, scale)
        ax.yaxis.set_major_locator(
            ticker.FixedLocator([1, 1.5, 2, 4, 8, 16] if highest < 5 else [1, 2, 4, 8, 16])
        )
        plots.name_categories(ax, names)

    Figure(
        "Each algorithm's rerun error at its best λ, as a multiple of the lowest in its study. "
        "Bars are one standard error.",
        [Panel(study, partial(draw, rows)) for study, rows in table.groupby("study", sort=False)],
        {"worse than not learning": _UNSTABLE | {"color": GREY}} if table["unstable"].any() else {},
        columns=3,
        panel_inches=(max(3.0, 1.2 + 0.25 * len(labels)), 3.0),
        fonts=fonts_for([*labels, *table["study"]]),
    ).save(folder, "comparison")
