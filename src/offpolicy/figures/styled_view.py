"""Adds to a folder's tables what its figures share: colours, a scale and reference lines."""

from collections.abc import Iterable
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from offpolicy.figures import plots
from offpolicy.figures.drawing import Panel
from offpolicy.figures.scales import Scale, alpha_name, sweep_scale
from offpolicy.figures.style import Style, label_styles, shortened
from offpolicy.store.across_tables import ComparisonView
from offpolicy.store.best import Winner
from offpolicy.store.columns import of_measure
from offpolicy.store.labelled import LabelledFolder
from offpolicy.store.view import View


class Styled(LabelledFolder):
    """Gives each label of a result folder its colour, its dashes and a short name."""

    name_letters: int

    @cached_property
    def styles(self) -> dict[str, Style]:
        return label_styles(self.algorithms)

    def colour(self, label: str) -> str:
        return self.styles[label]["color"]

    def name(self, label: str) -> str:
        return shortened(self.title(label), self.name_letters)

    def names(self, labels: Iterable[str]) -> list[str]:
        return [self.name(label) for label in labels]

    def label_legend(self, labels: Iterable[str]) -> dict[str, Style]:
        """Returns a legend entry for each label. Names that shorten alike get numbers."""
        legend: dict[str, Style] = {}
        for label in labels:
            name = self.name(label)
            legend[f"{name} ({len(legend) + 1})" if name in legend else name] = self.styles[label]
        return legend


class StyledComparison(ComparisonView, Styled):
    """Holds what the figures across tasks are drawn from: the tables, and each label's look."""

    name_letters = 26

    def user_texts(self) -> list[str]:
        """Returns the text in the figures that came from the user, which may need other fonts."""
        return [*self.labels, *self.table["study"].unique()]


class StyledView(View, Styled):
    """Holds what a study's figures are drawn from: its tables, looks, scale and reference lines."""

    name_letters = 30

    def __init__(self, folder: Path, measure: str | None = None) -> None:
        super().__init__(folder, measure)
        self.scale = sweep_scale(self)
        self.exact = cache(self._exact)  # Every panel asks for the same columns.

    def user_texts(self) -> list[str]:
        """Returns the text in the figures that came from the user, which may need other fonts."""
        tables = [self.parameters]
        if task := self.outline.task:
            tables.append(self.table("learned_values"))
            if task.fits_in_a_row:
                tables.append(self.table("task"))
        texts = [*self.labels, *self.parameter_names]
        for table in tables:
            for _, column in table.select_dtypes(exclude=["number", "bool"]).items():
                texts += map(str, column.dropna().unique())
        return texts

    def _exact(self, column: str, rerun: bool = False) -> pd.Series:
        """Returns each instance's mean over runs in a column of `exact`, if there is that table."""
        name = "rerun/exact" if rerun else "exact"
        if not self.has(name):
            return pd.Series(dtype=float)
        return self.table(name).groupby("instance")[of_measure(self.measure, column)].mean()

    def references(self, scale: Scale, rerun: bool = False) -> dict[str, tuple[float, Style]]:
        """Returns the best possible error and that of not learning, if the scale shows them."""
        lowest = scale.floor if scale.log else max(scale.floor, scale.ceiling / 200)
        levels = {
            "best possible": (self.exact("best_error", rerun).mean(), plots.BEST_POSSIBLE),
            "not learning": (self.initial_error, plots.NOT_LEARNING),
        }
        return {name: line for name, line in levels.items() if lowest < line[0] < scale.ceiling}

    def reference_legend(self, scale: Scale | None = None, rerun: bool = False) -> dict[str, Style]:
        lines = self.references(scale or self.scale, rerun)
        return {name: look for name, (_, look) in lines.items()}

    def draw_references(self, ax: Axes, scale: Scale | None = None, rerun: bool = False) -> None:
        for level, look in self.references(scale or self.scale, rerun).values():
            ax.axhline(level, **look)

    def sensitivity_panel(self, title: str, lines: list[plots.Line]) -> Panel:
        """Returns a panel of error against α, on the study's scale and with its reference lines."""

        def draw(ax: Axes) -> None:
            with_alpha = (x.scores for x in lines if not np.isnan(x.scores["alpha"].iloc[0]))
            name = alpha_name(self.algorithms[scores["label"].iloc[0]] for scores in with_alpha)
            plots.sensitivity(ax, self.scale, lines, name)
            self.draw_references(ax)

        return Panel(title, draw)

    def winners_beside(self, lambda_: float) -> list[Winner]:
        """Returns the winners at one λ, and those of the labels that have no λ."""
        return [*self.winners_at(lambda_), *self.winners_at(None)]
