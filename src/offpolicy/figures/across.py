"""The figure of `offpolicy compare`."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from offpolicy.algorithms.catalogue import label_title
from offpolicy.common.arrays import Columns
from offpolicy.figures import plots
from offpolicy.figures.figure import Figure, Panel
from offpolicy.figures.style import GREY, label_styles, shortened
from offpolicy.store.view import matching, rows_of

_HIGHEST_RATIO = 16


def save_comparison(table: Columns, folder: Path) -> None:
    algorithms = dict(zip(table["label"], table["algorithm"], strict=True))
    styles, labels = label_styles(algorithms), list(algorithms)
    names = [shortened(label_title(*pair)) for pair in algorithms.items()]

    def draw(study: str, ax: Axes) -> None:
        rows = matching(table, study=study)
        highest = np.minimum(rows["relative"], _HIGHEST_RATIO).max()
        scale = plots.Scale("error ÷ lowest", max(1.2 * highest, 1.5), floor=0.85)
        ax.axhline(1, color=GREY, linewidth=0.7)
        for row in rows_of(rows):
            point = [labels.index(row["label"])], [row["relative"]], [row["relative_stderr"]]
            colour = styles[row["label"]]["color"]
            plots.errors_against(ax, scale, *map(np.array, point), color=colour, markersize=5)
        scale.apply(ax)
        ax.yaxis.set_major_locator(
            ticker.FixedLocator([1, 1.5, 2, 4, 8, 16] if highest < 5 else [1, 2, 4, 8, 16])
        )
        plots.name_categories(ax, names)

    studies = list(dict.fromkeys(table["study"]))
    Figure(
        "Each algorithm's rerun error at its best λ, as a multiple of the lowest in its study. "
        "Bars are one standard error.",
        [Panel(study, partial(draw, study)) for study in studies],
        columns=3,
        panel_inches=(max(3.0, 1.2 + 0.25 * len(labels)), 3.0),
    ).save(folder, "comparison")
