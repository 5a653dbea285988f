"""What a study's figures share: its scale, its colours and its reference lines."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from offpolicy.figures import plots
from offpolicy.figures.drawing import Panel
from offpolicy.figures.entries import figure_names
from offpolicy.figures.scales import Scale, alpha_name, sweep_scale
from offpolicy.figures.style import Style, distinct_legend, label_styles, shortened
from offpolicy.store.best import Winner
from offpolicy.store.columns import of_measure
from offpolicy.store.view import View


class StyledView(View):
    def __init__(self, folder: Path, measure: str | None = None) -> None:
        super().__init__(folder, measure)
        self.styles = label_styles(self.algorithms)
        self.scale = sweep_scale(self)
        self.exact = cache(self._exact)  # Every panel asks.

    def name(self, label: str) -> str:
        return shortened(self.title(label), 30)

    def users_words(self) -> list[str]:
        """The text in figures that is not ours."""
        words = [*self.labels, *self.parameter_names]
        drawn = {"task", "learned_values"}.intersection(figure_names(self.outline))
        for table in (self.parameters, *map(self.table, sorted(drawn))):
            for _, column in table.select_dtypes(exclude=["number", "bool"]).items():
                words += map(str, column.dropna().unique())
        return words

    def colour(self, label: str) -> str:
        return self.styles[label]["color"]

    def label_legend(self, labels: Sequence[str] = ()) -> dict[str, Style]:
        return distinct_legend((self.name(x), self.styles[x]) for x in labels or self.labels)

    def _exact(self, column: str, rerun: bool = False) -> pd.Series:
        """By instance, the mean over runs of a column of the exact analysis, if there is one."""
        name = "rerun/exact" if rerun else "exact"
        if not self.has(name):
            return pd.Series(dtype=float)
        return self.table(name).groupby("instance")[of_measure(self.measure, column)].mean()

    def references(self, scale: Scale, rerun: bool = False) -> dict[str, tuple[float, Style]]:
        """The levels to measure errors against, where the scale shows them."""
        lowest = scale.floor if scale.log else max(scale.floor, scale.ceiling / 200)
        levels = {
            "best possible": (self.exact("best_error", rerun).mean(), plots.BEST_POSSIBLE),
            "not learning": (self.initial_error, plots.NOT_LEARNING),
        }
        return {name: line for name, line in levels.items() if lowest < line[0] < scale.ceiling}

    def reference_legend(self, scale: Scale | None = None, rerun: bool = False) -> dict[str, Style]:
        found = self.references(scale or self.scale, rerun)
        return {name: look for name, (_, look) in found.items()}

    def draw_references(self, ax: Axes, scale: Scale | None = None, rerun: bool = False) -> None:
        for level, look in self.references(scale or self.scale, rerun).values():
            ax.axhline(level, **look)

    def sensitivity_panel(self, title: str, lines: list[plots.Line]) -> Panel:
        def draw(ax: Axes) -> None:
            with_alpha = (x.scores for x in lines if not np.isnan(x.scores["alpha"].iloc[0]))
            name = alpha_name(self.algorithms[scores["label"].iloc[0]] for scores in with_alpha)
            plots.sensitivity(ax, self.scale, lines, name)
            self.draw_references(ax)

        return Panel(title, draw)

    def winners_beside(self, lambda_: float) -> list[Winner]:
        """At one λ, with the labels that have no λ, which belong beside any."""
        return [*self.winners_at(lambda_), *self.winners_at(None)]
